//! Removes entries once they are older than `delivery.retention`.
//!
//! Entries that all have read stay just as long, so a device whose state is put back from a copy
//! can read them again. A log loses only its beginning, and records how much.

use std::time::Duration;

use prometheus::IntCounter;
use qpc_runtime::{Context, database::PgPool};

/// Appends to a log wait while it is swept, so one transaction takes few logs and few entries.
const LOGS_AT_ONCE: i64 = 16;
const ENTRIES_PER_LOG: i64 = 256;

pub(crate) fn start(context: &Context, pool: PgPool, expired: IntCounter) {
    let retention = context.config.delivery.retention;
    let period = (retention / 4).clamp(Duration::from_millis(100), Duration::from_secs(60));
    context.every("retention", period, move || {
        let (pool, expired) = (pool.clone(), expired.clone());
        async move {
            while let Some(count) = sweep(&pool, retention).await? {
                expired.inc_by(count);
            }
            Ok(())
        }
    });
}

/// The number of entries removed, or `None` if no log was due. Replicas take different logs.
async fn sweep(pool: &PgPool, retention: Duration) -> sqlx::Result<Option<u64>> {
    let mut transaction = pool.begin().await?;
    let due = sqlx::query_scalar!(
        "SELECT id FROM delivery.logs WHERE oldest_at < now() - make_interval(secs => $1)
         ORDER BY oldest_at LIMIT $2 FOR NO KEY UPDATE SKIP LOCKED",
        retention.as_secs_f64(),
        LOGS_AT_ONCE,
    )
    .fetch_all(&mut *transaction)
    .await?;
    if due.is_empty() {
        transaction.rollback().await?;
        return Ok(None);
    }
    // A statement of its own: its snapshot is taken under the locks, and so holds every entry.
    let removed = sqlx::query_scalar!(
        r#"WITH cut AS MATERIALIZED (
               SELECT id, expired, coalesce(
                   (SELECT min(position) - 1 FROM delivery.entries
                    WHERE log = logs.id AND position BETWEEN first AND first + $3 - 1
                    AND stored_at >= now() - make_interval(secs => $2)),
                   (SELECT max(position) FROM delivery.entries WHERE log = logs.id AND position BETWEEN first AND first + $3 - 1),
                   expired) AS through
               -- A leap may lie before the first entry.
               FROM delivery.logs, LATERAL (SELECT min(position) AS first FROM delivery.entries WHERE log = logs.id AND position > expired) AS oldest
               WHERE id = ANY($1)
           ), removed AS (
               DELETE FROM delivery.entries USING cut
               WHERE log = cut.id AND position BETWEEN cut.expired + 1 AND cut.through
               RETURNING log, position, kind
           ), former_readers AS (
               DELETE FROM delivery.readers WHERE (log, device) IN (
                   SELECT log, device FROM delivery.readers JOIN cut ON log = cut.id AND until <= cut.through
                   FOR UPDATE OF readers SKIP LOCKED)
               RETURNING log, device
           ), their_notes AS (
               DELETE FROM delivery.notes USING former_readers
               WHERE notes.log = former_readers.log AND notes.device = former_readers.device
           ), former_copies AS (
               DELETE FROM delivery.copies WHERE (log, peer) IN (
                   SELECT log, peer FROM delivery.copies JOIN cut ON log = cut.id AND until <= least(cut.through, cursor)
                   FOR UPDATE OF copies SKIP LOCKED)
           ), old_shares AS (
               -- The last stays, for a peer that comes back after its commit has gone.
               DELETE FROM delivery.shares USING cut WHERE log = cut.id AND position <= cut.through AND EXISTS (
                   SELECT FROM delivery.shares AS later
                   WHERE (later.log, later.peer) = (shares.log, shares.peer) AND later.position BETWEEN shares.position + 1 AND cut.through)
           ), marked AS (
               UPDATE delivery.logs SET expired = cut.through,
                   expired_commit = greatest(expired_commit, (SELECT max(position) FROM removed WHERE log = cut.id AND kind = 2)),
                   oldest_at = (SELECT stored_at FROM delivery.entries WHERE log = cut.id AND position > cut.through ORDER BY position LIMIT 1)
               FROM cut WHERE logs.id = cut.id
           )
           SELECT count(*) AS "count!" FROM removed"#,
        &due,
        retention.as_secs_f64(),
        ENTRIES_PER_LOG,
    )
    .fetch_one(&mut *transaction)
    .await?;
    transaction.commit().await?;
    Ok(Some(removed.unsigned_abs()))
}
