//! One other domain, as a replica holds it while it is listed.

use std::sync::atomic::AtomicBool;

use qpc_identity::{Domain, PublicKey};
use qpc_runtime::{config::HostPort, database::PgPool};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{
    Federation, copier, inbound::Quota, keys::MAX_KEYS, link::Link, memory::Memory, relay,
};

pub(crate) struct Peer {
    pub(crate) domain: Domain,
    pub(crate) address: HostPort,
    pub(crate) revision: i64,
    /// Nobody here has vouched for its address.
    pub(crate) is_discovered: bool,
    pub(crate) link: Link,
    pub(crate) outgoing: relay::Outgoing,
    pub(crate) queue: copier::Queue,
    pub(crate) quota: Quota,
    /// Whether this replica is the one that copies to it.
    pub(crate) is_mine: AtomicBool,
    /// Ends its link, its connections and its copying.
    pub(crate) gone: CancellationToken,
    keys: watch::Sender<Vec<PublicKey>>,
}

/// A row of `peers`.
pub(crate) struct Entry {
    pub(crate) domain: Domain,
    pub(crate) address: HostPort,
    pub(crate) revision: i64,
    pub(crate) is_discovered: bool,
    pub(crate) keys: Vec<PublicKey>,
}

impl Peer {
    pub(crate) fn new(entry: Entry, federation: &Federation) -> Self {
        let shared = entry.is_discovered.then_some(&federation.memory_of_discovered);
        let memory = Memory::of_one(crate::message_limit(&federation.config), shared);
        Self {
            domain: entry.domain,
            address: entry.address,
            revision: entry.revision,
            is_discovered: entry.is_discovered,
            link: Link::default(),
            outgoing: relay::Outgoing::new(memory.awaited.clone()),
            queue: copier::Queue::default(),
            quota: Quota::new(&federation.config.federation, memory),
            is_mine: AtomicBool::new(false),
            gone: CancellationToken::new(),
            keys: watch::Sender::new(entry.keys),
        }
    }

    /// Oldest first. None if it is known by its certificate.
    pub(crate) fn keys(&self) -> Vec<PublicKey> {
        self.keys.borrow().clone()
    }

    /// Ends once a later key is known than the one that is the latest now.
    pub(crate) fn key_replaced(&self) -> impl Future<Output = ()> + use<> {
        let mut keys = self.keys.subscribe();
        async move { drop(keys.changed().await) }
    }

    /// Takes the table's keys, unless this replica has gone further since they were read.
    pub(crate) fn learn_keys(&self, stored: Vec<PublicKey>) {
        self.keys.send_if_modified(|keys| {
            let is_later = stored.last().is_some_and(|last| !keys.contains(last));
            if is_later {
                *keys = stored;
            }
            is_later
        });
    }

    /// The first key always stays, since it is how the peer's entry in a file is recognised.
    pub(crate) async fn advance_keys(
        &self,
        pool: &PgPool,
        known: &[PublicKey],
        later: Vec<PublicKey>,
    ) -> sqlx::Result<()> {
        let mut keys = [known, &later].concat();
        keys.drain(1..keys.len().saturating_sub(MAX_KEYS).max(1));
        let bytes = |keys: &[PublicKey]| Vec::from_iter(keys.iter().map(|key| key.0.to_vec()));
        sqlx::query!(
            "UPDATE federation.peers SET keys = $3 WHERE domain = $1 AND keys = $2",
            self.domain.as_str(),
            &bytes(known),
            &bytes(&keys),
        )
        .execute(pool)
        .await?;
        self.learn_keys(keys);
        Ok(())
    }
}
