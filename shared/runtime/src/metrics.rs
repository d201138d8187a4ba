//! A process's Prometheus registry. No label may hold a user, a device or a channel.

use std::{
    future::Future,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::future::{BoxFuture, join_all};
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts,
    Registry, TextEncoder, core::Collector,
};

use crate::lock;

const SECONDS: &[f64] =
    &[0.0005, 0.001, 0.0025, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

/// A scrape must answer even while the database does not.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(2);

type Refresh = Box<dyn Fn() -> BoxFuture<'static, ()> + Send>;

/// Makes metrics and registers them. Each service keeps its own in a struct that it passes around.
#[derive(Clone)]
pub struct Metrics {
    registry: Registry,
    refreshes: Arc<Mutex<Vec<Refresh>>>,
    rate_limit_hits: IntCounterVec,
}

impl Metrics {
    pub(crate) fn new() -> Self {
        let registry = Registry::new();
        #[cfg(target_os = "linux")]
        registry
            .register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))
            .expect("the registry is empty");
        let hits = Opts::new(
            "qpc_rate_limit_hit_total",
            "Calls and connections held back by a rate limit.",
        );
        let rate_limit_hits = register(&registry, IntCounterVec::new(hits, &["limit"]));
        Self { registry, refreshes: Arc::default(), rate_limit_hits }
    }

    pub fn counter(&self, name: &str, help: &str) -> IntCounter {
        register(&self.registry, IntCounter::new(name, help))
    }

    pub fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        register(&self.registry, IntCounterVec::new(Opts::new(name, help), labels))
    }

    pub fn gauge(&self, name: &str, help: &str) -> IntGauge {
        register(&self.registry, IntGauge::new(name, help))
    }

    pub fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> IntGaugeVec {
        register(&self.registry, IntGaugeVec::new(Opts::new(name, help), labels))
    }

    /// A histogram of durations in seconds.
    pub fn timer(&self, name: &str, help: &str) -> Histogram {
        self.histogram(name, help, SECONDS)
    }

    pub fn timers(&self, name: &str, help: &str, labels: &[&str]) -> HistogramVec {
        register(
            &self.registry,
            HistogramVec::new(HistogramOpts::new(name, help).buckets(SECONDS.into()), labels),
        )
    }

    pub fn histogram(&self, name: &str, help: &str, buckets: &[f64]) -> Histogram {
        register(
            &self.registry,
            Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets.into())),
        )
    }

    /// The series of `qpc_rate_limit_hit_total` for one limit. Several services have limits.
    pub fn rate_limit_hits(&self, limit: &'static str) -> IntCounter {
        self.rate_limit_hits.with_label_values(&[limit])
    }

    /// Runs `refresh` before each scrape, for gauges that cost something to compute.
    pub fn before_scrape<F: Future<Output = ()> + Send + 'static>(
        &self,
        refresh: impl Fn() -> F + Send + 'static,
    ) {
        lock(&self.refreshes).push(Box::new(move || Box::pin(refresh())));
    }

    pub(crate) async fn scrape(&self) -> prometheus::Result<String> {
        let refreshes: Vec<_> = lock(&self.refreshes).iter().map(|refresh| refresh()).collect();
        if tokio::time::timeout(REFRESH_TIMEOUT, join_all(refreshes)).await.is_err() {
            tracing::warn!("some gauges keep their last value: computing them took too long");
        }
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}

fn register<C: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<C>,
) -> C {
    let metric = metric.expect("a metric's name and labels are valid");
    registry.register(Box::new(metric.clone())).expect("a metric is made once per process");
    metric
}
