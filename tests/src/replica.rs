//! One more process of a service, beside a split stack and on its database.

use std::{
    collections::BTreeMap,
    ffi::{OsStr, OsString},
    net::SocketAddr,
    path::PathBuf,
};

use qpc_rpc::Service;
use qpc_runtime::Config;

use crate::{Credentials, Grpc, Metrics, Port, Program, Running, Stack, get};

/// It starts with the stack's settings, and with only its own role and certificate.
pub struct ReplicaBuilder {
    service: Service,
    variables: BTreeMap<String, OsString>,
    certificates: PathBuf,
    listen: Port,
    metrics: Port,
    http: Port,
}

/// Nothing restarts it but the test. Dropping it kills it.
pub struct Replica {
    pub process: Running,
    settings: ReplicaBuilder,
}

impl ReplicaBuilder {
    pub(crate) fn new(stack: &Stack, service: Service, database: SocketAddr) -> Self {
        let (listen, metrics, http, certificates) =
            (Port::free(), Port::free(), Port::free(), stack.dir().join("internal"));
        let mut variables = BTreeMap::new();
        let mut set = |name: &str, value: OsString| variables.insert(name.to_owned(), value);
        if service == Service::Gateway {
            set("QPC_TLS_CERT", stack.dir().join("tls/gateway.pem").into());
            set("QPC_TLS_KEY", stack.dir().join("tls/gateway-key.pem").into());
        } else {
            set(&variable(service, "DATABASE_URL"), stack.role_url_at(service, database).into());
            set("QPC_DB_KEY", stack.db_key().into());
        }
        if service == Service::Cache {
            set("QPC_DATA_DIR", stack.dir().into());
            set("QPC_CACHE_HTTP_LISTEN", http.address.to_string().into());
        }
        if service == Service::Federation {
            set("QPC_FEDERATION_ENABLED", "true".into());
            set("QPC_FEDERATION_LISTEN", http.address.to_string().into());
        }
        for (name, value) in &stack.settings.variables {
            set(name, value.clone());
        }
        if let Some((name, _)) = &stack.settings.config {
            set("QPC_CONFIG", stack.path(name).into());
        }
        for other in Service::BEHIND_GATEWAY {
            set(&variable(other, "ADDRESS"), stack.service_address(other).to_string().into());
        }
        set("QPC_DOMAIN", stack.json("state.json")["domain"].as_str().expect("a domain").into());
        set(
            &format!("QPC_{}", Config::listen_key(service).replace('.', "_").to_ascii_uppercase()),
            listen.address.to_string().into(),
        );
        set("QPC_METRICS_LISTEN", metrics.address.to_string().into());
        set("QPC_INTERNAL_CA", certificates.join("ca.pem").into());
        set("QPC_INTERNAL_CERT", certificates.join(format!("{service}.pem")).into());
        set("QPC_INTERNAL_KEY", certificates.join(format!("{service}-key.pem")).into());
        Self { service, variables, certificates, listen, metrics, http }
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.variables.insert(name.to_owned(), value.as_ref().to_owned());
        self
    }

    /// The replicas of `service` that it calls, in place of the stack's own.
    pub fn calling(self, service: Service, replicas: &[SocketAddr]) -> Self {
        let addresses: Vec<_> = replicas.iter().map(SocketAddr::to_string).collect();
        self.env(&variable(service, "ADDRESS"), addresses.join(","))
    }

    /// Where it will listen.
    pub fn address(&self) -> SocketAddr {
        self.listen.address
    }

    /// Where a cache will serve HTTP.
    pub fn cache_url(&self) -> String {
        format!("http://{}", self.http.address)
    }

    /// Where a federation replica will serve other domains.
    pub fn peer_address(&self) -> SocketAddr {
        self.http.address
    }

    /// Its whole configuration.
    pub fn variables(&self) -> &BTreeMap<String, OsString> {
        &self.variables
    }

    /// The command, for a test that expects it to fail.
    pub fn command(&self) -> Program {
        Program::server().arg(self.service.name()).envs(&self.variables)
    }

    /// Starts it and waits until it is ready.
    pub async fn start(self) -> Replica {
        let mut replica = Replica { process: self.command().spawn(), settings: self };
        replica.wait_until_ready().await;
        replica
    }
}

impl Replica {
    pub fn address(&self) -> SocketAddr {
        self.settings.address()
    }

    pub fn metrics_address(&self) -> SocketAddr {
        self.settings.metrics.address
    }

    /// See [`Metrics::value`]. A series that does not exist yet counts as 0.
    pub async fn metric(&self, selector: &str) -> f64 {
        Metrics::scrape(self.metrics_address()).await.value(selector).unwrap_or_default()
    }

    /// A gRPC connection to it, under the certificate of `caller`.
    pub fn grpc(&self, caller: Service) -> tonic::transport::Channel {
        let ReplicaBuilder { certificates, service, .. } = &self.settings;
        Grpc::new(certificates, *service, self.address(), Credentials::Of(caller)).channel()
    }

    /// Starts it again at the same address, after SIGKILL if it still runs.
    pub async fn restart(&mut self) {
        self.process.kill().await;
        self.process = self.settings.command().spawn();
        self.wait_until_ready().await;
    }

    async fn wait_until_ready(&mut self) {
        let address = self.metrics_address();
        let is_ready = async |_: &Running| get(address, "/readyz").await.filter(|got| got.0 == 200);
        self.process.wait_until("a replica's readiness", is_ready).await;
    }
}

fn variable(service: Service, name: &str) -> String {
    format!("QPC_{}_{name}", service.name().replace('-', "_").to_ascii_uppercase())
}
