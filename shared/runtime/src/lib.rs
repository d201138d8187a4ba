//! What every service needs, written once: configuration, gRPC with mutual TLS, PostgreSQL,
//! secrets at rest, telemetry, health and shutdown.
//!
//! A service is one function, `async fn run(Context) -> Result<(), Fatal>`. A [`Process`] runs one
//! service or several.

mod admin;
mod command;
pub mod config;
mod context;
pub mod database;
mod error;
pub mod grpc;
mod health;
pub mod http;
pub mod keys;
pub mod listen;
mod lock;
mod metrics;
mod process;
mod rate;
mod source;
pub mod telemetry;

pub use admin::serve_metrics;
pub use command::{conclude, print, raise_file_limit, write_manual};
pub use config::Config;
pub use context::Context;
pub use error::{Fatal, Fault};
pub use lock::lock;
pub use metrics::Metrics;
pub use process::{Process, Runner, termination};
pub use rate::quota;
pub use source::Source;
