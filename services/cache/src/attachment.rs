//! Attachments. Each call is safe to repeat, on any replica.

use std::time::Duration;

use bytes::Bytes;
use qpc_runtime::Fault;
use qpc_wire::{AttachmentId, ErrorCode, WireError, limits::SEALED_PART_BYTES};
use sqlx::{PgConnection, PgExecutor};

use crate::{
    Cache,
    blob::{self, Blob},
    file::{self, FileId, Kind, OVERHEAD, OWNER_LOCK},
    store::StoreError,
};

/// How long after its last part an unfinished upload can be resumed.
const RESUMABLE: Duration = Duration::from_secs(24 * 3600);

/// An upload that has rested for this long gives way to a new one that the quota would refuse.
const IDLE: Duration = Duration::from_secs(600);

/// One account's upload of one attachment.
pub(crate) struct Upload<'a> {
    pub(crate) cache: &'a Cache,
    pub(crate) account: String,
    pub(crate) id: AttachmentId,
}

struct Row {
    file: FileId,
    size: u64,
}

impl Upload<'_> {
    /// Gives the number of the first part that is missing.
    pub(crate) async fn begin(&self, size: u64) -> Result<u32, Fault> {
        let (config, pool) = (&self.cache.config, &self.cache.pool);
        let limits = config.wire_limits();
        if size == 0 {
            return Err(WireError::bad_request("a sealed attachment is never empty").into());
        } else if size > limits.sealed_attachment_bytes().min(config.cache.max_size.0) {
            let limit = limits.attachment_bytes.min(config.cache.max_size.0);
            let text = format!("the file is too large; the limit is {limit} bytes");
            return Err(Fault::refused(ErrorCode::TooLarge, text));
        }
        let mut transaction = pool.begin().await?;
        file::take_turn(&mut transaction, OWNER_LOCK, &self.account).await?;
        if let Some(row) = self.find(&mut *transaction).await? {
            transaction.rollback().await?;
            if row.size != size {
                return Err(
                    WireError::bad_request("this attachment was begun with another size").into()
                );
            }
            self.cache.uses.note(row.file);
            return self.written_parts(row.file).await;
        }
        let quota = config.cache.account_quota.0;
        let mut used = self.used(&mut transaction).await?;
        if used + size + OVERHEAD > quota {
            sqlx::query!(
                "UPDATE cache.files SET state = 'removed', held_until = now()
                 WHERE account = $1 AND state = 'uploading' AND used_at < now() - make_interval(secs => $2)",
                self.account,
                IDLE.as_secs_f64(),
            )
            .execute(&mut *transaction)
            .await?;
            used = self.used(&mut transaction).await?;
        }
        if used + size + OVERHEAD > quota {
            self.cache.metrics.quota_hits.inc();
            let text = format!(
                "the file does not fit this account's quota: {used} of {quota} bytes are in use; wait for older files to expire, or ask the server's operator"
            );
            return Err(Fault::refused(ErrorCode::LimitReached, text));
        }
        let added = sqlx::query!(
            "INSERT INTO cache.files (attachment, account, size, charge, held_until)
             VALUES ($1, $2, $3, $4, now() + make_interval(secs => $5)) ON CONFLICT DO NOTHING",
            self.id.as_slice(),
            self.account,
            size.cast_signed(),
            (size + OVERHEAD).cast_signed(),
            RESUMABLE.as_secs_f64(),
        );
        if added.execute(&mut *transaction).await?.rows_affected() == 0 {
            return Err(WireError::bad_request("this attachment id is taken").into());
        }
        transaction.commit().await?;
        Ok(0)
    }

    pub(crate) async fn put(&self, number: u32, data: Bytes) -> Result<(), Fault> {
        let Cache { pool, store, metrics, .. } = self.cache;
        let Row { file, size } = self.find(pool).await?.ok_or_else(lapsed)?;
        let expected =
            size.saturating_sub(u64::from(number) * SEALED_PART_BYTES).min(SEALED_PART_BYTES);
        if expected == 0 || data.len() as u64 != expected {
            let text = format!("part {number} has {} bytes, and must have {expected}", data.len());
            return Err(WireError::bad_request(text).into());
        }
        let number = number.cast_signed();
        // With no claim it is written already, or `finish` will say that the upload is gone.
        let Some(blob) = blob::claim(pool, file, number, &data).await? else { return Ok(()) };
        before_deadline(self.cache, store.write(&blob, data)).await?;
        metrics.count_bytes(Kind::Attachment, "in", expected as usize);
        // If another try has claimed the part meanwhile, it is for that one to mark it.
        sqlx::query!(
            "WITH file AS (
                 UPDATE cache.files SET used_at = now(), held_until = now() + make_interval(secs => $4)
                 WHERE id = $1 AND state = 'uploading' RETURNING id
             )
             UPDATE cache.parts SET is_written = true WHERE file IN (TABLE file) AND number = $2 AND blob = $3",
            file.0,
            number,
            blob.id,
            RESUMABLE.as_secs_f64(),
        )
        .execute(pool)
        .await?;
        Ok(())
    }

    pub(crate) async fn finish(&self) -> Result<(), Fault> {
        let Row { file, size } = self.find(&self.cache.pool).await?.ok_or_else(lapsed)?;
        // A part that is written never changes, so this stays true.
        let written = self.written_parts(file).await?;
        if u64::from(written) < size.div_ceil(SEALED_PART_BYTES) {
            return Err(Fault::refused(
                ErrorCode::Stale,
                format!("part {written} is not stored yet"),
            ));
        }
        let finished = sqlx::query!(
            "UPDATE cache.files SET state = 'stored', used_at = now(), held_until = now()
             WHERE id = $1 AND state <> 'removed'",
            file.0,
        );
        if finished.execute(&self.cache.pool).await?.rows_affected() == 0 {
            return Err(lapsed());
        }
        self.cache.collector.wake();
        Ok(())
    }

    async fn find(&self, executor: impl PgExecutor<'_>) -> sqlx::Result<Option<Row>> {
        let row = sqlx::query!(
            "SELECT id, size FROM cache.files WHERE attachment = $1 AND account = $2 AND state <> 'removed'",
            self.id.as_slice(),
            self.account,
        );
        let row = row.fetch_optional(executor).await?;
        Ok(row.map(|row| Row { file: FileId(row.id), size: row.size.unsigned_abs() }))
    }

    async fn used(&self, transaction: &mut PgConnection) -> sqlx::Result<u64> {
        let used = sqlx::query_scalar!(
            r#"SELECT coalesce(sum(charge), 0)::bigint AS "used!" FROM cache.files
               WHERE account = $1 AND state <> 'removed'"#,
            self.account,
        );
        used.fetch_one(transaction).await.map(i64::unsigned_abs)
    }

    /// How many of the first parts are written, with no gap.
    async fn written_parts(&self, file: FileId) -> Result<u32, Fault> {
        let count = sqlx::query_scalar!(
            r#"SELECT count(*)::integer AS "count!" FROM (
                   SELECT number, row_number() OVER (ORDER BY number) AS rank
                   FROM cache.parts WHERE file = $1 AND is_written) AS written
               WHERE rank = number + 1"#,
            file.0,
        );
        Ok(count.fetch_one(&self.cache.pool).await?.unsigned_abs())
    }
}

