//! Creates schemas and roles, and applies migrations, as the database's owner.

use std::time::{Duration, Instant};

use anyhow::{Context as _, anyhow};
use qpc_rpc::Service;
use sqlx::{
    AssertSqlSafe, Connection, PgConnection, Row, migrate::Migrator, postgres::PgConnectOptions,
};

use super::{connect, holders};
use crate::{Config, Fatal, Fault, error::state};

/// Held for the length of a migration, so that replicas may start together.
const MIGRATION_LOCK: i64 = 0x7170_635f_6d69_6772;

/// A service's tables.
#[derive(Clone, Copy)]
pub struct Schema {
    pub service: Service,
    pub migrations: fn() -> Migrator,
}

pub fn schema_name(service: Service) -> String {
    service.name().replace('-', "_")
}

/// Brings `schema` up to date in one transaction. The service's role may use its rows, and no
/// more: it can change no table and see no other schema.
pub async fn migrate(config: &Config, schema: Schema) -> Result<(), Fatal> {
    let name = schema_name(schema.service);
    let owner = connect::accepted_options(config, connect::owner(config)?, "migrate").await?;
    let url = connect::role_url(config, schema.service)?;
    let options = connect::options(&url, "migrate")?;
    let role = options.get_username();
    let mut connection = connect::connect(config, &owner).await?;

    let apply = async {
        let mut transaction = connection.begin().await?;
        take_turn(&mut transaction).await?;
        // A pooled connection may remember that there is no such schema, even after waiting for
        // whoever made it. Locking a table makes it take in the news, and an advisory lock does not.
        let restoring = sqlx::query("SELECT FROM pg_namespace WHERE nspname = 'qpc_restoring'");
        let is_whole = restoring.fetch_optional(&mut *transaction).await?.is_none();
        anyhow::ensure!(is_whole, "a restore has not finished; wait for it, or run it again");
        run(&mut transaction, "CREATE SCHEMA IF NOT EXISTS %I", &[&name]).await?;
        let mut migrator = (schema.migrations)();
        // During a roll-out, replicas of the older release start on the newer schema.
        migrator
            .set_locking(false)
            .set_ignore_missing(true)
            .dangerous_set_table_name(format!("{name}.migrations"));
        migrator.run_direct(None, &mut *transaction, false).await?;
        run(&mut transaction, holders::CREATE, &[&name]).await?;
        if role != owner.get_username() {
            ensure_role(&mut transaction, role, &connect::password(&url)).await?;
            for statement in [
                "GRANT USAGE ON SCHEMA %I TO %I",
                "GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA %I TO %I",
                "REVOKE INSERT, UPDATE, DELETE ON %I.migrations FROM %I",
            ] {
                run(&mut transaction, statement, &[&name, role]).await?;
            }
        }
        anyhow::Ok(transaction.commit().await?)
    };
    apply.await.with_context(|| format!("cannot migrate the schema {name}; its URL must name the database's owner, with the right to create roles"))?;
    Ok(connection.close().await.map_err(Fault::from)?)
}

/// Like [`connect_if_applied`], but with `database.await_migration` it gives a migration time.
pub(super) async fn connect_when_applied(
    config: &Config,
    options: &PgConnectOptions,
    schema: Schema,
) -> Result<PgConnection, Fatal> {
    let (give_up, mut said) = (Instant::now() + config.database.startup_timeout, false);
    loop {
        match connect_if_applied(config, options, schema).await {
            Err(error) if config.database.await_migration && Instant::now() < give_up => {
                if !std::mem::replace(&mut said, true) {
                    tracing::info!(service = schema.service.name(), %error, "waiting for the migration");
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            outcome => return outcome,
        }
    }
}

/// Fails unless every migration that this release knows has been applied.
pub(super) async fn connect_if_applied(
    config: &Config,
    options: &PgConnectOptions,
    schema: Schema,
) -> Result<PgConnection, Fatal> {
    let mut connection = connect::connect(config, options).await?;
    check_applied(&mut connection, schema).await.map(|()| connection)
}

async fn check_applied(connection: &mut PgConnection, schema: Schema) -> Result<(), Fatal> {
    let name = schema_name(schema.service);
    let query = AssertSqlSafe(format!("SELECT version FROM {name}.migrations WHERE success"));
    let rows = match sqlx::raw_sql(query).fetch_all(connection).await {
        // No such table or schema, or no grant yet.
        Err(error)
            if state(&error).is_some_and(|state| state.starts_with("42") || state == "3F000") =>
        {
            Vec::new()
        }
        rows => rows.map_err(Fault::from)?,
    };
    let applied: sqlx::Result<Vec<i64>> = rows.iter().map(|row| row.try_get(0)).collect();
    let applied = applied.map_err(Fault::from)?;
    if (schema.migrations)().iter().all(|migration| applied.contains(&migration.version)) {
        Ok(())
    } else {
        Err(anyhow!("the schema {name} is missing or out of date; run `qpc-server migrate`").into())
    }
}

async fn ensure_role(
    connection: &mut PgConnection,
    role: &str,
    password: &str,
) -> sqlx::Result<()> {
    if !has_role(connection, role).await? {
        run(connection, "CREATE ROLE %I LOGIN", &[role]).await?;
    }
    if !password.is_empty() {
        set_password(connection, role, password).await?;
    }
    // A replica that hangs in a transaction must not keep its locks from the others.
    run(connection, "ALTER ROLE %I SET idle_in_transaction_session_timeout = '15s'", &[role])
        .await?;
    run(connection, "ALTER ROLE %I SET statement_timeout = '30s'", &[role]).await
}

/// Keeps others from changing schemas and roles until the transaction ends.
pub(super) async fn take_turn(transaction: &mut PgConnection) -> sqlx::Result<()> {
    let lock = sqlx::query("SELECT pg_advisory_xact_lock($1)").bind(MIGRATION_LOCK);
    lock.execute(transaction).await.map(drop)
}

pub(super) async fn has_role(transaction: &mut PgConnection, role: &str) -> sqlx::Result<bool> {
    let query = sqlx::query_scalar("SELECT EXISTS (SELECT FROM pg_roles WHERE rolname = $1)");
    query.bind(role).fetch_one(transaction).await
}

/// PostgreSQL may log the statement, so it gets a verifier and never the password.
pub(super) async fn set_password(
    transaction: &mut PgConnection,
    role: &str,
    password: &str,
) -> sqlx::Result<()> {
    let verifier = postgres_protocol::password::scram_sha_256(password.as_bytes());
    run(transaction, "ALTER ROLE %I PASSWORD %L", &[role, &verifier]).await
}

/// Runs a statement that takes no parameters, with PostgreSQL itself quoting the `values`.
async fn run(connection: &mut PgConnection, template: &str, values: &[&str]) -> sqlx::Result<()> {
    let statement: String = sqlx::query_scalar("SELECT format($1, VARIADIC $2::text[])")
        .bind(template)
        .bind(values)
        .fetch_one(&mut *connection)
        .await?;
    sqlx::query(AssertSqlSafe(statement)).execute(connection).await.map(drop)
}
