//! The three that are compared. Each starts afresh, on a PostgreSQL of its own with the same settings.

use std::{fs, path::Path, time::Duration};

use futures::future::join_all;
use qpc_tests::{Cluster, Port, Postgres, Program, Replica, Running, Service, Stack};
use serde_json::Value;
use sqlx::AssertSqlSafe;
use tokio::net::TcpStream;

/// Those of the compose stack. `fsync` and `synchronous_commit` are on by default.
const POSTGRES: &[&str] = &["max_connections=200", "shared_buffers=256MB", "jit=on"];

/// One address plays all users here, so the limits on one source are lifted. No other is.
const ONE_SOURCE: [&str; 3] = [
    "QPC_GATEWAY_MAX_CONNECTIONS_PER_SOURCE",
    "QPC_GATEWAY_CONNECTION_RATE",
    "QPC_GATEWAY_LOGIN_RATE",
];

const LONGEST_RUN: Duration = Duration::from_secs(2 * 3600);

/// Each service in a process of its own, with mutual TLS between them.
pub(crate) struct Ours {
    replicas: Vec<(Service, Replica)>,
    pub(crate) ground: Ground,
}

pub(crate) struct Ejabberd {
    process: Running,
    port: Port,
    ground: Ground,
}

/// A database, and the stopped stack that made its first contents and the certificates.
pub(crate) struct Ground {
    pub(crate) postgres: Postgres,
    stack: Stack,
}

impl Ground {
    pub(crate) async fn start() -> Self {
        let mut stack = Stack::builder().split().start().await;
        let postgres = Postgres::copy_of(&stack, POSTGRES).await;
        stack.stop().await.ok();
        // The copy is not on the disk yet, and writing it would slow the first commits.
        Program::new("sync").run().await.ok();
        Self { postgres, stack }
    }

    pub(crate) async fn sql(&self, statements: String) {
        let mut connection = self.postgres.connect().await;
        sqlx::raw_sql(AssertSqlSafe(statements)).execute(&mut connection).await.expect("SQL");
    }

    pub(crate) async fn bench(&self, arguments: &str) -> Value {
        report(self.command(arguments).env("QPC_DATABASE_URL", self.postgres.url()).spawn()).await
    }

    fn command(&self, arguments: &str) -> Program {
        let program = Program::bench().envs(self.stack.env()).args(["--json", "--keep-accounts"]);
        program.args(arguments.split(' ')).arg(format!("--watch=postgres={}", self.postgres.pid()))
    }
}

impl Ours {
    pub(crate) async fn start() -> Self {
        Self::start_with(1, &[]).await
    }

    pub(crate) async fn start_with(deliveries: usize, settings: &[(&str, &str)]) -> Self {
        let ground = Ground::start().await;
        let services = Cluster::SERVICES.into_iter().chain(vec![Service::Delivery; deliveries - 1]);
        let plan = |service| (service, ground.stack.replica_on(service, ground.postgres.address()));
        let planned: Vec<_> = services.map(plan).collect();
        let addresses = Service::BEHIND_GATEWAY.map(|called| {
            let replicas = planned.iter().filter(|(service, _)| *service == called);
            (called, Vec::from_iter(replicas.map(|(_, replica)| replica.address())))
        });
        let replicas = planned.into_iter().map(async |(service, mut replica)| {
            for (called, replicas) in addresses.iter().filter(|(_, it)| !it.is_empty()) {
                replica = replica.calling(*called, replicas);
            }
            for (name, value) in ONE_SOURCE.map(|name| (name, "50000")).iter().chain(settings) {
                replica = replica.env(name, value);
            }
            // As the scaling runbook advises for a replica that has less than a core.
            if matches!(service, Service::Gateway | Service::Delivery) {
                replica = replica.env("QPC_THREADS", "1");
            }
            (service, replica.start().await)
        });
        let ours = Self { replicas: join_all(replicas).await, ground };
        let health =
            || Program::client().envs(ours.ground.stack.env()).env("QPC_SERVER", ours.address());
        qpc_tests::eventually("health", async || health().arg("health").run().await.code == 0)
            .await;
        ours
    }

    pub(crate) async fn bench(&self, arguments: &str) -> Value {
        report(self.spawn(arguments)).await
    }

