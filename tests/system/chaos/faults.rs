//! What goes wrong, and what counts as its end.

use qpc_tests::{Cluster, Relay, Service};
use rand::Rng;

use super::Chaos;

const LOSS: f64 = 0.2;

#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    /// SIGKILL for one replica. It is over at once, since the other must carry on alone.
    KillReplica(Service),
    /// SIGKILL for both, until they are ready again.
    KillService(Service),
    RestartPostgres,
    CrashPostgres,
    /// The primary's host vanishes, until the standby has been promoted and has its address.
    FailOver,
    /// The same, but the primary stays up and keeps its connections, read-only.
    SwitchOver,
    Cut(Links),
    /// A fifth of the packets, on every link.
    Loss,
    /// SIGKILL for every sender in mid-send and for every reader, until they are started again.
    KillClients,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Links {
    Clients,
    Services,
    Database,
}

impl Fault {
    pub(super) fn all() -> Vec<Self> {
        [
            &Cluster::SERVICES.map(Self::KillReplica)[..],
            &Cluster::SERVICES.map(Self::KillService),
            &[Self::RestartPostgres, Self::CrashPostgres, Self::FailOver, Self::SwitchOver],
            &Links::ALL.map(Self::Cut),
            &[Self::Loss, Self::KillClients],
        ]
        .concat()
    }

    pub(super) fn one_of_each_kind() -> [Self; 7] {
        [
            Self::KillReplica(Service::Gateway),
            Self::KillService(Service::Delivery),
            Self::CrashPostgres,
            Self::FailOver,
            Self::Cut(Links::Services),
            Self::Loss,
            Self::KillClients,
        ]
    }

    /// Returns at the fault's end.
    pub(super) async fn inflict(self, chaos: &mut Chaos, beats: u32) {
        let Chaos { traffic, cluster, dice } = chaos;
        match self {
            Self::KillReplica(service) => {
                cluster.kill(service, dice.gen_range(0..Cluster::REPLICAS)).await;
            }
            Self::KillService(service) => {
                for number in 0..Cluster::REPLICAS {
                    cluster.kill(service, number).await;
                }
                match service {
                    Service::Gateway | Service::Delivery => traffic.stall(beats).await,
                    // Logins and proofs last a while, so those who have them may chat on.
                    Service::Auth | Service::KeyTransparency => traffic.run(beats).await,
                    Service::Cache | Service::Federation => traffic.flow().await,
                }
                traffic.during(cluster.mend()).await;
            }
            Self::RestartPostgres => {
                traffic.during(cluster.database.stop()).await;
                traffic.stall(beats).await;
                traffic.during(cluster.database.start()).await;
            }
            Self::CrashPostgres => {
                traffic.during(cluster.database.crash()).await;
                traffic.stall(beats).await;
                traffic.during(cluster.database.start()).await;
            }
            Self::FailOver => {
                traffic.during(cluster.database.lose_host()).await;
                traffic.stall(beats).await;
                traffic.during(cluster.database.promote()).await;
            }
            Self::SwitchOver => {
                traffic.during(cluster.database.demote()).await;
                traffic.stall(beats).await;
                traffic.during(cluster.database.promote()).await;
            }
            Self::Cut(links) => {
                let relays = links.of(cluster);
                relays.iter().for_each(|relay| relay.go_down());
                traffic.stall(beats).await;
                relays.iter().for_each(|relay| relay.heal());
            }
            Self::Loss => {
                let relays = Links::ALL.map(|links| links.of(cluster)).concat();
                relays.iter().for_each(|relay| relay.lose(LOSS, dice.r#gen()));
                traffic.run(beats).await;
                traffic.flow().await;
                assert!(relays.iter().any(|relay| relay.lost() > 0));
                relays.iter().for_each(|relay| relay.heal());
            }
            Self::KillClients => traffic.kill_clients().await,
        }
    }
}

impl Links {
    const ALL: [Self; 3] = [Self::Clients, Self::Services, Self::Database];

    fn of(self, cluster: &Cluster) -> Vec<&Relay> {
        match self {
            Self::Clients => cluster.outer_links().collect(),
            Self::Services => cluster.inner_links().collect(),
            Self::Database => vec![&cluster.database.relay],
        }
    }
}
