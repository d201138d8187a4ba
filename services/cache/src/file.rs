//! What attachments and artifacts have in common: quotas, and how a file goes.

use qpc_runtime::database::PgPool;
use sqlx::PgConnection;

use crate::{Cache, blob};

/// What a file counts for beyond its bytes, so that a quota bounds the number of files too.
pub(crate) const OVERHEAD: u64 = 4096;

/// The first half of each advisory lock, which says what the second half is a hash of.
pub(crate) const OWNER_LOCK: i32 = 0x7170_6301;
pub(crate) const NAME_LOCK: i32 = 0x7170_6302;
pub(crate) const EVICTION_LOCK: i32 = 0x7170_6303;
pub(crate) const BACKUP_LOCK: i32 = 0x7170_6304;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct FileId(pub(crate) i64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Artifact,
    Attachment,
}

impl Kind {
    pub(crate) const ALL: [Self; 2] = [Self::Artifact, Self::Attachment];

    pub(crate) fn of(is_attachment: bool) -> Self {
        if is_attachment { Self::Attachment } else { Self::Artifact }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Artifact => "artifact",
            Self::Attachment => "attachment",
        }
    }
}

/// Waits until no other transaction has the lock of this `kind` on `what`.
pub(crate) async fn take_turn(
    transaction: &mut PgConnection,
    kind: i32,
    what: &str,
) -> sqlx::Result<()> {
    sqlx::query!("SELECT FROM pg_advisory_xact_lock($1, hashtext($2))", kind, what)
        .execute(transaction)
        .await
        .map(drop)
}

/// Ends a stored file for new readers, and says whether it was still stored.
pub(crate) async fn remove(pool: &PgPool, file: FileId) -> sqlx::Result<bool> {
    sqlx::query!(
        "UPDATE cache.files SET state = 'removed' WHERE id = $1 AND state = 'stored'",
        file.0
    )
    .execute(pool)
    .await
    .map(|done| done.rows_affected() > 0)
}

/// Deletes those of `files` that are removed and that no download holds, with the blobs that only
/// they had. Says how many.
pub(crate) async fn delete(cache: &Cache, files: &[i64]) -> sqlx::Result<i64> {
    let gone = sqlx::query!(
        r#"WITH gone AS (
               DELETE FROM cache.files WHERE id IN (
                   SELECT id FROM cache.files
                   WHERE id = ANY($1) AND state = 'removed' AND held_until <= now()
                   FOR UPDATE SKIP LOCKED)
               RETURNING id, key, charge
           ), refunded AS (
               INSERT INTO cache.charges (key, bytes) SELECT key, -sum(charge) FROM gone WHERE key IS NOT NULL GROUP BY key
           )
           SELECT (SELECT count(*) FROM gone) AS "count!",
                  ARRAY(SELECT DISTINCT blob FROM cache.parts WHERE file IN (SELECT id FROM gone)) AS "blobs!""#,
        files,
    )
    .fetch_one(&cache.pool)
    .await?;
    for blobs in gone.blobs.chunks(crate::collect::BATCH as usize) {
        blob::drop_unused(cache, blobs).await?;
    }
    Ok(gone.count)
}
