//! The private PostgreSQL of a development stack.

mod access;
mod find;

use std::{
    env,
    ffi::OsString,
    fs::{self, File},
    net::SocketAddr,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context as _, anyhow, bail};
use nix::sys::signal::Signal;
use qpc_dev_folder::{Folder, folder};
use qpc_runtime::{Config, Fatal};
use sqlx::{ConnectOptions, Connection, postgres::PgConnectOptions};
use tokio::time::{sleep, timeout};

use self::access::Access;
pub use self::find::tool;
use super::{
    POLL,
    supervisor::{Program, Supervisor},
};

pub const NAME: &str = "postgres";

/// Recovery after a crash counts towards it.
const START_TIMEOUT: Duration = Duration::from_secs(120);
const STOP_TIMEOUT: Duration = Duration::from_secs(30);

/// How long the children of a killed PostgreSQL may take to notice.
const STRAGGLER_WAIT: Duration = Duration::from_secs(15);

/// A log that is larger at a start is set aside, in place of the one before.
const LOG_BYTES: u64 = 1 << 20;

const SETTINGS: [&str; 9] = [
    "unix_socket_directories=",
    "fsync=on",
    "shared_buffers=32MB",
    "max_wal_size=256MB",
    "jit=off",
    // SIGKILL would leave any other kind behind, outside the folder.
    "dynamic_shared_memory_type=mmap",
    "log_checkpoints=off",
    // The details of an error and its statement can quote names and passwords.
    "log_error_verbosity=terse",
    "log_min_error_statement=panic",
];

/// The owner's URL.
pub fn url(address: SocketAddr, password: &str) -> String {
    format!("postgres://qpc:{password}@{address}/qpc")
}

pub struct Postgres {
    programs: PathBuf,
    access: Access,
    folder: PathBuf,
    log: PathBuf,
    further_settings: &'static [&'static str],
}

impl Postgres {
    pub async fn find(stack: &Folder) -> Result<Self, Fatal> {
        let folder = stack.subfolder(NAME)?;
        let major = fs::read_to_string(folder.join("data/PG_VERSION")).ok();
        let programs = find::programs(major.and_then(|major| major.trim().parse().ok())).await?;
        let access = Access::arrange(&folder, &programs).await?;
        Ok(Self {
            programs,
            access,
            folder,
            log: stack.join("postgres.log"),
            further_settings: &[],
        })
    }

