//! What the cache reports.

use prometheus::{Histogram, IntCounter, IntCounterVec, IntGauge, IntGaugeVec};
use qpc_runtime::{Config, Metrics};

use crate::file::Kind;

const HOUR: f64 = 3600.0;

pub(crate) struct CacheMetrics {
    pub(crate) requests: IntCounterVec,
    pub(crate) transferred: IntCounterVec,
    pub(crate) removed: IntCounterVec,
    pub(crate) stored_bytes: IntGauge,
    pub(crate) files: IntGaugeVec,
    pub(crate) file_bytes: IntGaugeVec,
    pub(crate) longest_unused: IntGaugeVec,
    pub(crate) hit_age: Histogram,
    pub(crate) store_up: IntGauge,
    pub(crate) is_copy: IntGauge,
    pub(crate) store_errors: IntCounterVec,
    pub(crate) audit_dropped: IntCounter,
    pub(crate) key_rate_hits: IntCounter,
    pub(crate) guess_rate_hits: IntCounter,
    pub(crate) transfer_hits: IntCounter,
    pub(crate) quota_hits: IntCounter,
    lookups: IntCounterVec,
}

impl CacheMetrics {
    pub(crate) fn new(metrics: &Metrics, config: &Config) -> Self {
        let gauges = |name, help| metrics.gauges(name, help, &["kind"]);
        let this = Self {
            requests: metrics.counters(
                "qpc_cache_requests_total",
                "HTTP requests answered.",
                &["action", "status"],
            ),
            lookups: metrics.counters(
                "qpc_cache_lookups_total",
                "Requests for a file, by whether it was there.",
                &["kind", "outcome"],
            ),
            transferred: metrics.counters(
                "qpc_cache_transferred_bytes_total",
                "Bytes of files taken in and given out.",
                &["kind", "direction"],
            ),
            removed: metrics.counters(
                "qpc_cache_removed_total",
                "Files that the cache gave up.",
                &["kind", "reason"],
            ),
            stored_bytes: metrics.gauge(
                "qpc_cache_stored_bytes",
                "What counts against `cache.max_size`: equal content once, over all replicas.",
            ),
            files: gauges("qpc_cache_files", "Files stored, over all replicas."),
            file_bytes: gauges("qpc_cache_file_bytes", "Their sizes, added up."),
            longest_unused: gauges(
                "qpc_cache_longest_unused_seconds",
                "The time since the least recently used file was used.",
            ),
            hit_age: metrics.histogram(
                "qpc_cache_hit_age_seconds",
                "The age of an artifact when it is asked for.",
                &[60.0, HOUR, 6.0 * HOUR, 24.0 * HOUR, 168.0 * HOUR, 720.0 * HOUR],
            ),
            store_up: metrics
                .gauge("qpc_cache_store_up", "1 if the folder or bucket answered the last probe."),
            is_copy: metrics.gauge(
                "qpc_cache_database_is_copy",
                "1 while nothing is deleted from the store, until `qpc-ops cache adopt`.",
            ),
            store_errors: metrics.counters(
                "qpc_cache_store_errors_total",
                "Failures of the folder or bucket.",
                &["cause"],
            ),
            audit_dropped: metrics.counter(
                "qpc_cache_audit_dropped_total",
                "Requests left out of the audit log because its queue was full.",
            ),
            key_rate_hits: metrics.rate_limit_hits("cache_key"),
            guess_rate_hits: metrics.rate_limit_hits("cache_unknown_key"),
            transfer_hits: metrics.rate_limit_hits("cache_transfers"),
            quota_hits: metrics
                .counter("qpc_cache_quota_refusals_total", "Uploads refused by a quota."),
        };
        metrics
            .gauge("qpc_cache_max_bytes", "`cache.max_size`.")
            .set(config.cache.max_size.0.cast_signed());
        // A rate needs a series to exist before it first rises.
        for kind in Kind::ALL.map(Kind::name) {
            for outcome in ["hit", "miss"] {
                this.lookups.with_label_values(&[kind, outcome]);
            }
            for reason in ["unused", "evicted"] {
                this.removed.with_label_values(&[kind, reason]);
            }
        }
        for cause in ["full", "unavailable", "damaged"] {
            this.store_errors.with_label_values(&[cause]);
        }
        this
    }

    pub(crate) fn count_lookup(&self, kind: Kind, found: bool) {
        self.lookups.with_label_values(&[kind.name(), if found { "hit" } else { "miss" }]).inc();
    }

    /// `direction` is "in" or "out".
    pub(crate) fn count_bytes(&self, kind: Kind, direction: &str, bytes: usize) {
        self.transferred.with_label_values(&[kind.name(), direction]).inc_by(bytes as u64);
    }
}
