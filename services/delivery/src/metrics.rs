//! What delivery reports.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use prometheus::{Histogram, IntCounter};
use qpc_runtime::{
    Metrics,
    database::{PgPool, in_time},
};
use tokio::sync::Mutex;

use crate::cursor;

const COUNT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(crate) struct DeliveryMetrics {
    pub(crate) enqueued: IntCounter,
    pub(crate) copied: IntCounter,
    pub(crate) fetches: IntCounter,
    pub(crate) expired: IntCounter,
    pub(crate) contended: IntCounter,
    pub(crate) batch_size: Histogram,
    pub(crate) batch_seconds: Histogram,
}

impl DeliveryMetrics {
    pub(crate) fn new(metrics: &Metrics, pool: PgPool) -> Self {
        let depth = metrics.gauge(
            "qpc_delivery_queue_depth",
            "Stored entries that some reader has yet to read, over all replicas.",
        );
        let next_count = Arc::new(Mutex::new(Instant::now()));
        metrics.before_scrape(move || {
            let (pool, depth, next_count) = (pool.clone(), depth.clone(), next_count.clone());
            // Counting reads every cursor, so it gets at most a twentieth of one connection's time.
            // It runs on when a scrape gives up, and the next scrape has the result.
            let count = tokio::spawn(async move {
                let started = Instant::now();
                if let Ok(mut next_count) = next_count.try_lock()
                    && started >= *next_count
                    && let Ok(count) = in_time(COUNT_TIMEOUT, cursor::unread_entries(&pool)).await
                {
                    depth.set(count);
                    *next_count = started + 20 * started.elapsed();
                }
            });
            async { drop(count.await) }
        });
        Self {
            enqueued: metrics.counter("qpc_enqueue_total", "Messages and commits stored."),
            copied: metrics.counter(
                "qpc_delivery_copied_total",
                "Entries stored for channels whose hub is another domain.",
            ),
            fetches: metrics.counter("qpc_fetch_total", "Reads of a log by cursor."),
            expired: metrics.counter("qpc_delivery_expired_total", "Entries removed by retention."),
            contended: metrics.counter(
                "qpc_delivery_contended_total",
                "Times an append found its log locked, and tried again.",
            ),
            batch_size: metrics.histogram(
                "qpc_delivery_batch_size",
                "Appends that shared a transaction.",
                &[1.0, 2.0, 4.0, 16.0, 64.0, 256.0, 1024.0],
            ),
            batch_seconds: metrics
                .timer("qpc_delivery_batch_seconds", "Time to make a batch of appends durable."),
        }
    }
}
