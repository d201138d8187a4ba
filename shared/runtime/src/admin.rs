//! Serves `/metrics`, `/healthz` and `/readyz`.

use axum::{
    Router,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::get,
};
use tokio::net::TcpListener;

use crate::{Config, Fatal, Metrics, health::Health, listen};

/// For a process that is none of the services. It is ready for as long as the future runs.
pub fn serve_metrics(
    config: &Config,
) -> Result<(Metrics, impl Future<Output = ()> + use<>), Fatal> {
    let (listener, metrics) =
        (listen::tcp(config.metrics.listen, "metrics.listen")?, Metrics::new());
    Ok((metrics.clone(), serve(listener, metrics, Health::new(&[]))))
}

pub(crate) async fn serve(listener: TcpListener, metrics: Metrics, health: Health) {
    let scrape = async move || match metrics.scrape().await {
        Ok(text) => Ok(([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text)),
        Err(error) => Err((StatusCode::INTERNAL_SERVER_ERROR, error.to_string())),
    };
    let ready = async move || match health.problems() {
        problems if problems.is_empty() => (StatusCode::OK, "ready\n".to_owned()),
        problems => (
            StatusCode::SERVICE_UNAVAILABLE,
            problems.into_values().map(|line| line + "\n").collect(),
        ),
    };
    let routes = Router::new()
        .route("/metrics", get(scrape))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(ready));
    if let Err(error) = axum::serve(listener, routes).await {
        tracing::error!(%error, "the metrics port stopped serving");
    }
}
