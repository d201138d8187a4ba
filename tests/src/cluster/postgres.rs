//! One PostgreSQL server, made from a base backup of another.

use std::{net::SocketAddr, path::PathBuf};

use nix::sys::signal::Signal;
use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tempfile::TempDir;

use crate::{Port, Program, Running, Stack, eventually, process::block_until, unprivileged};

const SETTINGS: [&str; 6] = [
    "listen_addresses=127.0.0.1",
    "unix_socket_directories=",
    "shared_buffers=32MB",
    "max_connections=160",
    "jit=off",
    // After a restart of its primary, commits wait for this long for the standby to return.
    "wal_retrieve_retry_interval=500ms",
];

/// What all the servers of a cluster share.
#[derive(Clone)]
struct Installation {
    programs: PathBuf,
    password: String,
    /// They overrule [`SETTINGS`].
    settings: &'static [&'static str],
}

/// Dropping it ends it, and removes its data.
pub struct Postgres {
    process: Running,
    installation: Installation,
    port: Port,
    folder: TempDir,
}

impl Postgres {
    /// A server that goes on alone from where the stack's is now. Each setting is `name=value`.
    pub async fn copy_of(stack: &Stack, settings: &'static [&'static str]) -> Self {
        let (programs, password) = (stack.postgres_programs().await, stack.database_password());
        let installation = Installation { programs, password, settings };
        Self::from_backup(installation, stack.postgres_address(), None).await
    }

    pub fn pid(&self) -> u32 {
        self.process.pid()
    }

    /// The owner's.
    pub fn url(&self) -> String {
        self.installation.url(self.address())
    }

    /// A new standby. From its return on, this server acknowledges only what the standby has too.
    pub(super) async fn add_synchronous_standby(&self) -> Self {
        let (installation, source) = (self.installation.clone(), self.address());
        let standby = Self::from_backup(installation, source, Some("--write-recovery-conf")).await;
        // Set after the backup, or the standby would want one of its own once it is promoted.
        self.set("synchronous_standby_names", "*").await;
        let is_synchronous = "EXISTS (SELECT FROM pg_stat_replication
            WHERE sync_state = 'sync' AND flush_lsn >= pg_current_wal_flush_lsn())";
        eventually("the standby to be synchronous", async || self.holds(is_synchronous).await)
            .await;
        standby
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    pub(super) async fn promote(&self) {
        assert!(self.holds("pg_promote()").await, "the standby was not promoted");
    }

    /// Its connections stay open, and can only read.
    pub(super) async fn refuse_writes(&self) {
        self.set("default_transaction_read_only", "on").await;
    }

    pub(super) async fn stop(&mut self, how: Signal) {
        self.process.signal(how);
        self.process.wait().await;
    }

    pub(super) async fn start(&mut self) {
        self.process = spawn(&self.installation, &self.folder, &self.port);
        self.wait_until_up().await;
    }

    async fn from_backup(
        installation: Installation,
        source: SocketAddr,
        option: Option<&str>,
    ) -> Self {
        let (folder, port) = (unprivileged::folder(), Port::free());
        let backup = Program::new(installation.programs.join("pg_basebackup"))
            .args(["--checkpoint=fast", "--no-sync", "--no-manifest"])
            .args(["--dbname", &installation.url(source)])
            .args(option)
            .arg("--pgdata")
            .arg(folder.path().join("data"));
        backup.unprivileged().run().await.ok();
        let process = spawn(&installation, &folder, &port);
        let mut server = Self { process, installation, port, folder };
        server.wait_until_up().await;
        server
    }

    async fn wait_until_up(&mut self) {
        let url = self.url();
        let answers = async |_: &Running| PgConnection::connect(&url).await.ok().map(drop);
        self.process.wait_until("PostgreSQL's first answer", answers).await;
    }

    async fn set(&self, name: &str, value: &str) {
        let statement = AssertSqlSafe(format!("ALTER SYSTEM SET {name} = '{value}'"));
        sqlx::raw_sql(statement).execute(&mut self.connect().await).await.expect("a setting");
        assert!(self.holds("pg_reload_conf()").await);
        let is_set = format!("current_setting('{name}') = '{value}'");
        eventually("the setting to apply", async || self.holds(&is_set).await).await;
    }

    async fn holds(&self, condition: &str) -> bool {
        let query = sqlx::query_scalar(AssertSqlSafe(format!("SELECT {condition}")));
        query.fetch_one(&mut self.connect().await).await.expect("PostgreSQL's answer")
    }

    pub async fn connect(&self) -> PgConnection {
        PgConnection::connect(&self.url()).await.expect("a connection as the owner")
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // On SIGQUIT, PostgreSQL takes its children along and frees its shared memory.
        self.process.signal(Signal::SIGQUIT);
        block_until(|| self.process.has_ended());
    }
}

impl Installation {
    fn url(&self, server: SocketAddr) -> String {
        format!("postgres://qpc:{}@{server}/qpc", self.password)
    }
}

fn spawn(installation: &Installation, folder: &TempDir, port: &Port) -> Running {
    Program::new(installation.programs.join("postgres"))
        .arg("-D")
        .arg(folder.path().join("data"))
        .args(["-p", &port.address.port().to_string()])
        .args(SETTINGS.iter().chain(installation.settings).flat_map(|setting| ["-c", setting]))
        .env("LC_ALL", "C")
        .unprivileged()
        .spawn()
}
