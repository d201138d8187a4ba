//! Runs one service or several, and stops them in order.

use std::{
    collections::BTreeMap,
    future::Future,
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, Mutex},
};

use anyhow::{Context as _, anyhow};
use futures::future::BoxFuture;
use qpc_rpc::Service;
use qpc_tls::Authority;
use tokio::{
    signal::unix::{SignalKind, signal},
    task::JoinSet,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    Config, Context, Fatal, Metrics, admin,
    context::Shared,
    database::PoolMetrics,
    grpc::{InternalTls, ServerMetrics},
    health::{Health, Phase},
    keys, listen,
};

/// A service's `run` function.
pub type Runner = fn(Context) -> BoxFuture<'static, Result<(), Fatal>>;

/// Services that have been started. Dropping it ends them at once.
pub struct Process {
    config: Arc<Config>,
    health: Health,
    stops: BTreeMap<Service, CancellationToken>,
    running: JoinSet<(Service, Result<(), Fatal>)>,
    _admin: AbortOnDropHandle<()>,
}

impl Process {
    /// Checks the configuration, opens the ports and starts the services. Several services in one
    /// process reach each other on loopback, under certificates that are made here.
    pub fn start(config: Config, runners: &[(Service, Runner)]) -> Result<Self, Fatal> {
        let services: Vec<_> = runners.iter().map(|&(service, _)| service).collect();
        config.check(&services)?;
        config.warnings(&services).into_iter().for_each(|warning| tracing::warn!("{warning}"));
        let config = Arc::new(config);
        let authority = (services.len() > 1)
            .then(|| Authority::generate("qpc process CA"))
            .transpose()
            .map_err(anyhow::Error::from)?;

        let (mut local, mut listeners) = (BTreeMap::new(), BTreeMap::new());
        for &service in services.iter().filter(|&&service| service != Service::Gateway) {
            let address = if authority.is_some() {
                SocketAddr::from((Ipv4Addr::LOCALHOST, 0))
            } else {
                config.listen(service)
            };
            let listener = listen::tcp(address, &Config::listen_key(service))?;
            local.insert(service, listener.local_addr().context("reading a listener's address")?);
            listeners.insert(service, listener);
        }

        let (metrics, health) = (Metrics::new(), Health::new(&services));
        let admin = listen::tcp(config.metrics.listen, "metrics.listen")?;
        let port = admin.local_addr().context("reading a listener's address")?.port();
        let admin = admin::serve(admin, metrics.clone(), health.clone());
        let shared = Arc::new(Shared {
            health: health.clone(),
            grpc: ServerMetrics::new(&metrics),
            database: PoolMetrics::new(&metrics),
            certificate_expiry: metrics.gauges(
                "qpc_certificate_expiry_timestamp_seconds",
                "When a certificate in use expires.",
                &["certificate"],
            ),
            certificate_lifetime: metrics.gauges(
                "qpc_certificate_lifetime_seconds",
                "How long it is valid for in all.",
                &["certificate"],
            ),
            key_created: metrics.gauges(
                "qpc_key_created_timestamp_seconds",
                "When the current version of a kind of key was made.",
                &["kind"],
            ),
            replica: keys::replica_name(port),
            local,
            listeners: Mutex::new(listeners),
        });

        let (mut stops, mut running) = (BTreeMap::new(), JoinSet::new());
        for &(service, run) in runners {
            let tls = match &authority {
                Some(authority) => InternalTls::issue(authority, service)?,
                None => InternalTls::read(&config, service)?,
            };
            let stop = CancellationToken::new();
            stops.insert(service, stop.clone());
            let context = Context {
                service,
                config: config.clone(),
                metrics: metrics.clone(),
                tls,
                stop,
                held: Default::default(),
                shared: shared.clone(),
            };
            InternalTls::follow_files(&context);
            running.spawn(async move { (service, run(context).await) });
        }
        Ok(Self {
            config,
            health,
            stops,
            running,
            _admin: AbortOnDropHandle::new(tokio::spawn(admin)),
        })
    }

    /// Waits until every service is ready, or one fails to start.
    pub async fn ready(&mut self) -> Result<(), Fatal> {
        let health = self.health.clone();
        self.unless_a_service_ends(health.all_serving()).await
    }

    /// Runs until `stop` ends or a service fails, and then drains.
    pub async fn run_until(mut self, stop: impl Future<Output = ()>) -> Result<(), Fatal> {
        let outcome = self.unless_a_service_ends(stop).await;
        tracing::info!("stopping");
        self.stops.keys().for_each(|&service| self.health.enter(service, Phase::Stopping));
        if tokio::time::timeout(self.config.shutdown_timeout, self.drain()).await.is_err() {
            tracing::warn!("some calls were still in flight at `shutdown_timeout`");
        }
        outcome
    }

    /// Callers stop before those they call, so that calls in flight can finish.
    async fn drain(&mut self) {
        for service in [
            Service::Gateway,
            Service::Federation,
            Service::Delivery,
            Service::Auth,
            Service::Cache,
            Service::KeyTransparency,
        ] {
            while let Some(stop) = self.stops.get(&service) {
                stop.cancel();
                match self.running.join_next().await {
                    Some(Ok((ended, _))) => drop(self.stops.remove(&ended)),
                    _ => return,
                }
            }
        }
    }

    async fn unless_a_service_ends(&mut self, wait: impl Future<Output = ()>) -> Result<(), Fatal> {
        tokio::select! {
            () = wait => Ok(()),
            Some(ended) = self.running.join_next() => {
                let (service, outcome) = ended.context("a service panicked")?;
                self.stops.remove(&service);
                outcome.and(Err(anyhow!("{service} stopped by itself").into()))
            }
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stops.values().for_each(CancellationToken::cancel);
    }
}

/// Catches SIGTERM and SIGINT from now on. The future ends at the first of either.
pub fn termination() -> Result<impl Future<Output = ()>, Fatal> {
    let catch = |kind| signal(kind).context("cannot catch signals");
    let (mut terminate, mut interrupt) =
        (catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
