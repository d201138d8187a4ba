//! A connection for an operator's tool.

use sqlx::PgConnection;

use super::{Schema, connect, migrate, service_url};
use crate::{Config, Fatal, config::Secret};

/// Connects as the service's role if its URL is set, and otherwise as the database's owner. The
/// connection may lead to a pooler, so it is for transactions only.
pub async fn connect_as_operator(config: &Config, schema: Schema) -> Result<PgConnection, Fatal> {
    let url = match config.own_database_url(schema.service) {
        Some(_) => service_url(config, schema.service)?,
        None => connect::owner(config)?.clone(),
    };
    let options = connect::accepted_options(config, &url, "ops").await?;
    migrate::connect_if_applied(config, &options, schema).await
}

/// The same by any URL, whatever the state of the schemas.
pub async fn connect_by(config: &Config, url: &Secret) -> Result<PgConnection, Fatal> {
    connect::connect(config, &connect::accepted_options(config, url, "ops").await?).await
}
