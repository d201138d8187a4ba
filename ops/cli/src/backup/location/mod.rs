//! Where archives are: on a disk, or in a bucket.

mod bucket;
mod draft;
mod source;

use std::{
    fmt, fs, io,
    path::{self, Path, PathBuf},
};

use anyhow::{Context as _, anyhow};
pub(super) use draft::{Draft, is_draft};
use object_store::{ObjectStore, ObjectStoreExt};
use qpc_runtime::Fatal;
pub(super) use source::Source;

use self::bucket::Object;
use crate::args::Target;

/// An archive or a folder of them. It prints in one way, by which the catalog knows it.
#[derive(Clone)]
pub(crate) enum Location {
    Disk(PathBuf),
    Bucket(Object),
}

impl Location {
    pub(super) fn parse(text: &str, target: &Target) -> Result<Self, Fatal> {
        match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("s3") => {
                Object::parse(rest, target).map(Self::Bucket)
            }
            None if !["", "-"].contains(&text) => {
                let path = path::absolute(text).context("cannot find the working folder")?;
                Ok(Self::Disk(resolve(&path)))
            }
            _ => Err(Fatal::Config(format!(
                "{text:?} is no place for a backup; give a path, or s3://BUCKET/KEY"
            ))),
        }
    }

    pub(super) fn is_folder(&self) -> bool {
        match self {
            Self::Disk(path) => path.is_dir(),
            Self::Bucket(object) => object.key.as_ref().is_empty(),
        }
    }

    pub(super) fn join(&self, name: &str) -> Self {
        match self {
            Self::Disk(path) => Self::Disk(path.join(name)),
            Self::Bucket(object) => {
                Self::Bucket(Object { key: object.key.clone().join(name), ..object.clone() })
            }
        }
    }

    /// `None` if nothing is there.
    pub(super) async fn size(&self) -> Result<Option<u64>, Fatal> {
        match self {
            Self::Disk(path) => match path.metadata() {
                Ok(found) if found.is_file() => Ok(Some(found.len())),
                Ok(_) => {
                    Err(Fatal::Config(format!("{self} is no plain file; give the path of one")))
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
                Err(error) => Err(anyhow!("cannot reach {self}: {error}").into()),
            },
            Self::Bucket(object) => match object.store.head(&object.key).await {
                Err(object_store::Error::NotFound { .. }) => Ok(None),
                found => Ok(Some(found.map_err(|error| object.failed("look for", error))?.size)),
            },
        }
    }

    /// The names and sizes of the files in this folder.
    pub(super) async fn list(&self) -> Result<Vec<(String, u64)>, Fatal> {
        match self {
            Self::Disk(path) => {
                let entries = fs::read_dir(path).map_err(|error| {
                    Fatal::Config(format!("cannot list {self}: {error}; give a folder of backups"))
                })?;
                let file = |entry: fs::DirEntry| {
                    let found = entry.metadata().ok().filter(fs::Metadata::is_file)?;
                    Some((entry.file_name().into_string().ok()?, found.len()))
                };
                Ok(entries.flatten().filter_map(file).collect())
            }
            Self::Bucket(object) => {
                let listed = object.store.list_with_delimiter(Some(&object.key)).await;
                let objects = listed.map_err(|error| object.failed("list", error))?.objects;
                Ok(objects
                    .iter()
                    .filter_map(|it| Some((it.location.filename()?.to_owned(), it.size)))
                    .collect())
            }
        }
    }

    pub(super) async fn delete(&self) -> Result<(), Fatal> {
        match self {
            Self::Disk(path) => {
                Ok(fs::remove_file(path).with_context(|| format!("cannot delete {self}"))?)
            }
            Self::Bucket(object) => object
                .store
                .delete(&object.key)
                .await
                .map_err(|error| object.failed("delete", error)),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Disk(path) => path.display().fmt(formatter),
            Self::Bucket(object) => object.fmt(formatter),
        }
    }
}

/// Without links, as far as it exists.
fn resolve(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => resolve(parent).join(name),
        _ => path.into(),
    })
}
