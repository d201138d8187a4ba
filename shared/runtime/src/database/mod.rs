//! PostgreSQL: a schema and a role for each service.
//!
//! Queries name their schema and rely on no state of their connection.

mod connect;
mod keyring;
mod migrate;
mod pool;

pub use connect::service_url;
pub use keyring::Keyring;
pub use migrate::{Schema, migrate};
pub(crate) use pool::PoolMetrics;
pub use pool::{in_time, reserve};
