//! Stacks as each other's peers.

use std::{fs, net::SocketAddr};

use futures::future::join_all;
use serde_json::Value;

use super::Stack;
use crate::{Output, Relay, eventually_some};

impl Stack {
    /// A stack of each domain, all of them peers.
    pub async fn federated<const N: usize>(domains: [&str; N]) -> [Self; N] {
        let stacks = join_all(domains.map(|domain| Self::builder().domain(domain).start())).await;
        Self::federate(&Vec::from_iter(&stacks)).await;
        stacks.try_into().ok().expect("one for each domain")
    }

    /// Each adds the export of every other.
    pub async fn federate(stacks: &[&Self]) {
        let cards = &join_all(stacks.iter().map(|stack| stack.card())).await;
        let pairs =
            (0..stacks.len()).flat_map(|own| (0..stacks.len()).map(move |other| (own, other)));
        join_all(
            pairs
                .filter(|(own, other)| own != other)
                .map(async |(own, other)| stacks[own].add_peer(&cards[other]).await.ok()),
        )
        .await;
    }

    /// What `peer export` prints.
    pub async fn card(&self) -> Value {
        serde_json::from_str(&self.ops(&["peer", "export"]).await.ok().stdout)
            .expect("the export is JSON")
    }

    /// Where other domains connect.
    pub async fn peer_address(&self) -> SocketAddr {
        self.card().await["address"]
            .as_str()
            .and_then(|address| address.parse().ok())
            .expect("an address")
    }

    pub async fn add_peer(&self, card: &Value) -> Output {
        let path = self.path(&format!("card-{}", rand::random::<u64>()));
        fs::write(&path, card.to_string()).expect("writing a card");
        self.ops(&["peer", "add", path.to_str().expect("a plain path")]).await
    }

    /// Adds `other`, to be dialled through the relay that is returned.
    pub async fn add_peer_by_relay(&self, other: &Self) -> Relay {
        let (mut card, relay) = (other.card().await, Relay::to(other.peer_address().await).await);
        card["address"] = relay.address.to_string().into();
        self.add_peer(&card).await.ok();
        relay
    }

    /// Waits until the line of `peer list` for `domain` is as `wanted`, and gives it.
    pub async fn await_peer(&self, domain: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually_some(&format!("a state of the peer {domain}"), async || {
            let peers = self.ops(&["--json", "peer", "list"]).await.ok().json();
            peers.into_iter().find(|peer| peer["domain"] == domain && wanted(peer))
        })
        .await
    }

    pub async fn await_link(&self, domain: &str) {
        self.await_peer(domain, |peer| peer["state"] == "established").await;
    }

    pub async fn await_peer_error(&self, domain: &str, words: &str) -> Value {
        self.await_peer(domain, |peer| {
            peer["last_error"].as_str().is_some_and(|error| error.contains(words))
        })
        .await
    }

    /// Waits until every peer has all that this hub holds for it.
    pub async fn await_copies(&self) {
        let sql = self.sql().await;
        let query = "SELECT NOT EXISTS (SELECT FROM delivery.copies JOIN delivery.logs ON id = log WHERE cursor < least(head, until))";
        crate::eventually("the copies to catch up", async || {
            sqlx::query_scalar(query).fetch_one(&sql).await.expect("the cursors")
        })
        .await;
    }
}
