//! Carries frames between clients and their sessions.

mod intake;
mod messages;
mod multiplex;
pub(crate) mod quic;
mod reset;
pub(crate) mod tcp;
mod websocket;

use std::time::{Duration, Instant};

use crate::{Gateway, metrics::TransportMetrics};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// `None` if the handshake fails or takes too long, or the gateway stops first.
async fn handshake<T, E>(
    gateway: &Gateway,
    metrics: &TransportMetrics,
    handshake: impl Future<Output = Result<T, E>>,
) -> Option<T> {
    let started = Instant::now();
    let timeout = HANDSHAKE_TIMEOUT.min(gateway.config.gateway.idle_timeout);
    let outcome =
        gateway.stop.run_until_cancelled(tokio::time::timeout(timeout, handshake)).await?;
    let connection = outcome.ok().and_then(Result::ok);
    match connection {
        Some(_) => metrics.handshake_seconds.observe(started.elapsed().as_secs_f64()),
        None => metrics.failed_handshakes.inc(),
    }
    connection
}
