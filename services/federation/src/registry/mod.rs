//! The peers that this replica talks with, kept in step with the tables.
//!
//! Every replica holds a link to every peer, and answers them all. For each, one replica does the
//! copying and reports the state. While replicas come and go two may do so at once, which is harmless.

mod table;

use std::{
    collections::{BTreeMap, HashSet},
    hash::{DefaultHasher, Hash, Hasher},
    panic::AssertUnwindSafe,
    sync::{Arc, Mutex, atomic::Ordering},
    time::Duration,
};

use futures::FutureExt;
use qpc_identity::Domain;
use qpc_runtime::{Fault, database::in_time, lock};
use qpc_wire::WireError;

pub(crate) use self::table::REPLICA_LIFETIME;
use crate::{Federation, copier, link, peer::Peer};

const PERIOD: Duration = Duration::from_secs(1);

pub(crate) struct Registry {
    replica: i64,
    peers: Mutex<BTreeMap<Domain, Arc<Peer>>>,
    blocks: Mutex<HashSet<String>>,
    /// Held while the tables are read and applied, so that an older reading never replaces a newer.
    refreshing: tokio::sync::Mutex<()>,
}

impl Registry {
    pub(crate) fn new() -> Self {
        Self {
            replica: rand::random(),
            peers: Mutex::default(),
            blocks: Mutex::default(),
            refreshing: Default::default(),
        }
    }

    pub(crate) fn get(&self, domain: &Domain) -> Option<Arc<Peer>> {
        lock(&self.peers).get(domain).cloned()
    }

    pub(crate) fn all(&self) -> Vec<Arc<Peer>> {
        lock(&self.peers).values().cloned().collect()
    }
}

pub(crate) async fn start(federation: &Arc<Federation>) -> Result<(), Fault> {
    table::enter_listed(&federation.pool, &federation.config).await?;
    federation.refresh().await?;
    let this = federation.clone();
    federation.context.every("peers", PERIOD, move || {
        let this = this.clone();
        async move { in_time(this.config.internal.timeout, this.refresh()).await }
    });
    Ok(())
}

/// Lets the others take over its peers at once.
pub(crate) async fn leave(federation: &Federation) {
    let _turn = federation.registry.refreshing.lock().await;
    let _ = in_time(PERIOD, table::leave(&federation.pool, federation.registry.replica)).await;
}

impl Federation {
    /// The peer of that name, after discovering it if that is allowed.
    pub(crate) async fn peer(self: &Arc<Self>, domain: &Domain) -> Result<Arc<Peer>, Fault> {
        let unknown = || WireError::no_such_domain(self.config.domain.as_str(), domain.as_str());
        if let Some(peer) = self.registry.get(domain) {
            return Ok(peer);
        } else if !self.may_discover(domain) {
            return Err(unknown().into());
        }
        self.discover(domain).await?;
        Ok(self.registry.get(domain).ok_or_else(unknown)?)
    }

    /// Enters a peer as its well-known document has it now.
    pub(crate) async fn discover(self: &Arc<Self>, domain: &Domain) -> Result<(), Fault> {
        let card = self.discovery.fetch(&self.config, domain).await?;
        if table::enter_discovered(&self.pool, &card).await? || self.registry.get(domain).is_none()
        {
            self.refresh().await?;
        }
        Ok(())
    }

    fn may_discover(&self, domain: &Domain) -> bool {
        let settings = &self.config.federation;
        let is_allowed = if settings.allow.is_empty() {
            settings.open
        } else {
            settings.allow.iter().any(|it| it.matches(domain))
        };
        is_allowed && !self.is_blocked(domain)
    }

    fn is_blocked(&self, domain: &Domain) -> bool {
        *domain == self.config.domain
            || self.config.federation.block.iter().any(|pattern| pattern.matches(domain))
            || lock(&self.registry.blocks).contains(domain.as_str())
    }

    async fn refresh(self: &Arc<Self>) -> Result<(), Fault> {
        let registry = &self.registry;
        let _turn = registry.refreshing.lock().await;
        let reading = table::read(&self.pool).await?;
        *lock(&registry.blocks) = reading.blocks.into_iter().collect();
        let (entries, shut_out): (Vec<_>, Vec<_>) =
            reading.entries.into_iter().partition(|entry| {
                if entry.is_discovered {
                    self.may_discover(&entry.domain)
                } else {
                    !self.is_blocked(&entry.domain)
                }
            });
        let mut entries: BTreeMap<_, _> =
            entries.into_iter().map(|entry| (entry.domain.clone(), entry)).collect();
        {
            let mut peers = lock(&registry.peers);
            peers.retain(|domain, peer| match entries.get(domain) {
                Some(entry)
                    if (entry.revision, &entry.address) == (peer.revision, &peer.address) =>
                {
                    entries
                        .remove(domain)
                        .into_iter()
                        .for_each(|entry| peer.learn_keys(entry.keys));
                    true
                }
                _ => {
                    peer.gone.cancel();
                    self.metrics.forget(domain);
                    false
                }
            });
            for (domain, entry) in entries {
                let peer = Arc::new(Peer::new(entry, self));
                self.run_for(&peer, link::supervise);
                self.run_for(&peer, copier::copy_to);
                peers.insert(domain, peer);
            }
        }

        let mut reports = Vec::new();
        for peer in registry.all() {
            let weight = |replica: &i64| {
                let mut hasher = DefaultHasher::new();
                (replica, &peer.domain).hash(&mut hasher);
                hasher.finish()
            };
            let is_mine =
                reading.replicas.iter().all(|other| weight(other) <= weight(&registry.replica));
            peer.is_mine.store(is_mine, Ordering::Relaxed);
            let (status, backlog) = (peer.link.status(), peer.queue.backlog());
            self.metrics.report(&peer.domain, status.state, backlog.as_ref().filter(|_| is_mine));
            let error = status.error.or_else(|| peer.queue.trouble());
            reports.extend(is_mine.then(|| {
                table::Report::new(&peer.domain, link::name(status.state), backlog, error)
            }));
        }
        reports.extend(
            shut_out.iter().map(|entry| table::Report::new(&entry.domain, "blocked", None, None)),
        );
        table::report(&self.pool, (registry.replica, reading.at), &reports).await?;
        self.keys.follow(&self.context, &self.pool, &reading.own_keys).await
    }

    /// A task ends only by a panic, and then starts again: the peer must not be left without it.
    fn run_for<F>(self: &Arc<Self>, peer: &Arc<Peer>, task: fn(Arc<Self>, Arc<Peer>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (this, peer, gone) = (self.clone(), peer.clone(), peer.gone.clone());
        let again_and_again = async move {
            loop {
                let _ = AssertUnwindSafe(task(this.clone(), peer.clone())).catch_unwind().await;
                tokio::time::sleep(PERIOD).await;
            }
        };
        self.context.spawn(gone.run_until_cancelled_owned(again_and_again).map(drop));
    }
}
