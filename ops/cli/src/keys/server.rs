//! The server whose keys change: its secrets as they are now, its database, and the turn to act.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    time::{Duration, Instant},
};

use anyhow::anyhow;
use qpc_rpc::Service;
use qpc_runtime::{
    Config, Fatal, Fault,
    config::Secret,
    database::{StoredKey, connect_by, in_time, schema_name, service_url},
};
use sqlx::{AssertSqlSafe, Connection, PgConnection, Row};

use super::{Options, outcome::progress, vault::Vault};
use crate::{
    args::Target,
    journal,
    part::Part,
    site::{Kind, Site},
};

pub(super) const POLL: Duration = Duration::from_millis(50);
pub(super) const QUERY_TIMEOUT: Duration = Duration::from_secs(30);

/// An advisory lock, held for the length of a change to any key.
const KEYS_LOCK: i64 = 0x7170_635f_6b65_7973;

pub(super) struct Server {
    pub(super) site: Site,
    pub(super) options: Options,
    /// Whether a file has changed since the replicas were last waited for.
    pub(super) has_written: bool,
    /// What goes into the audit log, until it has.
    action: Option<&'static str>,
    /// The connection whose open transaction holds [`KEYS_LOCK`]. So it works through a pooler, and
    /// ends with this process.
    turn: Option<PgConnection>,
    connections: BTreeMap<Part, PgConnection>,
    /// Each as `schema.table`. A service that has never run has none.
    tables: Vec<String>,
}

impl Server {
    pub(super) async fn read(target: &Target) -> Result<Self, Fatal> {
        Self::open(target, None, Options::default()).await
    }

    /// Waits for any other such command to end, unless this is a dry run.
    pub(super) async fn change(
        target: &Target,
        action: &'static str,
        options: Options,
    ) -> Result<Self, Fatal> {
        if (options.restart || options.overwrite) && target.release.is_none() {
            return Err(Fatal::Config(
                "--restart and --overwrite are for --release; leave them out".into(),
            ));
        }
        Self::open(target, Some(action).filter(|_| !options.dry_run), options).await
    }

    async fn open(
        target: &Target,
        action: Option<&'static str>,
        options: Options,
    ) -> Result<Self, Fatal> {
        let mut site = Site::open(target).await?;
        site.config = Vault(&site).config().await?;
        let mut first = site.database(qpc_auth::SCHEMA).await?;
        let query = "SELECT schemaname || '.' || tablename FROM pg_tables WHERE tablename IN ('keyring', 'key_holders')";
        let rows = sqlx::raw_sql(query).fetch_all(&mut first).await.map_err(Fault::from)?;
        let tables = rows.iter().filter_map(|row| row.try_get(0).ok()).collect();
        let mut turn = None;
        if action.is_some() {
            take_turn(turn.insert(first), options.timeout).await?;
            site.config = Vault(&site).config().await?;
        }
        let connections = BTreeMap::new();
        Ok(Self { site, options, has_written: false, action, turn, connections, tables })
    }

    pub(super) fn config(&self) -> &Config {
        &self.site.config
    }

