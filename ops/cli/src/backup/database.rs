//! A database, as its owner.
//!
//! A connection may lead to a pooler, so whatever has parameters is inside a transaction, and no
//! lock outlasts one.

use std::{collections::BTreeMap, time::Duration};

use qpc_runtime::{
    Config, Fatal, Fault,
    config::{Secret, Sources},
    database::{Schema, opens_keyring},
};
use sqlx::{
    AssertSqlSafe, ConnectOptions, Connection, PgConnection, Row, postgres::PgConnectOptions,
};
use url::Url;

use crate::site::{Kind, SCHEMAS, Site};

/// A backup's transactions wait for the disk or the bucket, however long that takes.
pub(super) const PATIENT: &str = "SET LOCAL idle_in_transaction_session_timeout = 0; SET LOCAL statement_timeout = 0; SET LOCAL lock_timeout = 0";

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);

/// The first half of this tool's advisory locks.
const LOCKS: i32 = 0x7170_6f01;

#[derive(Clone)]
pub(super) struct Database {
    pub(super) url: Url,
    pub(super) options: PgConnectOptions,
}

/// What only one process does in a database at a time.
#[derive(Clone, Copy)]
pub(super) enum Turn {
    Restore = 1,
    Verify = 2,
}

impl Database {
    pub(super) fn at(url: &Secret) -> Result<Self, Fatal> {
        let url = Url::parse(url.expose().trim())
            .ok()
            .filter(|url| ["postgres", "postgresql"].contains(&url.scheme()));
        url.and_then(Self::new).ok_or_else(|| {
            Fatal::Config("the database's URL is not like postgres://USER:PASSWORD@HOST/DATABASE; percent-encode signs in the password".into())
        })
    }

    /// In a rotation that has not finished, PostgreSQL may know another password than the current one.
    pub(super) async fn of(config: &Config) -> Result<Self, Fatal> {
        let url = config.database.url.as_ref().ok_or_else(no_owner)?;
        for version in url.versions().skip(1) {
            let other = Self::at(&Secret::new(version))?;
            if other.connect().await.is_ok() {
                return Ok(other);
            }
        }
        Self::at(url)
    }

    /// Another database of the same server.
    pub(super) fn beside(&self, name: &str) -> Self {
        let mut url = self.url.clone();
        url.query_pairs_mut().append_pair("dbname", name);
        Self { url, options: self.options.clone().database(name) }
    }

    /// For the audit log and the catalog of a server that does not run yet.
    pub(super) fn site(&self) -> Site {
        let mut config = Config::default();
        config.database.url = Some(Secret::new(self.url.as_str()));
        Site { config, kind: Kind::Configured(Sources::default()) }
    }

    pub(super) async fn connect(&self) -> Result<PgConnection, Fatal> {
        let place = format!("{}:{}", self.options.get_host(), self.options.get_port());
        let cause = match tokio::time::timeout(CONNECT_TIMEOUT, self.options.connect()).await {
            Ok(Ok(connection)) => return Ok(connection),
            Ok(Err(sqlx::Error::Database(error)))
                if !error.code().is_some_and(|state| state.starts_with('5')) =>
            {
                return Err(Fatal::Config(format!(
                    "the database at {place} refused the role {}: {error}; check the owner's URL, and that its database exists",
                    self.options.get_username()
                )));
            }
            Ok(Err(error)) => error.to_string(),
            Err(_) => "no answer".into(),
        };
        Err(Fatal::Unreachable(format!(
            "cannot reach the database at {place}: {cause}; check that PostgreSQL is running and that its URL is right"
        )))
    }

    /// A connection that has the turn until it is dropped, or `None` while another has it.
    pub(super) async fn try_turn(&self, turn: Turn) -> Result<Option<PgConnection>, Fatal> {
        let mut holder = self.connect().await?;
        let take =
            format!("BEGIN; {PATIENT}; SELECT pg_try_advisory_xact_lock({LOCKS}, {})", turn as i32);
        Ok(value::<bool>(&mut holder, &take).await?.then_some(holder))
    }

    fn new(url: Url) -> Option<Self> {
        let options = PgConnectOptions::from_url(&url)
            .ok()?
            .extra_float_digits(None)
            .statement_cache_capacity(0);
        Some(Self {
            url,
            options: options.application_name("qpc-backup").disable_statement_logging(),
        })
    }
}

