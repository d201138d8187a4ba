//! What a backup needs of the cache: the blobs that a snapshot refers to, and a way to put them back.

use std::{fmt, pin::pin};

use anyhow::anyhow;
use bytes::Bytes;
use futures::TryStreamExt;
use prometheus::{IntCounterVec, IntGauge, Opts};
use qpc_runtime::{
    Config, Fatal,
    config::{Cache as Settings, StoreLocation},
};
use sqlx::PgConnection;

pub use crate::store::bucket::builder as bucket;
use crate::{
    blob::{self, Blob},
    collect::BATCH,
    file::BACKUP_LOCK,
    store::{self, Store, StoreError},
};

/// A blob that the index knows. It prints as its object's name, `HH/HASH-ID`.
pub struct Indexed(Blob);

/// The content of a blob, which fits its name.
pub struct Object {
    blob: Blob,
    data: Bytes,
}

/// A store, outside the service.
pub struct Blobs(Store);

/// No blob is collected until `transaction` ends. It waits for deletions that are under way, and for
/// another backup. So a snapshot that is taken afterwards finds every object that it needs.
pub async fn pause_collection(transaction: &mut PgConnection) -> sqlx::Result<()> {
    sqlx::query!("SELECT FROM pg_advisory_xact_lock($1, 0)", BACKUP_LOCK)
        .execute(transaction)
        .await
        .map(drop)
}

/// If so, no backup begins until `transaction` ends.
pub(crate) async fn allows_collection(transaction: &mut PgConnection) -> sqlx::Result<bool> {
    sqlx::query_scalar!(r#"SELECT pg_try_advisory_xact_lock_shared($1, 0) AS "got!""#, BACKUP_LOCK)
        .fetch_one(transaction)
        .await
}

/// It tells one installation from every other, and is the same in each of its backups.
pub async fn store_id(transaction: &mut PgConnection) -> sqlx::Result<String> {
    sqlx::query_scalar!("SELECT id FROM cache.store").fetch_one(transaction).await
}

/// The next page of the blobs whose objects are durable and can still be asked for: those of stored
/// files, and the written parts of uploads that can be resumed.
pub async fn needed(
    transaction: &mut PgConnection,
    after: Option<&Indexed>,
) -> sqlx::Result<Vec<Indexed>> {
    let blobs = sqlx::query_as!(
        Blob,
        "SELECT id, hash, size, checksum FROM cache.blobs WHERE id > $1 AND EXISTS (
             SELECT FROM cache.parts JOIN cache.files ON files.id = file
             WHERE blob = blobs.id AND (state = 'stored' OR (state = 'uploading' AND is_written)))
         ORDER BY id LIMIT $2",
        after.map_or(0, |last| last.0.id),
        BATCH,
    );
    Ok(blobs.fetch_all(transaction).await?.into_iter().map(Indexed).collect())
}

/// Without any, [`bucket`] would take the machine's role unasked.
pub fn has_credentials(settings: &Settings) -> bool {
    settings.s3_ambient_credentials
        || settings.s3_access_key.is_some() && settings.s3_secret_key.is_some()
}

impl fmt::Display for Indexed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&store::names(&self.0).join("/"))
    }
}

impl Object {
    /// `None` unless `name` is one that a store gives to `data`.
    pub fn named(name: &str, data: Bytes) -> Option<Self> {
        let blob = Blob {
            id: name.rsplit_once('-')?.1.parse().ok()?,
            hash: blake3::hash(&data).as_bytes().to_vec(),
            size: data.len().try_into().ok()?,
            checksum: blob::checksum(&data),
        };
        (store::names(&blob).join("/") == name).then_some(Self { blob, data })
    }
}

impl Blobs {
    /// It touches nothing yet.
    pub fn open(config: &Config, id: &str) -> Result<Self, Fatal> {
        if matches!(config.cache.store, Some(StoreLocation::Bucket { .. }))
            && !has_credentials(&config.cache)
        {
            return Err(Fatal::Config("the bucket of `cache.store` needs either `cache.s3_access_key` and `cache.s3_secret_key`, or `cache.s3_ambient_credentials`; give qpc-ops the cache's".into()));
        }
        // Nothing scrapes these.
        let up = IntGauge::new("up", "Unused").map_err(anyhow::Error::from)?;
        let errors = IntCounterVec::new(Opts::new("errors", "Unused"), &["cause"]);
        Store::open(config, id, up, errors.map_err(anyhow::Error::from)?).map(Self)
    }

    /// `None` if the store answers, but has lost the object or holds a damaged one.
    pub async fn read(&self, Indexed(blob): &Indexed) -> Result<Option<Bytes>, Fatal> {
        match self.0.read(blob).await {
            // A folder's read checks only the checksum, and a restore will insist on the hash.
            Ok(data) => Ok((blake3::hash(&data).as_bytes()[..] == blob.hash).then_some(data)),
            Err(error) if error.is_loss() => Ok(None),
            Err(error) => Err(failed(error)),
        }
    }

    pub async fn has_objects(&self) -> Result<bool, Fatal> {
        Ok(pin!(self.0.list()).try_next().await.map_err(failed)?.is_some())
    }

    /// Makes the folder, or sees that the bucket answers.
    pub async fn prepare(&self) -> Result<(), Fatal> {
        self.0.probe(false).await.map_err(failed)
    }

    /// Durable when it returns.
    pub async fn write(&self, Object { blob, data }: Object) -> Result<(), Fatal> {
        self.0.write(&blob, data).await.map_err(failed)
    }
}

fn failed(error: StoreError) -> Fatal {
    anyhow!("cannot use the cache's store: {error}; give qpc-ops the server's `cache.store` or `data_dir`, and its access to that").into()
}