    pub(super) fn vault(&self) -> Vault<'_> {
        Vault(&self.site)
    }

    pub(super) fn has_table(&self, service: Service, table: &str) -> bool {
        self.tables.contains(&format!("{}.{table}", schema_name(service)))
    }

    /// The services that have run on this database.
    pub(super) fn services(&self) -> Vec<Service> {
        Vec::from_iter(
            Service::BEHIND_GATEWAY.into_iter().filter(|&it| self.has_table(it, "key_holders")),
        )
    }

    /// Those among them whose password derives from the owner's and the database key.
    pub(super) fn derived_roles(&self) -> Vec<Service> {
        let mut services = self.services();
        services.retain(|&service| self.config().own_database_url(service).is_none());
        services
    }

    /// A connection that reaches the tables of `service`, for transactions only.
    pub(super) async fn database(&mut self, service: Service) -> Result<&mut PgConnection, Fatal> {
        let has_own = self.config().own_database_url(service).is_some();
        self.log_in(if has_own { Part::Role(service) } else { Part::Database }).await
    }

    /// As the owner, or as a service's role.
    pub(super) async fn log_in(&mut self, part: Part) -> Result<&mut PgConnection, Fatal> {
        let place = match self.connections.entry(part) {
            Entry::Occupied(open) => return Ok(open.into_mut()),
            Entry::Vacant(place) => place,
        };
        let config = &self.site.config;
        Ok(place.insert(match (&self.site.kind, part) {
            (Kind::Release(release), _) => release.log_in(part).await?,
            (_, Part::Role(service)) => connect_by(config, &service_url(config, service)?).await?,
            _ => connect_by(config, owner_url(config)?).await?,
        }))
    }

    pub(super) async fn stored_keys(&mut self, service: Service) -> Result<Vec<StoredKey>, Fatal> {
        if !self.has_table(service, "keyring") {
            return Ok(Vec::new());
        }
        let database = self.database(service).await?;
        let read = async {
            let mut transaction = database.begin().await?;
            let rows = StoredKey::all(&mut *transaction, service).await?;
            transaction.commit().await.map(|()| rows)
        };
        Ok(in_time(QUERY_TIMEOUT, read).await.map_err(Fault::from)?)
    }

    /// When the database was set up, in seconds since 1970. A key that was never rotated is as old.
    pub(super) async fn set_up_at(&mut self) -> Result<i64, Fatal> {
        let query =
            "SELECT floor(extract(epoch FROM min(installed_on)))::bigint FROM auth.migrations";
        let row = sqlx::raw_sql(query).fetch_one(self.database(Service::Auth).await?).await;
        Ok(row.and_then(|row| row.try_get(0)).map_err(Fault::from)?)
    }

    /// Sets one file of a part, or removes it.
    pub(super) async fn write(
        &mut self,
        part: Part,
        file: &'static str,
        content: Option<&str>,
    ) -> Result<(), Fatal> {
        self.before_writing().await?;
        self.vault().write(part, file, content).await
    }

    /// Replaces a secret setting with all its versions.
    pub(super) async fn write_secret(&mut self, part: Part, secret: &Secret) -> Result<(), Fatal> {
        self.before_writing().await?;
        self.vault().write_secret(part, secret).await?;
        self.site.config = self.vault().config().await?;
        Ok(())
    }

    /// Enters this command in the audit log, once.
    pub(super) async fn record(&mut self) {
        if let Some(action) = self.action.take() {
            journal::record(&self.site, action, self.options.kind.name()).await;
        }
    }

    /// A restart of PostgreSQL frees the lock, and another command may have taken it since.
    async fn before_writing(&mut self) -> Result<(), Fatal> {
        let turn = self.turn.as_mut().ok_or_else(|| anyhow!("a dry run writes nothing"))?;
        in_time(QUERY_TIMEOUT, sqlx::raw_sql("SELECT").execute(turn)).await.map_err(Fault::from)?;
        self.has_written = true;
        Ok(())
    }
}

fn owner_url(config: &Config) -> Result<&Secret, Fatal> {
    config.database.url.as_ref().ok_or_else(|| {
        Fatal::Config("a service has no `database_url` here; give each one's, or the owner's as QPC_DATABASE_URL_FILE".into())
    })
}

async fn take_turn(connection: &mut PgConnection, patience: Duration) -> Result<(), Fatal> {
    let begin = "BEGIN; SET LOCAL idle_in_transaction_session_timeout = 0";
    sqlx::raw_sql(begin).execute(&mut *connection).await.map_err(Fault::from)?;
    let (give_up, mut said) = (Instant::now() + patience, false);
    loop {
        let lock = AssertSqlSafe(format!("SELECT pg_try_advisory_xact_lock({KEYS_LOCK})"));
        let row = sqlx::raw_sql(lock).fetch_one(&mut *connection).await;
        if row.and_then(|row| row.try_get::<bool, _>(0)).map_err(Fault::from)? {
            return Ok(());
        } else if Instant::now() > give_up {
            return Err(anyhow!(
                "another `qpc-ops keys` is still at work; let it end, and run this again"
            )
            .into());
        } else if !std::mem::replace(&mut said, true) {
            progress("waiting for another `qpc-ops keys` to end");
        }
        tokio::time::sleep(4 * POLL).await;
    }
}