    /// Settings that overrule the usual ones, each as `name=value`.
    pub fn with_settings(self, further_settings: &'static [&'static str]) -> Self {
        Self { further_settings, ..self }
    }

    /// Returns once the database at [`url`] takes connections.
    pub async fn start(
        &self,
        supervisor: &mut Supervisor,
        address: SocketAddr,
        password: &str,
        config: &Config,
    ) -> anyhow::Result<()> {
        if self.log.metadata().is_ok_and(|log| log.len() > LOG_BYTES) {
            fs::rename(&self.log, self.log.with_added_extension("old"))?;
        }
        self.remove_drafts()?;
        if !self.folder.join("data").exists() {
            self.initialise(supervisor, password).await?;
        }
        let started = Instant::now();
        supervisor.start(self.server(address, config))?;
        while !self.is_ready() {
            if let Some((_, status)) = supervisor.exited() {
                let cause = self.last_words();
                if !cause.contains("shared memory block") || started.elapsed() > STRAGGLER_WAIT {
                    bail!("PostgreSQL did not start ({status}): {cause}");
                }
                sleep(10 * POLL).await;
                supervisor.start(self.server(address, config))?;
            }
            if started.elapsed() > START_TIMEOUT {
                bail!("PostgreSQL is not ready after two minutes: {}", self.last_words());
            }
            sleep(POLL).await;
        }
        timeout(START_TIMEOUT, create_database(&url(address, password)))
            .await
            .map_err(|_| anyhow!("PostgreSQL does not answer: {}", self.last_words()))?
            .context("cannot set up the database")
    }

    /// The folder `data` appears only once it is whole. Each attempt has a draft of its own, since
    /// a child of an interrupted one may still be writing.
    async fn initialise(&self, supervisor: &mut Supervisor, password: &str) -> anyhow::Result<()> {
        tracing::info!("creating the database");
        let draft = format!("draft-{:08x}", rand::random::<u32>());
        let password_file = format!("{draft}-password");
        folder::write(&self.folder.join(&password_file), password)?;
        self.access.hand_over(&self.folder.join(&password_file))?;

        let mut initdb = self.program("initdb", &draft);
        initdb.command.extend(
            ["--username=qpc", "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--pwfile"]
                .map(OsString::from),
        );
        initdb.command.push(self.access.path.join(password_file).into());
        let status = supervisor.complete(initdb).await?;
        if status.success() {
            fs::rename(self.folder.join(draft), self.folder.join("data"))?;
            File::open(&self.folder)?.sync_all()?;
        }
        self.remove_drafts()?;
        if !status.success() {
            bail!("cannot create the database ({status}): {}", self.last_words());
        }
        Ok(())
    }

    fn remove_drafts(&self) -> anyhow::Result<()> {
        for entry in fs::read_dir(&self.folder)? {
            let entry = entry?;
            if entry.file_name().as_encoded_bytes().starts_with(b"draft-") {
                // One that is still being written to goes at the next start.
                let _ = fs::remove_dir_all(entry.path()).or_else(|_| fs::remove_file(entry.path()));
            }
        }
        Ok(())
    }

    fn server(&self, address: SocketAddr, config: &Config) -> Program {
        // Room for each service twice over, and for people and tools.
        let connections = 8 * config.database.pool_size.min(1000) + 40;
        let own = [
            format!("listen_addresses={}", address.ip()),
            format!("port={}", address.port()),
            format!("max_connections={connections}"),
        ];
        let mut server = self.program(NAME, "data");
        for setting in own
            .iter()
            .map(String::as_str)
            .chain(SETTINGS)
            .chain(self.further_settings.iter().copied())
        {
            server.command.extend(["-c".into(), setting.into()]);
        }
        // PostgreSQL takes a zombie or a reused pid in this file for a live server. Its shared
        // memory still keeps a second server off the data.
        server.leftover = Some(self.pid_file());
        server
    }

    fn program(&self, name: &'static str, data: &str) -> Program {
        let mut command = self.access.wrapper.clone();
        command.push(self.programs.join(name).into());
        command.extend(["-D".into(), self.access.path.join(data).into()]);
        let kept = ["PATH", "TZ", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"];
        let mut variables = vec![("LC_ALL".into(), "C".into())];
        variables.extend(kept.iter().filter_map(|&name| Some((name.into(), env::var_os(name)?))));
        Program {
            name,
            command,
            variables,
            account: self.access.account,
            log: Some(self.log.clone()),
            leftover: None,
            stop: Signal::SIGINT,
            grace: STOP_TIMEOUT,
            abort: Signal::SIGQUIT,
        }
    }

    /// PostgreSQL keeps its status on the eighth line of its pid file.
    fn is_ready(&self) -> bool {
        fs::read_to_string(self.pid_file())
            .is_ok_and(|text| text.lines().nth(7).is_some_and(|status| status.trim() == "ready"))
    }

    fn pid_file(&self) -> PathBuf {
        self.folder.join("data/postmaster.pid")
    }

    /// The last error among the log's last lines, and where the rest is.
    fn last_words(&self) -> String {
        let log = fs::read(&self.log).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let recent = || log.lines().rev().take(10);
        let is_error =
            |line: &&str| ["FATAL", "PANIC", "error"].iter().any(|word| line.contains(word));
        let line = recent().find(is_error).or_else(|| recent().next());
        format!("{}; see {}", line.unwrap_or("it said nothing"), self.log.display())
    }
}

async fn create_database(url: &str) -> sqlx::Result<()> {
    let options = url.parse::<PgConnectOptions>()?.database("postgres").disable_statement_logging();
    let mut connection = options.connect().await?;
    let query = sqlx::query("SELECT FROM pg_database WHERE datname = 'qpc'");
    if query.fetch_optional(&mut connection).await?.is_none() {
        sqlx::raw_sql("CREATE DATABASE qpc").execute(&mut connection).await?;
    }
    connection.close().await
}
