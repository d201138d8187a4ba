//! What a service is handed to run with.

use std::{
    collections::BTreeMap,
    future::Future,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use prometheus::IntGaugeVec;
use qpc_rpc::Service;
use qpc_tls::{Facts, Identity, ReloadingIdentity};
use tokio::{net::TcpListener, sync::watch, time::MissedTickBehavior};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tonic::service::Routes;

use crate::{
    Config, Fatal, Fault, Metrics, database,
    grpc::{self, Channel, InternalTls},
    health::{Health, Phase},
    lock,
};

/// A round of a background job is abandoned after this long, and the next one takes over.
const ROUND_TIMEOUT: Duration = Duration::from_secs(60);
const RELOAD_PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Context {
    pub service: Service,
    pub config: Arc<Config>,
    pub metrics: Metrics,
    pub(crate) tls: InternalTls,
    pub(crate) stop: CancellationToken,
    pub(crate) held: watch::Sender<Vec<String>>,
    pub(crate) shared: Arc<Shared>,
}

/// What the services of one process have in common.
pub(crate) struct Shared {
    pub(crate) health: Health,
    pub(crate) grpc: grpc::ServerMetrics,
    pub(crate) database: database::PoolMetrics,
    pub(crate) certificate_expiry: IntGaugeVec,
    pub(crate) certificate_lifetime: IntGaugeVec,
    pub(crate) key_created: IntGaugeVec,
    pub(crate) replica: String,
    /// Where this process's own services serve gRPC.
    pub(crate) local: BTreeMap<Service, SocketAddr>,
    pub(crate) listeners: Mutex<BTreeMap<Service, TcpListener>>,
}

impl Context {
    /// A channel to the replicas of `service`. It connects at the first call.
    pub async fn channel(&self, service: Service) -> Channel {
        let hosts = match self.shared.local.get(&service) {
            Some(address) => vec![address.to_string()],
            None => self.config.addresses(service).to_vec(),
        };
        Channel::open(service, hosts, self.tls.clone(), self.config.internal.timeout).await
    }

    /// Reports ready, and serves gRPC until told to stop. A streaming handler must end its stream
    /// at [`Context::stopping`], or it holds the shutdown up.
    pub async fn serve(&self, routes: Routes) -> Result<(), Fatal> {
        let listener = lock(&self.shared.listeners).remove(&self.service);
        let listener =
            listener.ok_or_else(|| anyhow::anyhow!("{} has no gRPC port", self.service))?;
        self.report_ready();
        grpc::serve(self, listener, routes).await
    }

    /// Why the service is not ready, if it is not.
    pub fn problem(&self) -> Option<String> {
        self.shared.health.problems().remove(&self.service)
    }

    /// Whether no other service runs in this process.
    pub fn is_alone(&self) -> bool {
        self.shared.local.keys().eq([&self.service])
    }

    /// For a service that does not call [`Context::serve`].
    pub fn report_ready(&self) {
        self.shared.health.enter(self.service, Phase::Serving);
    }

    /// Ends when the service should finish the calls in flight and return.
    pub fn stopping(&self) -> WaitForCancellationFutureOwned {
        self.stop.clone().cancelled_owned()
    }

    /// Runs `task` in the background until it ends or the service is told to stop.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// Runs `job` now and then every `period`, until the service is told to stop. A failure is
    /// logged when it first appears, and the job runs again all the same.
    pub fn every<F>(
        &self,
        name: &'static str,
        period: Duration,
        mut job: impl FnMut() -> F + Send + 'static,
    ) where
        F: Future<Output = Result<(), Fault>> + Send,
    {
        let service = self.service.name();
        self.spawn(async move {
            let mut ticks = tokio::time::interval(period);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            let mut last_failure = None;
            loop {
                ticks.tick().await;
                let failure = database::in_time(ROUND_TIMEOUT, job())
                    .await
                    .err()
                    .map(|fault| fault.to_string());
                match &failure {
                    _ if failure == last_failure => {}
                    Some(error) => {
                        tracing::warn!(service, job = name, error, "a background job failed")
                    }
                    None => tracing::info!(service, job = name, "a background job works again"),
                }
                last_failure = failure;
            }
        });
    }

    /// Picks up changes to a certificate's files, and exports its expiry under the label `name`.
    pub fn watch_certificate(&self, name: &'static str, identity: Arc<ReloadingIdentity>) {
        self.follow_certificate(name, identity, |_| Ok(()));
    }

    /// The same, and gives `then` the certificate in use after each look at the files.
    pub fn follow_certificate(
        &self,
        name: &'static str,
        identity: Arc<ReloadingIdentity>,
        then: impl Fn(&Identity) -> Result<(), Fatal> + Send + Sync + 'static,
    ) {
        let expiry = self.shared.certificate_expiry.with_label_values(&[name]);
        let lifetime = self.shared.certificate_lifetime.with_label_values(&[name]);
        let reload = Arc::new(move || {
            let (changed, current) = (identity.reload(), identity.current());
            if let Some(facts) = current.0.cert.first().and_then(Facts::of) {
                expiry.set(facts.expires_at);
                lifetime.set(facts.expires_at - facts.starts_at);
            }
            let outcome = then(&current).and_then(|()| Ok(changed?));
            if outcome.map_err(|error| {
                anyhow::anyhow!("{error}; the previous certificate stays in use")
            })? {
                tracing::info!(certificate = name, "serving a new certificate");
            }
            Ok(())
        });
        self.every("certificate reload", RELOAD_PERIOD, move || {
            let reload = reload.clone();
            async {
                tokio::task::spawn_blocking(move || reload()).await.map_err(anyhow::Error::from)?
            }
        });
    }
}
