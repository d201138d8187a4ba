//! Services follow PostgreSQL to a promoted standby, with no restart and no change of settings.

use qpc_tests::{Cluster, User, eventually, get};

#[tokio::test]
async fn services_leave_a_primary_that_has_turned_read_only_and_find_the_new_one() {
    let mut cluster = Cluster::start().await;
    let (alice, bob) = (cluster.user("alice", 0), cluster.user("bob", 1));
    tokio::join!(alice.ok(&["register", "alice"]), bob.ok(&["register", "bob"]));
    let mut listening = bob.spawn(&["--json", "recv", "--follow"]);
    alice.send("bob", "before").await;

    // Calls go on meanwhile, so connections are opened while the address leads to the old server.
    cluster.database.demote().await;
    let (refused, ()) =
        tokio::join!(alice.run(&["send", "bob", "meanwhile"]), wait_for_readiness(&cluster, 503));
    refused.fails(4, "database");
    cluster.database.promote().await;
    wait_for_readiness(&cluster, 200).await;

    // The old server still answers, and knows nothing of Carol. Signing up writes in two services.
    let carol = cluster.user("carol", 0);
    carol.ok(&["register", "carol"]).await;
    alice.send("bob", "after").await;
    carol.send("bob", "hello").await;
    let mut shown = User::texts(&listening.wait_for_json(4).await);
    shown.retain(|text| text != "hello");
    assert_eq!(shown, ["before", "meanwhile", "after"]);
    assert_eq!(bob.history("carol").await, ["hello"]);
}

/// Nothing tells the old primary's connections that it has been replaced. It reports that it takes
/// writes, though without its standby it never acknowledges one.
#[tokio::test]
async fn services_leave_a_primary_that_does_not_know_that_it_has_been_replaced() {
    let mut cluster = Cluster::start().await;
    let (alice, bob) = (cluster.user("alice", 0), cluster.user("bob", 1));
    tokio::join!(alice.ok(&["register", "alice"]), bob.ok(&["register", "bob"]));
    alice.send("bob", "before").await;

    cluster.database.promote().await;
    for &service in &Cluster::SERVICES[1..] {
        for number in 0..Cluster::REPLICAS {
            let log = async || cluster.replica(service, number).process.stderr();
            eventually("a replica to notice", async || log().await.contains("failed over")).await;
        }
    }
    let carol = cluster.user("carol", 0);
    carol.ok(&["register", "carol"]).await;
    alice.send("carol", "after").await;
    assert_eq!(carol.recv().await, ["after"]);
    assert_eq!(bob.recv().await, ["before"]);
}

async fn wait_for_readiness(cluster: &Cluster, status: u16) {
    for &service in &Cluster::SERVICES[1..] {
        for number in 0..Cluster::REPLICAS {
            let address = cluster.replica(service, number).metrics_address();
            let has_it = async || get(address, "/readyz").await.unwrap().0 == status;
            eventually(&format!("{service}'s /readyz to give {status}"), has_it).await;
        }
    }
}