pub(super) fn no_owner() -> Fatal {
    Fatal::Config(
        "this needs the database's owner; give --data-dir or --config, or set QPC_DATABASE_URL"
            .into(),
    )
}

pub(super) fn schema_name(schema: Schema) -> String {
    schema.service.name().replace('-', "_")
}

/// `sql` holds nothing from outside.
pub(super) async fn execute(connection: &mut PgConnection, sql: &str) -> Result<(), Fatal> {
    Ok(sqlx::raw_sql(AssertSqlSafe(sql))
        .execute(connection)
        .await
        .map(drop)
        .map_err(Fault::from)?)
}

/// The one value of the one row that `sql` gives. `sql` holds nothing from outside.
pub(super) async fn value<T>(connection: &mut PgConnection, sql: &str) -> Result<T, Fatal>
where
    T: for<'a> sqlx::Decode<'a, sqlx::Postgres> + sqlx::Type<sqlx::Postgres>,
{
    let rows = sqlx::raw_sql(AssertSqlSafe(sql)).fetch_all(connection).await;
    let value = rows.and_then(|rows| rows.first().ok_or(sqlx::Error::RowNotFound)?.try_get(0));
    Ok(value.map_err(Fault::from)?)
}

pub(super) async fn major_version(connection: &mut PgConnection) -> Result<u32, Fatal> {
    value(connection, "SELECT current_setting('server_version_num')::int / 10000")
        .await
        .map(i32::unsigned_abs)
}

pub(super) async fn has_table(
    connection: &mut PgConnection,
    schema: Schema,
    table: &str,
) -> Result<bool, Fatal> {
    value(connection, &format!("SELECT to_regclass('{}.{table}') IS NOT NULL", schema_name(schema)))
        .await
}

/// The last migration of each schema that exists.
pub(super) async fn migrations(
    connection: &mut PgConnection,
) -> Result<BTreeMap<String, i64>, Fatal> {
    let mut last = BTreeMap::new();
    for schema in SCHEMAS {
        if has_table(connection, schema, "migrations").await? {
            let name = schema_name(schema);
            let version = value(
                connection,
                &format!("SELECT coalesce(max(version), 0) FROM {name}.migrations"),
            )
            .await?;
            last.insert(name, version);
        }
    }
    Ok(last)
}

/// The rows of each table of the services.
pub(super) async fn count_rows(
    transaction: &mut PgConnection,
) -> Result<BTreeMap<String, i64>, Fatal> {
    let tables = sqlx::query_scalar(
        "SELECT format('%I.%I', schemaname, tablename) FROM pg_tables WHERE schemaname = ANY($1)",
    );
    let tables: Vec<String> = tables
        .bind(SCHEMAS.map(schema_name))
        .fetch_all(&mut *transaction)
        .await
        .map_err(Fault::from)?;
    let mut counts = BTreeMap::new();
    for table in tables {
        let count = value(transaction, &format!("SELECT count(*) FROM {table}")).await?;
        counts.insert(table, count);
    }
    Ok(counts)
}

/// Whether the database key in `keys` opens every key that the services have stored.
pub(super) async fn opens_keyrings(
    connection: &mut PgConnection,
    keys: &Config,
) -> Result<bool, Fatal> {
    for schema in SCHEMAS {
        if has_table(connection, schema, "keyring").await?
            && !opens_keyring(keys, connection, schema.service).await.map_err(Fault::from)?
        {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Brings every schema up to date. Unlike the server's own migration, it lets no service's role in.
pub(super) async fn migrate_privately(owner: &mut PgConnection) -> Result<(), Fatal> {
    let mut transaction = owner.begin().await.map_err(Fault::from)?;
    for schema in SCHEMAS {
        let (name, mut migrator) = (schema_name(schema), (schema.migrations)());
        execute(&mut transaction, &format!("CREATE SCHEMA IF NOT EXISTS {name}")).await?;
        migrator.set_locking(false).dangerous_set_table_name(format!("{name}.migrations"));
        migrator.run_direct(None, &mut *transaction, false).await.map_err(|error| {
            anyhow::anyhow!(
                "cannot migrate the archive's schema {name}: {error}; use the release that wrote it"
            )
        })?;
    }
    Ok(transaction.commit().await.map_err(Fault::from)?)
}
