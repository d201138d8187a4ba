//! A restored domain and its peer.

use qpc_tests::Stack;

use super::{come_back, members, say};

#[tokio::test]
async fn a_peer_recovers_from_a_restored_hub() {
    let [mut a, b] = Stack::federated(["a.example", "b.example"]).await;
    let (alice, bob, carol) =
        tokio::join!(a.register("alice"), b.register("bob"), b.register("carol"));
    alice.ok(&["group", "create", "team", "bob@b.example"]).await;
    alice.send("bob@b.example", "hello").await;
    bob.receives(&["hello"]).await;
    let backup = a.back_up().await;
    alice.ok(&["group", "add", "team", "carol@b.example"]).await;
    alice.ok(&["group", "create", "late", "bob@b.example"]).await;
    say(&alice, "late", "in the late group").await;
    bob.receives(&["in the late group"]).await;
    say(&bob, "team", "copied").await;
    bob.send("alice@a.example", "direct").await;
    say(&bob, "late", "an answer").await;
    let newcomer = a.register("newcomer").await;
    newcomer.send("carol@b.example", "from the newcomer").await;
    a.await_copies().await;
    carol.recv_events(2).await;

    a.restore(&backup).await;
    come_back(&[
        (&bob, &[]),
        (&carol, &[]),
        (&alice, &["copied", "direct", "an answer"]),
        (&newcomer, &[]),
    ])
    .await;
    say(&carol, "team", "all well?").await;
    alice.receives(&["all well?"]).await;
    bob.receives(&["all well?"]).await;
    carol.send("newcomer@a.example", "welcome back").await;
    newcomer.receives(&["welcome back"]).await;
    assert_eq!(members(&alice, "team").await.len(), 3);
    a.await_peer("b.example", |peer| peer["backlog"] == 0).await;
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_restored_domain_gets_its_copies_again_from_their_hub() {
    let [a, mut b] = Stack::federated(["a.example", "b.example"]).await;
    let (alice, bob) = tokio::join!(a.register("alice"), b.register("bob"));
    alice.send("bob@b.example", "hello").await;
    bob.receives(&["hello"]).await;
    let backup = b.back_up().await;
    alice.ok(&["group", "create", "late", "bob@b.example"]).await;
    say(&alice, "late", "read").await;
    bob.receives(&["read"]).await;
    let newcomer = b.register("newcomer").await;
    alice.ok(&["group", "add", "late", "newcomer@b.example"]).await;
    say(&alice, "late", "unread").await;
    alice.send("bob@b.example", "direct").await;
    a.await_copies().await;

    b.restore(&backup).await;
    come_back(&[(&bob, &["unread", "direct"]), (&newcomer, &["unread"])]).await;
    say(&bob, "late", "all well?").await;
    alice.receives(&["all well?"]).await;
    newcomer.receives(&["all well?"]).await;
}
