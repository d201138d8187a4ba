//! What key-transparency reports.
//!
//! An idle log does not grow. It has stalled when it does not grow while records wait or epochs fail.

use prometheus::{Histogram, IntCounter, IntGauge};
use qpc_runtime::{Metrics, database::PgPool};

use crate::log;

pub(crate) struct DirectoryMetrics {
    pub(crate) epochs: IntCounter,
    pub(crate) failures: IntCounter,
    pub(crate) waiting: IntGauge,
    pub(crate) batch_size: Histogram,
    pub(crate) publish_seconds: Histogram,
}

impl DirectoryMetrics {
    pub(crate) fn new(metrics: &Metrics, pool: PgPool) -> Self {
        let size =
            metrics.gauge("qpc_directory_log_size", "Epochs in the key log, over all replicas.");
        let grown = metrics.gauge(
            "qpc_directory_checkpoint_timestamp_seconds",
            "When the key log's latest checkpoint was signed, as Unix time.",
        );
        metrics.before_scrape(move || {
            let (pool, size, grown) = (pool.clone(), size.clone(), grown.clone());
            async move {
                if let Ok(Some((epoch, at))) = log::latest(&pool).await {
                    size.set(epoch);
                    grown.set(at);
                }
            }
        });
        Self {
            epochs: metrics.counter("qpc_directory_epochs_total", "Epochs committed."),
            failures: metrics.counter(
                "qpc_directory_publish_failures_total",
                "Batches of account records that could not be committed.",
            ),
            waiting: metrics.gauge(
                "qpc_directory_waiting_records",
                "Account records that are queued or being committed.",
            ),
            batch_size: metrics.histogram(
                "qpc_directory_batch_size",
                "Account records that shared an epoch.",
                &[1.0, 2.0, 4.0, 16.0, 64.0, 256.0],
            ),
            publish_seconds: metrics.timer(
                "qpc_directory_publish_seconds",
                "Time to commit a batch of account records, with the wait for other replicas.",
            ),
        }
    }
}
