//! PostgreSQL: a schema and a role for each service.
//!
//! Queries name their schema and rely on no state of their connection, so a pooler may hand each
//! transaction to another one.

mod connect;
mod holders;
mod kept;
mod keyring;
mod migrate;
mod operator;
mod password;
mod pool;
mod pooler;
mod primary;
mod probe;
mod statement;

pub use connect::service_url;
pub use holders::{HOLDER_LIFETIME, HOLDER_PERIOD, Holder};
pub use keyring::{KEYRINGS, Keyring, StoredKey, opens_keyring};
pub use migrate::{Schema, migrate, schema_name};
pub use operator::{connect_as_operator, connect_by};
pub use password::{Login, with_password};
pub use pool::{PgPool, in_time, reserve, reserve_for_writer};
pub(crate) use probe::PoolMetrics;