    pub(crate) fn spawn(&self, arguments: &str) -> Running {
        let watched = self.pids().map(|(service, pid)| format!("--watch={service}={pid}"));
        self.ground.command(arguments).env("QPC_SERVER", self.address()).args(watched).spawn()
    }

    pub(crate) fn resident_megabytes(&self) -> f64 {
        self.pids().map(|(_, pid)| qpc_tests::megabytes(pid, "VmRSS")).sum()
    }

    fn pids(&self) -> impl Iterator<Item = (Service, u32)> {
        self.replicas.iter().map(|(service, replica)| (*service, replica.process.pid()))
    }

    /// SIGTERM and a new process, as in an upgrade.
    pub(crate) async fn restart_gateway(&mut self) {
        let gateway = &mut self.replicas[0].1;
        gateway.process.stop().await.ok();
        gateway.restart().await;
    }

    fn address(&self) -> String {
        self.replicas[0].1.address().to_string()
    }
}

impl Ejabberd {
    /// It has no shaper and no module but the archive, and caches what it can. By default it would
    /// store a message twice, so the senders' own archives are off.
    pub(crate) async fn start(pairs: u32) -> Self {
        let (ground, port) = (Ground::start().await, Port::free());
        let package = Path::new(env!("CARGO_MANIFEST_DIR")).join("../.cache/ejabberd/usr");
        let schema = fs::read_to_string(package.join("share/ejabberd/sql/pg.sql"));
        ground.sql(schema.expect("ejabberd's schema; run `scripts/setup ejabberd`")).await;
        ground
            .sql(format!(
                "INSERT INTO users (username, password) SELECT role || pair, 'bench' FROM generate_series(0, {pairs}) AS pair, (VALUES ('s'), ('r')) AS roles (role);
                 INSERT INTO archive_prefs (username, def, always, never) SELECT 's' || pair, 'never', '[]', '[]' FROM generate_series(0, {pairs}) AS pair"
            ))
            .await;

        let (stack, database) =
            (&ground.stack, url::Url::parse(&ground.postgres.url()).expect("a URL"));
        let tls = stack.dir().join("tls");
        let config = serde_json::json!({
            "hosts": ["localhost"],
            "loglevel": "warning",
            "acme": {"auto": false},
            "certfiles": [tls.join("gateway.pem"), tls.join("gateway-key.pem")],
            "listen": [{"module": "ejabberd_c2s", "ip": "127.0.0.1", "port": port.address.port(), "tls": true, "backlog": 1024}],
            "auth_method": "sql",
            "sql_type": "pgsql",
            "sql_server": "127.0.0.1",
            "sql_port": database.port(),
            "sql_database": "qpc",
            "sql_username": database.username(),
            "sql_password": database.password(),
            "sql_pool_size": 16,
            "modules": {"mod_mam": {"db_type": "sql", "default": "always", "cache_size": "infinity"}},
        });
        let file = stack.path("ejabberd.yml");
        fs::write(&file, serde_yaml::to_string(&config).expect("YAML")).expect("the configuration");
        let libraries = format!("lib/{}-linux-gnu", std::env::consts::ARCH);
        let mut process = Program::new("erl")
            .env("ERL_LIBS", format!("{}:/usr/{libraries}", package.join(&libraries).display()))
            .env("EJABBERD_CONFIG_PATH", file)
            .env("EJABBERD_LOG_PATH", stack.path("ejabberd.log"))
            // Schedulers that spin while idle would take the cores from PostgreSQL and the load.
            .args(["+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none"])
            .args(["-noinput", "-s", "ejabberd"])
            .spawn();
        let listens = async |_: &Running| TcpStream::connect(port.address).await.ok();
        process.wait_until("ejabberd's port", listens).await;
        Self { process, port, ground }
    }

    pub(crate) async fn bench(&self, arguments: &str) -> Value {
        let command = self.ground.command(arguments).env("QPC_PASSWORD", "bench");
        let command = command.env("QPC_SERVER", self.port.address.to_string());
        report(command.arg(format!("--watch=ejabberd={}", self.process.pid())).spawn()).await
    }
}

/// It panics if a message did not arrive.
pub(crate) async fn report(mut run: Running) -> Value {
    run.wait_up_to(LONGEST_RUN).await.ok().object()
}
