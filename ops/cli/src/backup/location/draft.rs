//! An archive that is being written. It gets its name only once it is whole and durable.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::anyhow;
use object_store::{ObjectStoreExt, WriteMultipart};
use qpc_runtime::Fatal;
use tempfile::NamedTempFile;

use super::{Location, bucket::Object};
use crate::output::warn;

const PREFIX: &str = ".qpc-backup-draft-";

/// S3 takes 10,000 parts, and some servers want them all of one size. Half are spare, in case the
/// estimate is low.
const PLANNED_PARTS: u64 = 5000;
const SMALLEST_PART: u64 = 8 << 20;
const PARTS_UNDER_WAY: usize = 3;

pub(crate) struct Draft {
    medium: Medium,
    bytes: u64,
}

enum Medium {
    Disk { file: NamedTempFile, path: PathBuf },
    Bucket { upload: WriteMultipart, object: Object },
}

pub(crate) fn is_draft(name: &str) -> bool {
    name.starts_with(PREFIX)
}

impl Location {
    /// `estimate` is of the archive's bytes.
    pub(crate) async fn draft(&self, estimate: u64) -> Result<Draft, Fatal> {
        let medium = match self {
            Self::Disk(path) => Medium::Disk {
                file: begin(folder(path)).map_err(|error| unwritable(path, &error))?,
                path: path.clone(),
            },
            Self::Bucket(object) => {
                let upload = object
                    .store
                    .put_multipart(&object.key)
                    .await
                    .map_err(|error| object.failed("write", error))?;
                let part = SMALLEST_PART.max(estimate / PLANNED_PARTS) as usize;
                Medium::Bucket {
                    upload: WriteMultipart::new_with_chunk_size(upload, part),
                    object: object.clone(),
                }
            }
        };
        Ok(Draft { medium, bytes: 0 })
    }
}

impl Draft {
    pub(crate) async fn write(&mut self, bytes: &[u8]) -> Result<(), Fatal> {
        self.bytes += bytes.len() as u64;
        match &mut self.medium {
            Medium::Disk { file, path } => {
                file.as_file_mut().write_all(bytes).map_err(|error| unwritable(path, &error))
            }
            Medium::Bucket { upload, object } => {
                upload
                    .wait_for_capacity(PARTS_UNDER_WAY)
                    .await
                    .map_err(|error| object.failed("write", error))?;
                upload.write(bytes);
                Ok(())
            }
        }
    }

    /// Gives the archive's size.
    pub(crate) async fn keep(self, may_replace: bool) -> Result<u64, Fatal> {
        match self.medium {
            Medium::Disk { file, path } => {
                let keep = || {
                    file.as_file().sync_all()?;
                    if may_replace { file.persist(&path) } else { file.persist_noclobber(&path) }?;
                    File::open(folder(&path))?.sync_all()
                };
                keep().map_err(|error| unwritable(&path, &error))?;
            }
            Medium::Bucket { upload, object } => {
                drop(upload.finish().await.map_err(|error| object.failed("write", error))?)
            }
        }
        Ok(self.bytes)
    }

    pub(crate) async fn discard(self) {
        if let Medium::Bucket { upload, object } = self.medium
            && let Err(error) = upload.abort().await
        {
            warn(&format!("the bucket keeps an unfinished upload of {object}: {error}"));
        }
    }
}

/// A draft is locked before its first byte, so one with bytes and no lock was left by SIGKILL.
fn begin(folder: &Path) -> io::Result<NamedTempFile> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if is_draft(&entry.file_name().to_string_lossy())
            && entry.metadata().is_ok_and(|found| found.is_file() && found.len() > 0)
            && File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok())
        {
            let _ = fs::remove_file(entry.path());
        }
    }
    let file = tempfile::Builder::new().prefix(PREFIX).tempfile_in(folder)?;
    // Where there are no locks, nobody else gets one either.
    let _ = file.as_file().try_lock();
    Ok(file)
}

fn folder(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn unwritable(path: &Path, error: &io::Error) -> Fatal {
    anyhow!(
        "cannot write {}: {error}; give --output a place with room that you may write to",
        path.display()
    )
    .into()
}
