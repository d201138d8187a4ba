//! Retention, eviction and the collection of garbage. Every replica runs it.
//!
//! A file first becomes `removed`, which hides it from new readers. Its rows go once no download
//! holds it, and each of its blobs once no other file has it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use qpc_runtime::database::in_time;
use sqlx::PgConnection;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use crate::{
    Cache, blob,
    file::{self, EVICTION_LOCK, Kind},
};

/// The most rows that one statement takes.
pub(crate) const BATCH: i64 = 1000;

const LONGEST_PERIOD: Duration = Duration::from_secs(5);
const SHORTEST_PERIOD: Duration = Duration::from_millis(100);
const ROUND_TIMEOUT: Duration = Duration::from_secs(600);

/// A round reads the whole index, so it is followed by a rest this many times as long.
const REST: u32 = 10;
const LONGEST_REST: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Collector {
    wanted: Notify,
    attachment_bytes: AtomicU64,
}

impl Collector {
    /// Asks for a round soon.
    pub(crate) fn wake(&self) {
        self.wanted.notify_one();
    }

    /// As of the last round. No artifact can take this room.
    pub(crate) fn attachment_bytes(&self) -> u64 {
        self.attachment_bytes.load(Ordering::Relaxed)
    }
}

pub(crate) async fn keep_collecting(cache: Arc<Cache>) {
    let period = (cache.config.cache.retention / 4).clamp(SHORTEST_PERIOD, LONGEST_PERIOD);
    let mut is_failing = false;
    loop {
        let outcome = in_time(ROUND_TIMEOUT, round(&cache)).await;
        if let (Err(error), false) = (&outcome, is_failing) {
            tracing::warn!(service = "cache", job = "collection", %error, "a background job failed");
        }
        is_failing = outcome.is_err();
        let rest =
            outcome.map_or(period, |reading| REST * reading).clamp(SHORTEST_PERIOD, LONGEST_REST);
        sleep(rest).await;
        let _ = timeout(period.saturating_sub(rest), cache.collector.wanted.notified()).await;
    }
}

/// Gives the time that its work on the index took, before any object was deleted.
async fn round(cache: &Cache) -> sqlx::Result<Duration> {
    let started = Instant::now();
    cache.uses.save(&cache.pool).await?;
    while expire(cache).await? {}
    while evict(cache).await? {}
    merge_charges(cache).await?;
    measure(cache).await?;
    let reading = started.elapsed();
    loop {
        let due = sqlx::query_scalar!(
            "SELECT id FROM cache.files WHERE state = 'removed' AND held_until <= now() LIMIT $1",
            BATCH,
        );
        let due = due.fetch_all(&cache.pool).await?;
        if due.is_empty() || file::delete(cache, &due).await? == 0 {
            break;
        }
    }
    loop {
        let unused = sqlx::query_scalar!(
            "SELECT id FROM cache.blobs WHERE NOT EXISTS (SELECT FROM cache.parts WHERE blob = blobs.id) LIMIT $1",
            BATCH,
        );
        if blob::drop_unused(cache, &unused.fetch_all(&cache.pool).await?).await? == 0 {
            return Ok(reading);
        }
    }
}

/// Removes files that nobody has used for too long, and abandoned uploads. Says whether any.
async fn expire(cache: &Cache) -> sqlx::Result<bool> {
    let removed = sqlx::query!(
        r#"WITH due AS MATERIALIZED (
               SELECT id, state FROM cache.files
               WHERE (state = 'stored' AND used_at < now() - make_interval(secs => $1))
                  OR (state = 'uploading' AND held_until < now())
               LIMIT $2 FOR NO KEY UPDATE SKIP LOCKED
           )
           UPDATE cache.files SET state = 'removed' FROM due WHERE files.id = due.id
           RETURNING attachment IS NOT NULL AS "is_attachment!", due.state = 'stored' AS "was_stored!""#,
        cache.config.cache.retention.as_secs_f64(),
        BATCH,
    )
    .fetch_all(&cache.pool)
    .await?;
    for file in &removed {
        count(cache, file.is_attachment, if file.was_stored { "unused" } else { "abandoned" });
    }
    Ok(!removed.is_empty())
}

