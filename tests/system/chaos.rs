//! Steady traffic between real clients, while each part of a cluster fails in turn.

mod audit;
mod clients;
mod domains;
mod faults;
mod traffic;

use std::{
    env,
    time::{Duration, Instant},
};

use qpc_tests::{Cluster, User};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::SliceRandom};

use self::{
    faults::Fault,
    traffic::{Recovery, Traffic},
};

const RECOVERY_TARGET: Duration = Duration::from_secs(10);

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn durable_and_once_hold_through_each_kind_of_fault_and_traffic_resumes() {
    let mut chaos = Chaos::start(0).await;
    for fault in Fault::one_of_each_kind() {
        chaos.survive(fault, 1).await;
    }
    chaos.traffic.finish().await;
}

/// `QPC_TEST_SEED` repeats the choices of an earlier run, and `QPC_TEST_ROUNDS` sets its length.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "it is long, and it has a speed target; run `scripts/test-full chaos`"]
async fn traffic_is_back_within_ten_seconds_of_each_fault_in_any_order() {
    let given = |name| env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let seed = given("QPC_TEST_SEED").unwrap_or_else(rand::random);
    println!("QPC_TEST_SEED={seed}");
    let (mut chaos, mut slow) = (Chaos::start(seed).await, Vec::new());
    for _ in 0..given("QPC_TEST_ROUNDS").unwrap_or(3) {
        let mut faults = Fault::all();
        faults.shuffle(&mut chaos.dice);
        for fault in faults {
            // From a blip to well past the time after which clients give a connection up.
            let beats = chaos.dice.gen_range(1..=15);
            let recovery = chaos.survive(fault, beats).await;
            if recovery.chats.max(recovery.visitor) > RECOVERY_TARGET {
                slow.push((fault, recovery));
            }
        }
    }
    chaos.traffic.finish().await;
    assert!(slow.is_empty(), "traffic took over {RECOVERY_TARGET:?} to come back: {slow:#?}");
}

struct Chaos {
    traffic: Traffic,
    cluster: Cluster,
    dice: StdRng,
}

impl Chaos {
    async fn start(seed: u64) -> Self {
        let cluster = Cluster::start().await;
        let device = async |command, name, gateway, transport| -> User {
            let user = cluster.user(name, gateway).with("QPC_TRANSPORT", transport);
            user.ok(&[command, name]).await;
            user
        };
        let (alice, bob, carol, dave) = tokio::join!(
            device("register", "alice", 0, "quic"),
            device("register", "bob", 1, "auto"),
            device("register", "carol", 0, "tcp"),
            device("register", "dave", 1, "auto"),
        );
        let alices_phone = device("login", "alice", 1, "tcp").await;

        let mut traffic = Traffic::new(dave);
        traffic.converse(&[(&alice, &["bob"]), (&alices_phone, &["bob"]), (&bob, &["alice"])]);
        traffic.converse(&[(&bob, &["carol"]), (&carol, &["bob"])]);
        alice.ok(&["group", "create", "team", "bob", "carol"]).await;
        let team = &["--group", "team"][..];
        traffic.converse(&[(&alice, team), (&alices_phone, team), (&bob, team), (&carol, team)]);
        traffic.flow().await;
        Self { traffic, cluster, dice: StdRng::seed_from_u64(seed) }
    }

    /// Keeps `fault` up for `beats` of the traffic, and leaves the cluster whole and in use again.
    async fn survive(&mut self, fault: Fault, beats: u32) -> Recovery {
        print!("{:<30}", format!("{fault:?}"));
        // So that the fault finds messages on their way.
        self.traffic.burst(&mut self.dice).await;
        let began = Instant::now();
        fault.inflict(self, beats).await;
        let lasted = began.elapsed().as_secs_f64();
        let recovery = self.traffic.recover().await;
        println!("lasted {lasted:>4.1} s; {recovery}");
        if self.traffic.during(self.cluster.mend()).await {
            self.traffic.flow().await;
        }
        recovery
    }
}
