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

use super::StoreError;
use crate::blob::{self, Blob};

/// No write that is still going on has left its draft untouched for this long.
const DRAFT_LIFETIME: Duration = Duration::from_secs(60);

pub(super) struct Folder(PathBuf);

impl Folder {
    pub(super) fn at(path: &Path) -> Result<Self, Fatal> {
        // An object's name cannot hold `..`, and only the file system knows where one leads.
        let resolve = || {
            path::absolute(path)?.components().try_fold(PathBuf::new(), |so_far, next| match next {
                Component::ParentDir => so_far.join(next).canonicalize(),
                _ => Ok(so_far.join(next)),
            })
        };
        resolve().map(Self).map_err(|error| unusable(path, &error))
    }

    pub(super) fn objects() -> Arc<dyn ObjectStore> {
        Arc::new(LocalFileSystem::new().with_fsync(true))
    }

    /// Its name among [`Folder::objects`].
    pub(super) fn root(&self) -> Result<object_store::path::Path, Fatal> {
        object_store::path::Path::from_absolute_path(&self.0)
            .map_err(|error| unusable(&self.0, &error))
    }

    pub(super) async fn check(&self) -> Result<(), StoreError> {
        match tokio::fs::metadata(&self.0).await {
            Ok(found) if found.is_dir() => Ok(()),
            _ => Err(StoreError::Unavailable(format!(
                "{} is missing; mount it on every replica, or if its files are gone for good, create it",
                self.0.display()
            ))),
        }
    }

    pub(super) async fn create(&self) -> Result<(), StoreError> {
        let path = self.0.clone();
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
        let mut path = self.0.clone();
        path.extend(super::names(blob));
        let (root, size, checksum) = (self.0.clone(), blob.len(), blob.checksum);
        blocking(move || {
            let file = match File::open(&path) {
                // A volume that is not mounted says nothing about one object.
                Err(error) if error.kind() == io::ErrorKind::NotFound && root.is_dir() => {
                    return Err(StoreError::Missing(path.display().to_string()));
                }
                file => file?,
            };
            let mut data = Vec::with_capacity(size as usize + 1);
            file.take(size + 1).read_to_end(&mut data)?;
            if data.len() as u64 != size || blob::checksum(&data) != checksum {
                return Err(StoreError::Damaged(path.display().to_string()));
            }
            Ok(data.into())
        })
        .await
    }

    /// object_store writes to `NAME#N` first, and lists no such file.
    pub(super) async fn remove_drafts(&self) -> Result<(), StoreError> {
        let root = self.0.clone();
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
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    spawn_blocking(work).await.map_err(io::Error::other)?
}

fn unusable(path: &Path, error: &dyn std::fmt::Display) -> Fatal {
    Fatal::Config(format!("cannot keep files in {}: {error}; check `cache.store`", path.display()))
}
