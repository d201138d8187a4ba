//! Takes in an artifact. Nobody sees it until one transaction puts it in the place of the old one.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use qpc_runtime::Fault;
use qpc_wire::ErrorCode;
use tokio::task::JoinSet;

use super::{Name, PART_BYTES, free, vacate};
use crate::{
    Cache, audit, blob,
    file::{self, FileId, Kind, OVERHEAD, OWNER_LOCK},
    keys::Grant,
    store::StoreError,
    uses::{HOLD, Hold},
};

/// Blobs that are written while the next one arrives.
const WRITE_BEHIND: usize = 3;

/// An upload of no stated length is charged to its key each time that it has grown by this much.
const CHARGE_STEP: u64 = 16 * PART_BYTES;

/// It must end in [`Upload::finish`] or [`Upload::abandon`]. If it is dropped, its blobs stay until
/// its hold runs out.
pub(crate) struct Upload<'a> {
    cache: &'a Arc<Cache>,
    grant: &'a Grant,
    name: &'a Name,
    file: FileId,
    _hold: Hold,
    size: u64,
    charged: u64,
    hasher: blake3::Hasher,
    part: BytesMut,
    parts: i32,
    writes: JoinSet<Result<(), UploadError>>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum UploadError {
    #[error("the artifact is too large; the limit is {0} bytes")]
    TooLarge(u64),
    #[error(
        "the artifact does not fit this key's quota: {used} of {quota} bytes are in use; delete some artifacts, or ask for a larger quota"
    )]
    OverQuota { used: u64, quota: u64 },
    #[error("the cache has no room for the artifact beside its attachments; tell its operator")]
    NoRoom,
    #[error("too many uploads and downloads of replaced artifacts are under way with this key")]
    Busy,
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Fault(#[from] Fault),
}

impl<'a> Upload<'a> {
    /// `at_least` is what the artifact is known to come to, so that a refusal can come first.
    pub(crate) async fn begin(
        cache: &'a Arc<Cache>,
        grant: &'a Grant,
        name: &'a Name,
        at_least: u64,
    ) -> Result<Self, UploadError> {
        check_size(cache, at_least)?;
        let file = sqlx::query_scalar!(
            "INSERT INTO cache.files (project, name, key, held_until)
             VALUES ($1, $2, $3, now() + make_interval(secs => $4)) RETURNING id",
            grant.project,
            name.0,
            grant.id,
            HOLD.as_secs_f64(),
        );
        let file = FileId(cache.in_time(file.fetch_one(&cache.pool)).await?);
        let mut upload = Self {
            cache,
            grant,
            name,
            file,
            _hold: cache.uses.hold(file),
            size: 0,
            charged: 0,
            hasher: blake3::Hasher::new(),
            part: BytesMut::new(),
            parts: 0,
            writes: JoinSet::new(),
        };
        if at_least > 0
            && let Err(error) = upload.charge(at_least, false).await
        {
            upload.abandon().await;
            return Err(error);
        }
        Ok(upload)
    }

    pub(crate) async fn write(&mut self, mut data: Bytes) -> Result<(), UploadError> {
        self.size += data.len() as u64;
        check_size(self.cache, self.size)?;
        if self.size > self.charged + CHARGE_STEP {
            self.charge(self.size, false).await?;
        }
        while !data.is_empty() {
            let room = PART_BYTES as usize - self.part.len();
            self.part.reserve(room);
            self.part.extend_from_slice(&data.split_to(room.min(data.len())));
            if self.part.len() == PART_BYTES as usize {
                self.write_part().await?;
            }
        }
        Ok(())
    }

    /// The artifact is durable when this succeeds, and `entry` is in the audit log.
    pub(crate) async fn finish(
        &mut self,
        metadata: &[u8],
        entry: &audit::Entry,
    ) -> Result<(), UploadError> {
        self.charge(self.size + metadata.len() as u64, true).await?;
        if !self.part.is_empty() {
            self.write_part().await?;
        }
        self.await_writes(0).await?;
        let old = self.cache.in_time(self.publish(metadata, entry)).await?;
        self.cache.metrics.count_bytes(Kind::Artifact, "in", self.size as usize);
        match old {
            Some(old) => free(self.cache, old).await,
            None => self.cache.collector.wake(),
        }
        Ok(())
    }

    /// Gives the artifact that it has replaced.
    async fn publish(
        &self,
        metadata: &[u8],
        entry: &audit::Entry,
    ) -> Result<Option<FileId>, UploadError> {
        let mut transaction = self.cache.pool.begin().await?;
        let old = vacate(&mut transaction, &self.grant.project, self.name).await?;
        let stored = sqlx::query!(
            "UPDATE cache.files SET state = 'stored', size = $2, hash = $3, metadata = $4,
                 created_at = now(), used_at = now(), held_until = now()
             WHERE id = $1 AND state = 'uploading'",
            self.file.0,
            self.size.cast_signed(),
            &self.hasher.finalize().as_bytes().to_vec(),
            metadata,
        );
        if stored.execute(&mut *transaction).await?.rows_affected() == 0 {
            return Err(lapsed());
        }
        entry.save(&mut transaction).await?;
        transaction.commit().await?;
        Ok(old)
    }

