//! What key-transparency reports.
//!
//! An idle log does not grow. It has stalled when it does not grow while records wait or epochs fail.

use prometheus::{Histogram, IntCounter, IntCounterVec, IntGauge};
use qpc_runtime::{Context, database::PgPool};

use crate::{cosignature, log};

pub(crate) struct DirectoryMetrics {
    pub(crate) epochs: IntCounter,
    pub(crate) failures: IntCounter,
    pub(crate) waiting: IntGauge,
    pub(crate) batch_size: Histogram,
    pub(crate) publish_seconds: Histogram,
    pub(crate) witness_failures: IntCounterVec,
}

impl DirectoryMetrics {
    pub(crate) fn new(context: &Context, pool: PgPool) -> Self {
        let metrics = &context.metrics;
        report_witnesses(context, pool.clone());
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
            witness_failures: metrics.counters(
                "qpc_directory_witness_failures_total",
                "Checkpoints that a witness did not cosign, by whether it refused or was unavailable.",
                &["witness", "cause"],
            ),
        }
    }
}

fn report_witnesses(context: &Context, pool: PgPool) {
    let gauges = |name, help| context.metrics.gauges(name, help, &["witness"]);
    let sizes =
        gauges("qpc_directory_cosigned_size", "The largest log that each witness has cosigned.");
    let times = gauges(
        "qpc_directory_cosigned_timestamp_seconds",
        "When each witness last cosigned, as Unix time.",
    );
    for witness in &context.config.key_transparency.witnesses {
        let (pool, key, name) = (pool.clone(), [witness.key.to_string()], [witness.key.name()]);
        let (size, time) = (sizes.with_label_values(&name), times.with_label_values(&name));
        context.metrics.before_scrape(move || {
            let (pool, key, size, time) = (pool.clone(), key.clone(), size.clone(), time.clone());
            async move {
                for last in cosignature::read(&pool, &key).await.unwrap_or_default() {
                    size.set(last.size);
                    time.set(last.signed_at);
                }
            }
        });
    }
}
