//! The objects that hold blobs, in a folder or a bucket.
//!
//! An object's name is `v1-STORE/HH/HASH-ID`: the format, the database's store id, the hash's first
//! byte, the hash, and the blob's row id. Content that is collected and then uploaded again gets a
//! new row, so a delete that is still on its way can never hit it.

pub(crate) mod bucket;
mod checked;
mod error;
mod folder;

use std::{fs::File, sync::Arc};

use bytes::Bytes;
pub(crate) use error::StoreError;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use object_store::{ObjectStore, ObjectStoreExt, path::Path};
use prometheus::{IntCounterVec, IntGauge};
use qpc_runtime::{Config, Fatal, config::StoreLocation};

use self::folder::Folder;
use crate::blob::Blob;

pub(crate) struct Store {
    objects: Arc<dyn ObjectStore>,
    root: Path,
    /// Set if the objects are files here.
    folder: Option<Folder>,
    up: IntGauge,
    errors: IntCounterVec,
}

impl Store {
    /// It touches nothing yet, so a store that is out of reach keeps no service from starting.
    pub(crate) fn open(
        config: &Config,
        id: &str,
        up: IntGauge,
        errors: IntCounterVec,
    ) -> Result<Self, Fatal> {
        let own = format!("v1-{id}");
        let default = StoreLocation::Folder(config.data_dir.join("cache"));
        let (objects, root, folder) = match config.cache.store.as_ref().unwrap_or(&default) {
            StoreLocation::Folder(path) => {
                let folder = Folder::at(&path.join(own))?;
                (Folder::objects(), folder.root()?, Some(folder))
            }
            StoreLocation::Bucket { name, prefix } => {
                (bucket::open(&config.cache, name)?, Path::from(format!("{prefix}/{own}")), None)
            }
        };
        up.set(1);
        Ok(Self { objects, root, folder, up, errors })
    }

    /// Atomic, and durable when it returns. Content that is there already is written again: that
    /// mends a damaged copy, and the time taken does not show what others have stored.
    pub(crate) async fn write(&self, blob: &Blob, data: Bytes) -> Result<(), StoreError> {
        if let Some(folder) = &self.folder {
            // object_store would make the folder, on whatever disk is there.
            folder.check().await.map_err(|error| self.note(error))?;
        }
        let outcome = self.objects.put(&self.path(blob), data.into()).await;
        outcome.map(drop).map_err(|error| self.note(error.into()))
    }

    /// Gives only bytes that are as they were written.
    pub(crate) async fn read(&self, blob: &Blob) -> Result<Bytes, StoreError> {
        let outcome = match &self.folder {
            Some(folder) => folder.read(blob).await,
            None => bucket::read(&*self.objects, &self.path(blob), blob).await,
        };
        outcome.map_err(|error| self.note(error))
    }

    pub(crate) fn has_files(&self) -> bool {
        self.folder.is_some()
    }

    /// The first blobs as open files, as far as they are files and pass their check. [`Store::read`]
    /// says what is wrong with the next.
    pub(crate) async fn open_checked(&self, blobs: Vec<Blob>) -> Vec<File> {
        match &self.folder {
            Some(folder) if !blobs.is_empty() => folder.open_checked(blobs).await,
            _ => Vec::new(),
        }
    }

    pub(crate) async fn delete(&self, paths: Vec<Path>) -> Result<(), StoreError> {
        let mut outcomes = self.objects.delete_stream(stream::iter(paths).map(Ok).boxed());
        while let Some(outcome) = outcomes.next().await {
            match outcome {
                Ok(_) | Err(object_store::Error::NotFound { .. }) => {}
                Err(error) => return Err(self.note(error.into())),
            }
        }
        Ok(())
    }

    /// Every object whose name is that of a blob, with the blob's id and hash.
    pub(crate) fn list(&self) -> impl Stream<Item = Result<((i64, Vec<u8>), Path), StoreError>> {
        self.objects.list(Some(&self.root)).err_into().try_filter_map(async |object| {
            let parse = |name: &str| {
                let (hash, id) = name.split_once('-').filter(|(hash, _)| hash.len() == 64)?;
                Some((id.parse().ok()?, hex::decode(hash).ok()?))
            };
            Ok(object.location.filename().and_then(parse).map(|blob| (blob, object.location)))
        })
    }

    /// Removes what writes have left that a crash cut short. A bucket has none.
    pub(crate) async fn remove_drafts(&self) -> Result<(), StoreError> {
        match &self.folder {
            Some(folder) => folder.remove_drafts().await,
            None => Ok(()),
        }
    }

    /// A folder is made only for an index that has no files. Otherwise its absence means a volume that
    /// is not mounted, or a replica that does not share the others' folder.
    pub(crate) async fn probe(&self, has_files: bool) -> Result<(), StoreError> {
        let outcome = match &self.folder {
            Some(folder) if has_files => folder.check().await,
            Some(folder) => folder.create().await,
            None => {
                let nothing = self.root.clone().join("probe");
                self.objects.list_with_delimiter(Some(&nothing)).await.map(drop).map_err(Into::into)
            }
        };
        self.up.set(outcome.is_ok().into());
        outcome
    }

    pub(crate) fn is_folder(&self) -> bool {
        self.folder.is_some()
    }

    /// As of the last probe.
    pub(crate) fn is_up(&self) -> bool {
        self.up.get() == 1
    }

    pub(crate) fn path(&self, blob: &Blob) -> Path {
        names(blob).into_iter().fold(self.root.clone(), Path::join)
    }

    /// Reports a missing object once its caller has found that the index still needs it.
    pub(crate) fn confirm_loss(&self, error: &StoreError) {
        if let StoreError::Missing(name) = error {
            self.note(StoreError::Damaged(format!("{name}, which is missing,")));
        }
    }

    /// Counts and logs a failure.
    pub(crate) fn note(&self, error: StoreError) -> StoreError {
        if let Some(cause) = error.cause() {
            self.errors.with_label_values(&[cause]).inc();
            tracing::error!(%error, "the cache's store failed");
        }
        error
    }
}

/// The folder and the name of a blob's object, below the root.
pub(crate) fn names(blob: &Blob) -> [String; 2] {
    let hash = hex::encode(&blob.hash);
    [hash.chars().take(2).collect(), format!("{hash}-{}", blob.id)]
}
