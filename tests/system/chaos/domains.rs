//! One group over three domains, under traffic, while the links between them and the domains fail.

use futures::future::join_all;
use qpc_tests::{Relay, Replica, Service, Stack, User};
use rand::{SeedableRng, rngs::StdRng};
use serde_json::Value;

use super::traffic::Traffic;

/// The first is the hub.
const DOMAINS: [&str; 3] = ["a.example", "b.example", "c.example"];

#[derive(Clone, Copy, Debug)]
enum Fault {
    Partition(usize, usize),
    /// Every replica of that domain's federation service.
    KillFederation(usize),
    /// One of two, and not brought back until the traffic has gone on without it.
    KillReplica(usize),
    /// SIGKILL for all of it, PostgreSQL too.
    KillDomain(usize),
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn durable_once_and_converged_hold_across_domains_through_each_kind_of_fault() {
    let faults = [Fault::Partition(0, 1), Fault::KillFederation(0), Fault::KillDomain(2)];
    Domains::start(false).await.survive(&faults, 2).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "it is long; run `scripts/test-full chaos`"]
async fn durable_once_and_converged_hold_whichever_link_service_or_domain_fails() {
    let partitions = [(0, 1), (0, 2), (1, 2)].map(|(one, other)| Fault::Partition(one, other));
    let others = [Fault::KillReplica, Fault::KillFederation, Fault::KillDomain]
        .map(|fault| [0, 1, 2].map(fault));
    // Long enough for each link to be given up, and for every proof to need renewing.
    Domains::start(true)
        .await
        .survive(&[&partitions[..], others.as_flattened()].concat(), 35)
        .await;
}

struct Domains {
    traffic: Traffic,
    users: Vec<User>,
    /// From each domain to each other.
    links: Vec<((usize, usize), Relay)>,
    /// A second of each domain's federation service, if wanted.
    replicas: Vec<Replica>,
    stacks: Vec<Stack>,
}

impl Domains {
    async fn start(with_replicas: bool) -> Self {
        let stacks =
            join_all(DOMAINS.map(|domain| Stack::builder().domain(domain).split().start())).await;
        let pairs = [(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)];
        let links = join_all(pairs.map(async |(from, to)| {
            ((from, to), stacks[from].add_peer_by_relay(&stacks[to]).await)
        }))
        .await;
        let second = stacks
            .iter()
            .filter(|_| with_replicas)
            .map(|stack| stack.replica(Service::Federation).start());
        let replicas = join_all(second).await;
        let users = join_all(stacks.iter().map(|stack| stack.register("user"))).await;
        users[0].ok(&["group", "create", "team", "user@b.example", "user@c.example"]).await;
        stacks[0].await_copies().await;
        // Only a device that has proved the others once can do without their domains.
        join_all(users.iter().map(User::recv)).await;

        let (mut traffic, team) = (Traffic::new(users[0].clone()), &["--group", "team"][..]);
        traffic.converse(&Vec::from_iter(users.iter().map(|user| (user, team))));
        traffic.flow().await;
        Self { traffic, users, links, replicas, stacks }
    }

    async fn survive(mut self, faults: &[Fault], beats: u32) {
        let mut dice = StdRng::seed_from_u64(0);
        for (number, &fault) in faults.iter().enumerate() {
            self.traffic.burst(&mut dice).await;
            self.inflict(fault, beats).await;
            let ended = std::time::Instant::now();
            self.traffic.flow().await;
            println!("{fault:?}: the chat was back after {:.1} s", ended.elapsed().as_secs_f64());
            // A commit between faults, so that they also find copies that are an epoch behind.
            self.traffic
                .during(self.users[0].ok(&[
                    "group",
                    ["promote", "demote"][number % 2],
                    "team",
                    "user@b.example",
                ]))
                .await;
        }
        self.traffic.flow().await;
        self.traffic.finish().await;

        self.stacks[0].await_copies().await;
        let rosters: Vec<Vec<Value>> =
            join_all(self.users.iter().map(|user| user.json(&["group", "members", "team"]))).await;
        assert!(
            rosters[0].len() == 3 && rosters.iter().all(|roster| *roster == rosters[0]),
            "{rosters:?}"
        );
        let digest = "SELECT md5(string_agg(position || md5(body), '' ORDER BY position)) FROM delivery.entries WHERE kind <> 3";
        let logs = join_all(self.stacks.iter().map(async |stack| {
            sqlx::query_scalar::<_, String>(digest).fetch_one(&stack.sql().await).await.unwrap()
        }))
        .await;
        assert!(logs.iter().all(|log| *log == logs[0]), "the copies differ from the hub's log");
    }

    async fn inflict(&mut self, fault: Fault, beats: u32) {
        let Self { traffic, links, replicas, stacks, .. } = self;
        match fault {
            Fault::Partition(one, other) => {
                let cut = || {
                    links
                        .iter()
                        .filter(|(pair, _)| [(one, other), (other, one)].contains(pair))
                        .map(|(_, relay)| relay)
                };
                cut().for_each(Relay::go_down);
                traffic.run(beats).await;
                if one != 0 {
                    traffic.flow().await;
                }
                cut().for_each(Relay::heal);
            }
            Fault::KillReplica(domain) => {
                replicas[domain].process.kill().await;
                traffic.flow().await;
                traffic.during(replicas[domain].restart()).await;
            }
            Fault::KillFederation(domain) => {
                let stack = &stacks[domain];
                stack.kill_and_keep_down(Service::Federation).await;
                if let Some(replica) = replicas.get_mut(domain) {
                    replica.process.kill().await;
                }
                traffic.run(beats).await;
                traffic.during(stack.start_service(Service::Federation)).await;
                traffic.during(join_all(replicas.get_mut(domain).map(Replica::restart))).await;
            }
            Fault::KillDomain(domain) => {
                stacks[domain].kill().await;
                traffic.run(beats).await;
                if domain != 0 {
                    traffic.flow_without(&self.users[domain]).await;
                }
                traffic.during(stacks[domain].restart()).await;
            }
        }
    }
}
