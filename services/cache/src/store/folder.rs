//! Blobs in a local folder.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, Read},
    os::unix::fs::DirBuilderExt,
    path::{self, Component, Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use object_store::{ObjectStore, local::LocalFileSystem};
use qpc_runtime::Fatal;
use tokio::task::spawn_blocking;

use super::{
    StoreError,
    checked::{Checked, Version},
};
use crate::blob::{self, Blob};

/// No write that is still going on has left its draft untouched for this long.
const DRAFT_LIFETIME: Duration = Duration::from_secs(60);

/// What is checked at once, small enough to stay in the processor's cache.
const WINDOW_BYTES: usize = 64 * 1024;

#[derive(Clone)]
pub(super) struct Folder {
    root: Arc<Path>,
    checked: Arc<Checked>,
}

impl Folder {
    pub(super) fn at(path: &Path) -> Result<Self, Fatal> {
        // An object's name cannot hold `..`, and only the file system knows where one leads.
        let resolve = || {
            path::absolute(path)?.components().try_fold(PathBuf::new(), |so_far, next| match next {
                Component::ParentDir => so_far.join(next).canonicalize(),
                _ => Ok(so_far.join(next)),
            })
        };
        let root = resolve().map_err(|error| unusable(path, &error))?;
        Ok(Self { root: root.into(), checked: Arc::default() })
    }

    pub(super) fn objects() -> Arc<dyn ObjectStore> {
        Arc::new(LocalFileSystem::new().with_fsync(true))
    }

    /// Its name among [`Folder::objects`].
    pub(super) fn root(&self) -> Result<object_store::path::Path, Fatal> {
        object_store::path::Path::from_absolute_path(&self.root)
            .map_err(|error| unusable(&self.root, &error))
    }

    pub(super) async fn check(&self) -> Result<(), StoreError> {
        match tokio::fs::metadata(&self.root).await {
            Ok(found) if found.is_dir() => Ok(()),
            _ => Err(StoreError::Unavailable(format!(
                "{} is missing; mount it on every replica, or if its files are gone for good, create it",
                self.root.display()
            ))),
        }
    }

    pub(super) async fn create(&self) -> Result<(), StoreError> {
        let path = self.root.clone();
        blocking(move || {
            if !path.is_dir() {
                let failed =
                    |error| StoreError::Unavailable(format!("{}: {error}", path.display()));
                DirBuilder::new().recursive(true).mode(0o700).create(&path).map_err(failed)?;
                // Writes sync only the folders that they make themselves.
                for parent in path.ancestors().skip(1).take(3) {
                    let _ = File::open(parent).and_then(|parent| parent.sync_all());
                }
            }
            Ok(())
        })
        .await
    }

    /// Whoever can write here owns the service anyway, so the check is against accidents, by a
    /// checksum that takes a fraction of the hash's time.
    pub(super) async fn read(&self, blob: &Blob) -> Result<Bytes, StoreError> {
        let (this, blob) = (self.clone(), blob.clone());
        blocking(move || {
            let mut data = Vec::with_capacity(blob.len() as usize);
            this.open(&blob)?.0.take(blob.len()).read_to_end(&mut data)?;
            if blob::checksum(&data) == blob.checksum {
                Ok(data.into())
            } else {
                Err(this.damaged(&blob))
            }
        })
        .await
    }

    /// Like [`Folder::read`], but it gives the files and keeps none of their bytes. It stops before
    /// the first that fails.
    pub(super) async fn open_checked(&self, blobs: Vec<Blob>) -> Vec<File> {
        let this = self.clone();
        let open = move || blobs.iter().map_while(|blob| this.open_and_check(blob).ok()).collect();
        spawn_blocking(open).await.unwrap_or_default()
    }

    /// It blocks.
    fn open_and_check(&self, blob: &Blob) -> Result<File, StoreError> {
        let (mut file, version) = self.open(blob)?;
        if version.is_some_and(|version| self.checked.holds(blob.id, version)) {
            return Ok(file);
        }
        let (mut window, mut digest) = ([0; WINDOW_BYTES], crc_fast::Digest::new(blob::CHECKSUM));
        while let count @ 1.. = file.read(&mut window)? {
            digest.update(&window[..count]);
        }
        if digest.finalize().cast_signed() != blob.checksum {
            return Err(self.damaged(blob));
        }
        version.inspect(|&version| self.checked.note(blob.id, version));
        Ok(file)
    }

    /// object_store writes to `NAME#N` first, and lists no such file.
    pub(super) async fn remove_drafts(&self) -> Result<(), StoreError> {
        let root = self.root.clone();
        blocking(move || {
            let entries = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
            for file in entries(&root).flat_map(|folder| entries(&folder.path())) {
                let age = || file.metadata().ok()?.modified().ok()?.elapsed().ok();
                if file.file_name().as_encoded_bytes().contains(&b'#')
                    && age() > Some(DRAFT_LIFETIME)
                {
                    match fs::remove_file(file.path()) {
                        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                        outcome => outcome?,
                    }
                }
            }
            Ok(())
        })
        .await
    }

    /// It blocks.
    fn open(&self, blob: &Blob) -> Result<(File, Option<Version>), StoreError> {
        let file = match File::open(self.path(blob)) {
            // A volume that is not mounted says nothing about one object.
            Err(error) if error.kind() == io::ErrorKind::NotFound && self.root.is_dir() => {
                return Err(StoreError::Missing(self.path(blob).display().to_string()));
            }
            file => file?,
        };
        let found = file.metadata()?;
        if found.len() == blob.len() {
            Ok((file, Version::of(&found)))
        } else {
            Err(self.damaged(blob))
        }
    }

    fn damaged(&self, blob: &Blob) -> StoreError {
        self.checked.forget(blob.id);
        StoreError::Damaged(self.path(blob).display().to_string())
    }

    fn path(&self, blob: &Blob) -> PathBuf {
        self.root.join(PathBuf::from_iter(super::names(blob)))
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    spawn_blocking(work).await.map_err(io::Error::other)?
}

fn unusable(path: &Path, error: &dyn std::fmt::Display) -> Fatal {
    Fatal::Config(format!("cannot keep files in {}: {error}; check `cache.store`", path.display()))
}
