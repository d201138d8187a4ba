//! A real `qpc-server witness`, which shares nothing with the stack but HTTP.

use std::{net::SocketAddr, path::Path};

use tempfile::TempDir;

use crate::{Metrics, Port, Program, Running, get};

/// Dropping it kills it.
pub struct Witness {
    /// In signed-note form.
    pub key: String,
    name: String,
    process: Option<Running>,
    listen: Port,
    metrics: Port,
    folder: TempDir,
}

impl Witness {
    /// It has its key and its ports, and does not run yet.
    pub async fn new(name: &str) -> Self {
        let folder = tempfile::tempdir().expect("a temporary folder");
        let (listen, metrics) = (Port::free(), Port::free());
        let mut witness =
            Self { key: String::new(), name: name.into(), process: None, listen, metrics, folder };
        witness.key = witness.command().arg("--print-key").run().await.ok().stdout.trim().into();
        witness
    }

    /// How `key_transparency.witnesses` names it.
    pub fn entry(&self) -> String {
        format!("{} http://{}", self.key, self.address())
    }

    pub fn address(&self) -> SocketAddr {
        self.listen.address
    }

    pub fn dir(&self) -> &Path {
        self.folder.path()
    }

    pub fn command(&self) -> Program {
        (Program::server().args(["witness", "--witness-name", &self.name]))
            .env("QPC_DATA_DIR", self.dir())
            .env("QPC_WITNESS_LISTEN", self.address().to_string())
            .env("QPC_METRICS_LISTEN", self.metrics.address.to_string())
    }

    /// Starts it on the directory with this key and HTTP address, after SIGKILL if it runs.
    pub async fn follow(&mut self, log_key: &str, address: SocketAddr) {
        self.kill().await;
        let logs = format!("{} http://{address}", log_key.trim());
        let (process, metrics) =
            (self.command().env("QPC_WITNESS_LOGS", logs).spawn(), self.metrics.address);
        let is_ready = async |_: &Running| get(metrics, "/readyz").await;
        self.process.insert(process).wait_until("a witness's readiness", is_ready).await;
    }

    pub async fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().await;
        }
    }

    pub async fn metric(&self, selector: &str) -> f64 {
        Metrics::scrape(self.metrics.address).await.value(selector).unwrap_or_default()
    }
}
