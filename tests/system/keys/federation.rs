//! The domain's key.

use qpc_tests::{Flow, Stack};

use super::Keys;

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_peer_learns_the_new_key_at_once_and_one_that_was_away_follows_past_a_retired_one() {
    let [mut a, b] = Stack::federated(["a.example", "b.example"]).await;
    let (keys, (mut alice, mut bob)) =
        (Keys::of(&b), tokio::join!(a.register("alice"), b.register("bob")));
    (alice.name, bob.name) = ("alice@a.example".into(), "bob@b.example".into());
    let (flow, first) = (Flow::between([alice.clone(), bob.clone()]), b.card().await);
    flow.goes_on().await;

    keys.rotate("federation").await;
    keys.retire("federation").await;
    let second = b.card().await;
    assert_ne!(first["key"], second["key"]);
    a.await_peer("b.example", |peer| peer["key"] == second["key"]).await;
    flow.goes_on().await;
    flow.finish().await;

    a.stop().await.ok();
    for _ in 0..2 {
        keys.rotate("federation").await;
    }
    keys.retire("federation").await;
    a.restart().await;
    let fourth = b.card().await;
    a.await_peer("b.example", |it| it["key"] == fourth["key"] && it["state"] == "established")
        .await;
    alice.send("bob@b.example", "still you").await;
    bob.receives(&["still you"]).await;
}
