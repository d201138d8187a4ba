//! gRPC between services: mutual TLS, a caller list per method, deadlines, metrics and traces.

mod client;
mod relay;
mod revocable;
mod server;
mod tls;

pub use client::{Channel, Replicas};
pub use relay::Relay;
pub(crate) use server::{ServerMetrics, serve};
pub(crate) use tls::InternalTls;

/// The limit for one gRPC message. Give it to the `max_decoding_message_size` of every generated
/// client and server; the gateway has already applied the configured limits.
pub const MESSAGE_BYTES: usize = qpc_wire::limits::FRAME_BYTES;

const WINDOW_BYTES: u32 = 4 << 20;
const KEEP_ALIVE: std::time::Duration = std::time::Duration::from_secs(3);

pub type Answer<T> = Result<tonic::Response<T>, tonic::Status>;

/// Lets a handler use `?` on every error that becomes a [`Fault`](crate::Fault).
pub async fn answer<T>(work: impl Future<Output = Result<T, crate::Fault>>) -> Answer<T> {
    Ok(tonic::Response::new(work.await?))
}
