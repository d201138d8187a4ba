//! What an operator can see of a stack: its logs, its metrics and its database.

use std::{fs, net::SocketAddr, path::PathBuf};

use qpc_rpc::Service;
use qpc_runtime::{Config, config::Secret, database};
use serde_json::Value;
use sqlx::{PgPool, postgres::PgPoolOptions};

use super::Stack;
use crate::{Credentials, Curl, Grpc, Metrics, Output, Program};

impl Stack {
    /// All that the services and PostgreSQL have logged, over every start.
    pub fn log(&self) -> String {
        let postgres = fs::read_to_string(self.dir.join("postgres.log")).unwrap_or_default();
        self.runs.iter().flat_map(|run| [run.stdout(), run.stderr()]).chain([postgres]).collect()
    }

    /// The metrics of every process.
    pub async fn metrics(&self) -> Metrics {
        let mut addresses = Service::ALL.map(|service| self.metrics_address(service)).to_vec();
        addresses.dedup();
        let mut text = String::new();
        for address in addresses {
            text += &Metrics::scrape(address).await.0;
        }
        Metrics(text)
    }

    /// See [`Metrics::value`]. A series that does not exist yet counts as 0.
    pub async fn metric(&self, selector: &str) -> f64 {
        self.metrics().await.value(selector).unwrap_or_default()
    }

    /// The same, of the one process that runs `service`.
    pub async fn metric_of(&self, service: Service, selector: &str) -> f64 {
        Metrics::scrape(self.metrics_address(service)).await.value(selector).unwrap_or_default()
    }

    /// Where the process that runs `service` serves `/metrics`, `/healthz` and `/readyz`.
    pub fn metrics_address(&self, service: Service) -> SocketAddr {
        if self.settings.split {
            return self.split_address(service, "metrics");
        }
        let url = &self.env["QPC_METRICS_URL"];
        let address = url.strip_prefix("http://").and_then(|rest| rest.strip_suffix("/metrics"));
        address.and_then(|address| address.parse().ok()).expect("QPC_METRICS_URL is in full")
    }

    /// Where the key directory serves HTTP.
    pub fn directory_address(&self) -> SocketAddr {
        let address = self.env["QPC_DIRECTORY_URL"].strip_prefix("http://");
        address.and_then(|address| address.parse().ok()).expect("QPC_DIRECTORY_URL has an address")
    }

    /// `qpc-ops --data-dir DIR ARGUMENTS`, run to its end.
    pub async fn ops(&self, arguments: &[&str]) -> Output {
        self.ops_command().args(arguments).run().await
    }

    pub fn ops_command(&self) -> Program {
        Program::ops().arg("--data-dir").arg(&self.dir)
    }

    /// A build machine with a new API key. `arguments` follow `cache-key create`.
    pub async fn build_machine(&self, arguments: &[&str]) -> Curl {
        let key = self.ops(&[&["cache-key", "create"], arguments].concat()).await.ok().stdout;
        Curl::new(&self.env["QPC_CACHE_URL"], key.strip_suffix('\n').expect("one line"))
    }

    /// The answer to a GET of `/v1/directory/PATH`, which must succeed.
    pub async fn directory_get(&self, path: &str) -> String {
        let answer = crate::get(self.directory_address(), &format!("/v1/directory/{path}")).await;
        let (status, body) = answer.expect("the directory answers");
        assert_eq!(status, 200, "{body}");
        body
    }

    /// Where `service` listens in a split stack.
    pub fn service_address(&self, service: Service) -> SocketAddr {
        self.split_address(service, "listen")
    }

    /// A gRPC connection to `service`, under the certificate of `caller`.
    pub fn grpc(&self, service: Service, caller: Service) -> tonic::transport::Channel {
        self.grpc_as(service, Credentials::Of(caller)).channel()
    }

