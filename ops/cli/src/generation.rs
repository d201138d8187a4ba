//! The step that follows every restore: it starts a new generation, which clients and peers see.

use std::time::UNIX_EPOCH;

use qpc_runtime::{Fatal, Fault};
use sqlx::PgConnection;

/// `owner` is a connection of the database's owner, and every schema is up to date. It is one
/// transaction, and gives the new generation.
pub(crate) async fn raise(owner: &mut PgConnection) -> Result<u64, Fatal> {
    sqlx::raw_sql("UPDATE auth.single_use_packages SET body = NULL")
        .execute(owner)
        .await
        .map_err(Fault::from)?;
    Ok(UNIX_EPOCH.elapsed().unwrap_or_default().as_secs())
}