    /// Removes what was written. After a commit whose answer was lost, it leaves the artifact be.
    pub(crate) async fn abandon(self) {
        let Self { cache, file, _hold: hold, mut writes, .. } = self;
        // An object that landed after its row had gone would be a stray.
        while writes.join_next().await.is_some() {}
        drop(hold);
        let removed = sqlx::query!(
            "UPDATE cache.files SET state = 'removed', held_until = now() WHERE id = $1 AND state = 'uploading'",
            file.0,
        );
        if cache.in_time(removed.execute(&cache.pool)).await.is_ok() {
            free(cache, file).await;
        }
    }

    async fn write_part(&mut self) -> Result<(), UploadError> {
        let (cache, file, number) = (self.cache.clone(), self.file, self.parts);
        let data = std::mem::take(&mut self.part).freeze();
        self.hasher.update(&data);
        self.parts += 1;
        self.await_writes(WRITE_BEHIND - 1).await?;
        self.writes.spawn(async move {
            let blob = cache
                .in_time(blob::claim(&cache.pool, file, number, &data))
                .await?
                .ok_or_else(lapsed)?;
            Ok(cache.store.write(&blob, data).await?)
        });
        Ok(())
    }

    async fn await_writes(&mut self, left: usize) -> Result<(), UploadError> {
        while self.writes.len() > left
            && let Some(outcome) = self.writes.join_next().await
        {
            outcome.map_err(|error| Fault::Internal(error.into()))??;
        }
        Ok(())
    }

    /// Makes the upload count for `bytes`. What it is to replace no longer counts against it.
    async fn charge(&mut self, bytes: u64, is_whole: bool) -> Result<(), UploadError> {
        let (config, charge) = (&self.cache.config, bytes + OVERHEAD);
        let quota =
            self.grant.quota.map(i64::unsigned_abs).or(config.cache.key_quota.map(|it| it.0));
        // Eviction counts neither uploads nor removed files that a download holds, so they need a bound.
        let loose_limit =
            quota.unwrap_or(config.cache.max_size.0).max(config.limits.artifact_size.0);
        let work = async {
            let mut transaction = self.cache.pool.begin().await?;
            file::take_turn(&mut transaction, OWNER_LOCK, &self.grant.id.to_string()).await?;
            let others = sqlx::query!(
                r#"SELECT ((SELECT coalesce(sum(bytes), 0) FROM cache.charges WHERE key = $1)
                           - coalesce(sum(charge) FILTER (WHERE state = 'removed' OR id = $2), 0)
                           - (SELECT coalesce(sum(charge), 0) FROM cache.files
                              WHERE project = $3 AND name = $4 AND state = 'stored' AND key = $1))::bigint AS "used!",
                          coalesce(sum(charge) FILTER (WHERE id <> $2), 0)::bigint AS "loose!"
                   FROM cache.files WHERE key = $1 AND state <> 'stored'"#,
                self.grant.id,
                self.file.0,
                self.grant.project,
                self.name.0,
            );
            let others = others.fetch_one(&mut *transaction).await?;
            let used = others.used.unsigned_abs();
            if let Some(quota) = quota.filter(|&quota| used + charge > quota) {
                self.cache.metrics.quota_hits.inc();
                return Err(UploadError::OverQuota { used, quota });
            } else if !is_whole && others.loose.unsigned_abs() > loose_limit {
                return Err(UploadError::Busy);
            }
            sqlx::query!(
                "WITH before AS (SELECT id, charge FROM cache.files WHERE id = $1 FOR NO KEY UPDATE),
                 changed AS (
                     UPDATE cache.files SET charge = $2 FROM before WHERE files.id = before.id
                     RETURNING key, $2 - before.charge AS bytes
                 )
                 INSERT INTO cache.charges (key, bytes) TABLE changed",
                self.file.0,
                charge.cast_signed(),
            )
            .execute(&mut *transaction)
            .await?;
            Ok(transaction.commit().await?)
        };
        self.cache.in_time(work).await?;
        self.charged = bytes;
        Ok(())
    }
}

fn check_size(cache: &Cache, size: u64) -> Result<(), UploadError> {
    let capacity = cache.config.cache.max_size.0;
    let limit = cache.config.limits.artifact_size.0.min(capacity);
    if size > limit {
        Err(UploadError::TooLarge(limit))
    } else if size > capacity.saturating_sub(cache.collector.attachment_bytes()) {
        Err(UploadError::NoRoom)
    } else {
        Ok(())
    }
}

/// The database was away for so long that the upload was taken for abandoned.
fn lapsed() -> UploadError {
    Fault::refused(ErrorCode::Unavailable, "the upload was interrupted; send it again").into()
}

impl From<sqlx::Error> for UploadError {
    fn from(error: sqlx::Error) -> Self {
        Self::Fault(error.into())
    }
}