    pub fn grpc_as(&self, service: Service, credentials: Credentials) -> Grpc {
        Grpc::new(&self.dir.join("internal"), service, self.service_address(service), credentials)
    }

    pub fn owner_url(&self) -> &str {
        &self.env["QPC_DATABASE_URL"]
    }

    /// Where PostgreSQL itself listens.
    pub(crate) fn postgres_address(&self) -> SocketAddr {
        let address = self.owner_url().rsplit(['@', '/']).nth(1);
        address.and_then(|address| address.parse().ok()).expect("the owner's URL has an address")
    }

    pub(crate) fn database_password(&self) -> String {
        self.json("state.json")["database_password"].as_str().expect("a password").to_owned()
    }

    /// The URL of `service`'s own role, as the service has it.
    pub fn role_url(&self, service: Service) -> String {
        self.role_url_at(service, self.database_address())
    }

    pub(crate) fn role_url_at(&self, service: Service, address: SocketAddr) -> String {
        let owner =
            self.owner_url().replace(&self.postgres_address().to_string(), &address.to_string());
        let mut config = Config { db_key: Secret::new(self.db_key()), ..Config::default() };
        config.database.url = Some(Secret::new(owner));
        database::service_url(&config, service).expect("the role's URL").expose().to_owned()
    }

    pub fn db_key(&self) -> String {
        match self.settings.variables.iter().rfind(|(name, _)| name == "QPC_DB_KEY") {
            Some((_, key)) => key.to_string_lossy().into_owned(),
            None => self.json("state.json")["db_key"].as_str().expect("a key").to_owned(),
        }
    }

    /// A new pool of connections as the database's owner.
    pub async fn sql(&self) -> PgPool {
        let pool = PgPoolOptions::new().max_connections(5).connect(self.owner_url()).await;
        pool.expect("a connection as the owner")
    }

    /// The URL of an empty database's owner, who is no superuser.
    pub async fn new_database(&self, name: &str, rights: &str) -> String {
        self.run_sql(&format!("CREATE ROLE {name} LOGIN {rights} PASSWORD 'secret'")).await;
        self.run_sql(&format!("CREATE DATABASE {name} OWNER {name}")).await;
        format!("postgres://{name}:secret@{}/{name}", self.database_address())
    }

    /// The output of `pg_dump`. It writes `bytea` as hex; see [`Stack::assert_blind_to`].
    pub async fn dump(&self) -> String {
        let program = self.postgres_programs().await.join("pg_dump");
        Program::new(program).arg(self.owner_url()).run().await.ok().stdout
    }

    /// Asserts that no secret is in the database, a log or a metric, as text or as hex.
    pub async fn assert_blind_to(&self, secrets: &[&str]) {
        let places = [
            ("database", self.dump().await),
            ("log", self.log()),
            ("metrics", self.metrics().await.0),
        ];
        for (place, text) in places {
            for secret in secrets {
                let found = text.contains(secret) || text.contains(&hex::encode(secret));
                assert!(!found, "{secret:?} is in the {place}");
            }
        }
    }

    /// The folder of the PostgreSQL programs that the stack uses.
    pub async fn postgres_programs(&self) -> PathBuf {
        let query = sqlx::query_scalar("SELECT setting FROM pg_config WHERE name = 'BINDIR'");
        let folder: String = query.fetch_one(&self.sql().await).await.expect("PostgreSQL's folder");
        folder.into()
    }

    fn split_address(&self, service: Service, kind: &str) -> SocketAddr {
        assert!(self.settings.split, "only the services of a split stack can be reached alone");
        let addresses = self.json("run/addresses.json");
        let address = addresses[service.name()][kind].as_str();
        address.and_then(|address| address.parse().ok()).expect("an address")
    }

    pub(crate) fn json(&self, name: &str) -> Value {
        let bytes = fs::read(self.dir.join(name)).expect("a file of the stack");
        serde_json::from_slice(&bytes).expect("the file is JSON")
    }
}
