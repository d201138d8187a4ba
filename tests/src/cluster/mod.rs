//! A deployment as in production: two replicas of each service, and a database with a standby.
//! Every link crosses a [`Relay`], and nothing restarts but by the test's hand.

mod database;
mod postgres;

use std::net::SocketAddr;

pub use database::Database;
use futures::future::join_all;
pub use postgres::Postgres;
use qpc_rpc::Service;

use crate::{Relay, Replica, Stack, User};

pub struct Cluster {
    nodes: Vec<Node>,
    pub database: Database,
    /// Stopped. It made the certificates and the database's first contents.
    stack: Stack,
}

struct Node {
    service: Service,
    replica: Replica,
    /// Where its callers reach it. A gateway's stands for a balancer.
    relay: Relay,
}

impl Cluster {
    pub const REPLICAS: usize = 2;

    /// Federation is off, as it is by default.
    pub const SERVICES: [Service; 5] = [
        Service::Gateway,
        Service::Auth,
        Service::Delivery,
        Service::KeyTransparency,
        Service::Cache,
    ];

    pub async fn start() -> Self {
        let mut stack = Stack::builder().split().start().await;
        let database = Database::copy_of(&stack).await;
        stack.stop().await.ok();

        let mut planned = Vec::new();
        for service in Self::SERVICES.into_iter().flat_map(|service| [service; Self::REPLICAS]) {
            let replica = stack.replica_on(service, database.address());
            planned.push((service, Relay::to(replica.address()).await, replica));
        }
        let addresses = Self::SERVICES[1..].iter().map(|&called| {
            let replicas = planned.iter().filter(|(service, ..)| *service == called);
            (called, replicas.map(|(_, relay, _)| relay.address).collect::<Vec<_>>())
        });
        let addresses: Vec<_> = addresses.collect();
        let nodes = planned.into_iter().map(async |(service, relay, mut replica)| {
            for (called, replicas) in &addresses {
                replica = replica.calling(*called, replicas);
            }
            Node { service, relay, replica: replica.start().await }
        });
        Self { nodes: join_all(nodes).await, database, stack }
    }

    /// A new home for `name`, which reaches the gateway of that number while it runs.
    pub fn user(&self, name: &str, gateway: usize) -> User {
        self.stack.user(name).with("QPC_SERVER", self.node(Service::Gateway, gateway).relay.address)
    }

    pub fn replica(&self, service: Service, number: usize) -> &Replica {
        &self.node(service, number).replica
    }

    /// The network between clients and the gateways.
    pub fn outer_links(&self) -> impl Iterator<Item = &Relay> {
        self.nodes.iter().filter(|node| node.is_gateway()).map(|node| &node.relay)
    }

    /// The network among the services.
    pub fn inner_links(&self) -> impl Iterator<Item = &Relay> {
        self.nodes.iter().filter(|node| !node.is_gateway()).map(|node| &node.relay)
    }

    /// SIGKILL for one replica. The clients of a gateway are sent to another, if one runs.
    pub async fn kill(&mut self, service: Service, number: usize) {
        let node = self.nodes.iter_mut().filter(|node| node.service == service).nth(number);
        let output = node.expect("there is such a replica").replica.process.kill().await;
        assert_eq!(output.code, 137, "{service} had ended by itself:\n{}", output.stderr);
        self.balance();
    }

    /// Stops one replica with SIGTERM and starts it again, as a roll-out does.
    pub async fn restart(&mut self, service: Service, number: usize) {
        let mut places = (0..self.nodes.len()).filter(|&at| self.nodes[at].service == service);
        let place = places.nth(number).expect("there is such a replica");
        self.nodes[place].replica.process.stop().await.ok();
        self.balance();
        self.nodes[place].replica.restart().await;
        self.balance();
    }

    /// Starts the replicas that were killed, and replaces a standby that was promoted. Says
    /// whether there was any of either.
    pub async fn mend(&mut self) -> bool {
        let restarts = self.nodes.iter_mut().map(async |node| {
            let has_ended = node.replica.process.has_ended();
            if has_ended {
                let output = node.replica.process.wait().await;
                assert_eq!(
                    output.code, 137,
                    "{} ended by itself:\n{}",
                    node.service, output.stderr
                );
                node.replica.restart().await;
            }
            has_ended
        });
        let restarted = join_all(restarts).await.contains(&true);
        self.balance();
        self.database.mend().await || restarted
    }

    fn balance(&mut self) {
        let mut running: Vec<SocketAddr> = Vec::new();
        for node in self.nodes.iter_mut().filter(|node| node.is_gateway()) {
            running.extend((!node.replica.process.has_ended()).then(|| node.replica.address()));
        }
        for node in self.nodes.iter().filter(|node| node.is_gateway()) {
            let own = node.replica.address();
            let other = running.first().filter(|_| !running.contains(&own));
            node.relay.switch_to(other.copied().unwrap_or(own));
        }
    }

    fn node(&self, service: Service, number: usize) -> &Node {
        let mut replicas = self.nodes.iter().filter(|node| node.service == service);
        replicas.nth(number).expect("there is such a replica")
    }
}

impl Node {
    fn is_gateway(&self) -> bool {
        self.service == Service::Gateway
    }
}
