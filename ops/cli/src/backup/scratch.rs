//! A database that lasts for one verification.

use std::{
    env,
    fs::{self, File},
    net::{Ipv4Addr, TcpListener},
    os::unix::fs::{MetadataExt, PermissionsExt},
    time::Duration,
};

use anyhow::Context as _;
use qpc_dev_folder::Folder;
use qpc_dev_processes::{
    postgres::{self, Postgres},
    supervisor::Supervisor,
};
use qpc_runtime::{Config, Fatal, config::Secret};
use sqlx::PgConnection;
use tempfile::TempDir;

use super::{
    database::{Database, Turn, execute, value},
    progress::say,
    settings::secret_variable,
};
use crate::{output::warn, site::Site};

const SCRATCH_URL: &str = "QPC_BACKUP_SCRATCH_URL";
const PREFIX: &str = "qpc-verify-";

/// Nothing in it need survive a crash.
const SETTINGS: &[&str] = &["fsync=off", "wal_level=minimal", "max_wal_senders=0"];

/// What there is to remove, from the moment that it may exist.
#[derive(Default)]
pub(super) struct Scratch {
    on_server: Option<(Database, String, PgConnection)>,
    private: Option<(Supervisor, Folder, TempDir)>,
}

impl Scratch {
    /// On the server of `QPC_BACKUP_SCRATCH_URL`, or else on the site's if its owner may create a
    /// database, or else on a PostgreSQL of its own.
    pub(super) async fn create(&mut self, site: Option<&Site>) -> Result<Database, Fatal> {
        if let Some(url) = secret_variable(SCRATCH_URL)? {
            return self.create_on(Database::at(&url)?).await;
        }
        if let Some(site) = site
            && let Ok(server) = Database::of(&site.config).await
            && may_create(&server).await.unwrap_or(false)
        {
            return self.create_on(server).await;
        }
        self.create_privately().await.map_err(|error| match error {
            Fatal::Config(cause) => Fatal::Config(format!(
                "verifying needs a scratch database; give the database's owner CREATEDB, or set {SCRATCH_URL} to a role that has it, or else: {cause}"
            )),
            error => error,
        })
    }

    pub(super) async fn remove(self) {
        if let Some((server, name, _turn)) = self.on_server {
            let remove = async { drop_database(&mut server.connect().await?, &name).await };
            if let Err(error) = remove.await {
                warn(&format!(
                    "the scratch database {name} stays until the next verification: {error}"
                ));
            }
        }
        if let Some((mut supervisor, _folder, _temporary)) = self.private {
            supervisor.stop().await;
        }
    }

    /// It always has one name, so each verification removes what a killed one has left.
    async fn create_on(&mut self, server: Database) -> Result<Database, Fatal> {
        let mut said = false;
        let turn = loop {
            if let Some(turn) = server.try_turn(Turn::Verify).await? {
                break turn;
            } else if !std::mem::replace(&mut said, true) {
                say("waiting for another verification to end");
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        };
        let owner = &mut server.connect().await?;
        let id: i64 =
            value(owner, "SELECT oid::bigint FROM pg_database WHERE datname = current_database()")
                .await?;
        let name = format!("qpc_verify_{id}");
        self.on_server = Some((server.clone(), name.clone(), turn));
        drop_database(owner, &name).await?;
        execute(owner, &format!("CREATE DATABASE {name} TEMPLATE template0")).await?;
        execute(owner, &format!("REVOKE ALL ON DATABASE {name} FROM PUBLIC")).await?;
        Ok(server.beside(&name))
    }

    async fn create_privately(&mut self) -> Result<Database, Fatal> {
        remove_leftovers();
        let mut builder = tempfile::Builder::new();
        builder.prefix(PREFIX).permissions(fs::Permissions::from_mode(0o700));
        let temporary = builder.tempdir().context("cannot make a temporary folder; set TMPDIR")?;
        let folder = Folder::lock(temporary.path()).await?;
        let (supervisor, folder, _) =
            self.private.insert((Supervisor::new(&folder)?, folder, temporary));
        start(folder, supervisor, Secret::random().expose(), SETTINGS).await
    }
}

/// Runs the PostgreSQL of a stack's folder, on a port that nothing else knows.
pub(super) async fn start(
    folder: &Folder,
    supervisor: &mut Supervisor,
    password: &str,
    settings: &'static [&'static str],
) -> Result<Database, Fatal> {
    let postgres = Postgres::find(folder).await?.with_settings(settings);
    let free =
        TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|listener| listener.local_addr());
    let address = free.context("cannot listen on loopback")?;
    postgres.start(supervisor, address, password, &Config::default()).await?;
    Database::at(&Secret::new(postgres::url(address, password)))
}

async fn may_create(server: &Database) -> Result<bool, Fatal> {
    let query = "SELECT (rolcreatedb OR rolsuper) AND NOT pg_is_in_recovery() FROM pg_roles WHERE rolname = current_user";
    value(&mut server.connect().await?, query).await
}

/// Only a superuser may force autovacuum out, which a plain drop ends by itself.
async fn drop_database(owner: &mut PgConnection, name: &str) -> Result<(), Fatal> {
    let plain = format!("DROP DATABASE IF EXISTS {name}");
    match execute(owner, &format!("{plain} WITH (FORCE)")).await {
        Ok(()) => Ok(()),
        Err(_) => execute(owner, &plain).await,
    }
}

/// A folder is locked before it gets a database, so one with a database and no lock was left by SIGKILL.
fn remove_leftovers() {
    for entry in fs::read_dir(env::temp_dir()).into_iter().flatten().flatten() {
        let path = entry.path();
        let is_own =
            |found: fs::Metadata| found.is_dir() && found.uid() == nix::unistd::geteuid().as_raw();
        if entry.file_name().to_string_lossy().starts_with(PREFIX)
            && entry.metadata().is_ok_and(is_own)
            && path.join("postgres").exists()
            && File::open(path.join("dev.lock")).is_ok_and(|lock| lock.try_lock().is_ok())
        {
            let _ = fs::remove_dir_all(path);
        }
    }
}