/// Removes the least recently used files while too much is stored. Says whether any.
///
/// Artifacts go first: they can be built again, and a build farm must not push out people's files.
async fn evict(cache: &Cache) -> sqlx::Result<bool> {
    let mut transaction = cache.pool.begin().await?;
    // Two replicas that saw the same excess would each remove that much.
    file::take_turn(&mut transaction, EVICTION_LOCK, "").await?;
    let stored = stored_bytes(&mut transaction).await?;
    cache.metrics.stored_bytes.set(stored);
    let excess = stored - cache.config.cache.max_size.0.cast_signed();
    if excess <= 0 {
        return transaction.rollback().await.map(|()| false);
    }
    // A file frees its size at most, so this never takes one too many.
    let removed = sqlx::query_scalar!(
        r#"WITH oldest AS (
               SELECT id, sum(bytes) OVER (ORDER BY attachment IS NOT NULL, used_at, id) - bytes AS ahead
               FROM cache.files, LATERAL (SELECT size + coalesce(octet_length(metadata), 0) AS bytes) AS whole
               WHERE state = 'stored' OR (state = 'uploading' AND attachment IS NOT NULL)
               ORDER BY attachment IS NOT NULL, used_at, id LIMIT $2
           )
           UPDATE cache.files SET state = 'removed',
               held_until = CASE WHEN state = 'stored' THEN held_until ELSE now() END
           WHERE state <> 'removed' AND id IN (SELECT id FROM oldest WHERE ahead < $1::bigint)
           RETURNING attachment IS NOT NULL AS "is_attachment!""#,
        excess,
        BATCH,
    )
    .fetch_all(&mut *transaction)
    .await?;
    transaction.commit().await?;
    removed.iter().for_each(|&is_attachment| count(cache, is_attachment, "evicted"));
    Ok(!removed.is_empty())
}

/// An artifact counts only once it is whole, so that an upload that fails pushes nothing out. An
/// unfinished attachment counts, since it may stay for a day.
async fn stored_bytes(transaction: &mut PgConnection) -> sqlx::Result<i64> {
    sqlx::query_scalar!(
        r#"SELECT coalesce(sum(size), 0)
               + (SELECT coalesce(sum(octet_length(metadata)), 0) FROM cache.files WHERE state = 'stored') AS "bytes!"
           FROM cache.blobs WHERE EXISTS (
               SELECT FROM cache.parts JOIN cache.files ON files.id = file
               WHERE blob = blobs.id
                 AND (state = 'stored' OR (state = 'uploading' AND attachment IS NOT NULL)))"#
    )
    .fetch_one(transaction)
    .await
}

async fn merge_charges(cache: &Cache) -> sqlx::Result<()> {
    sqlx::query!(
        "WITH merged AS (
             DELETE FROM cache.charges WHERE id IN (
                 SELECT id FROM cache.charges
                 WHERE key IN (SELECT key FROM cache.charges GROUP BY key HAVING count(*) > 1)
                 FOR UPDATE SKIP LOCKED)
             RETURNING key, bytes
         )
         INSERT INTO cache.charges (key, bytes) SELECT key, sum(bytes) FROM merged GROUP BY key"
    )
    .execute(&cache.pool)
    .await
    .map(drop)
}

async fn measure(cache: &Cache) -> sqlx::Result<()> {
    let kinds = sqlx::query!(
        r#"SELECT attachment IS NOT NULL AS "is_attachment!", count(*) AS "files!",
                  sum(size)::bigint AS "bytes!", extract(epoch FROM now() - min(used_at))::bigint AS "unused!"
           FROM cache.files WHERE state = 'stored' GROUP BY 1"#
    )
    .fetch_all(&cache.pool)
    .await?;
    for kind in Kind::ALL {
        let row = kinds.iter().find(|row| Kind::of(row.is_attachment) == kind);
        let (files, bytes, unused) =
            row.map_or((0, 0, 0), |row| (row.files, row.bytes, row.unused));
        let (metrics, label) = (&cache.metrics, &[kind.name()]);
        metrics.files.with_label_values(label).set(files);
        metrics.file_bytes.with_label_values(label).set(bytes);
        metrics.longest_unused.with_label_values(label).set(unused);
        if kind == Kind::Attachment {
            cache.collector.attachment_bytes.store(bytes.unsigned_abs(), Ordering::Relaxed);
        }
    }
    Ok(())
}

fn count(cache: &Cache, is_attachment: bool, reason: &str) {
    cache.metrics.removed.with_label_values(&[Kind::of(is_attachment).name(), reason]).inc();
}