pub(crate) async fn read(cache: &Cache, id: AttachmentId, number: u32) -> Result<Bytes, Fault> {
    let found = find_part(cache, id, number).await?;
    if number == 0 {
        cache.metrics.count_lookup(Kind::Attachment, found.is_some());
    }
    let (file, blob) = found.ok_or_else(gone)?;
    cache.uses.note(file);
    let data = match before_deadline(cache, cache.store.read(&blob)).await {
        Err(StoreError::Missing(_)) if find_part(cache, id, number).await?.is_none() => {
            return Err(gone());
        }
        // The file stays in the index: nobody can build it again, and a backup may have the object.
        data => data.inspect_err(|error| cache.store.confirm_loss(error))?,
    };
    cache.metrics.count_bytes(Kind::Attachment, "out", data.len());
    Ok(data)
}

/// What the account sent stays until retention takes it, since it is its readers' too.
pub(crate) async fn disown(cache: &Cache, account: &str) -> sqlx::Result<()> {
    sqlx::query!(
        "UPDATE cache.files SET account = NULL, held_until = now(),
             state = CASE WHEN state = 'stored' THEN state ELSE 'removed' END
         WHERE account = $1",
        account,
    )
    .execute(&cache.pool)
    .await
    .map(drop)
}

async fn find_part(
    cache: &Cache,
    id: AttachmentId,
    number: u32,
) -> sqlx::Result<Option<(FileId, Blob)>> {
    let row = sqlx::query!(
        "SELECT file, blob, blobs.hash, blobs.size, checksum
         FROM cache.files JOIN cache.parts ON file = files.id JOIN cache.blobs ON blobs.id = blob
         WHERE attachment = $1 AND state = 'stored' AND number = $2",
        id.as_slice(),
        number.cast_signed(),
    );
    Ok(row.fetch_optional(&cache.pool).await?.map(|row| {
        (
            FileId(row.file),
            Blob { id: row.blob, hash: row.hash, size: row.size, checksum: row.checksum },
        )
    }))
}

/// A store that hangs is named as the cause, while the gateway still listens.
async fn before_deadline<T>(
    cache: &Cache,
    work: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, StoreError> {
    let outcome = tokio::time::timeout(cache.config.internal.timeout.mul_f32(0.8), work).await;
    outcome.unwrap_or_else(|_| {
        Err(cache.store.note(StoreError::Unavailable("it does not answer".into())))
    })
}

fn gone() -> Fault {
    Fault::refused(
        ErrorCode::Expired,
        "the server no longer has this file; ask its sender for it again",
    )
}

fn lapsed() -> Fault {
    Fault::refused(
        ErrorCode::Expired,
        "the server no longer has the start of this upload; begin it again",
    )
}
