//! Blocking someone, and declining an invitation.

use qpc_tests::Stack;
use serde_json::json;

use super::{log_in, members, names, news, people, say};

#[tokio::test]
async fn a_block_holds_on_every_device_and_in_every_conversation_until_it_is_lifted() {
    let stack = Stack::start().await;
    let [alice, bob, mallory] = people(&stack, ["alice", "bob", "mallory"]).await;
    let laptop = log_in(&stack, "alice").await;
    bob.ok(&["group", "create", "team", "alice", "mallory"]).await;
    mallory.send("alice", "unread spam").await;
    alice.run(&["block", "malory"]).await.fails(1, "no account named");
    alice.run(&["block", "alice"]).await.fails(2, "itself");
    alice.ok(&["block", "Mallory"]).await;
    let tablet = log_in(&stack, "alice").await;

    mallory.send("alice", "more spam").await;
    mallory.ok(&["group", "create", "trap", "alice"]).await;
    say(&mallory, "trap", "spam in a group").await;
    say(&mallory, "team", "spam for all").await;
    say(&bob, "team", "hello").await;
    for device in [&alice, &laptop, &tablet] {
        assert_eq!(
            news(device).await.iter().filter(|line| *line != "alice added").collect::<Vec<_>>(),
            ["team/bob: hello"]
        );
        assert_eq!(names(device).await, ["team"]);
        assert_eq!(
            device.json(&["blocked"]).await,
            [json!({"address": "mallory@localhost", "blocked": true})]
        );
    }
    assert_eq!(members(&mallory, "trap").await, ["MALLORY"]);
    laptop.run(&["send", "mallory", "go away"]).await.fails(1, "is blocked");
    let lists: Vec<Vec<u8>> = sqlx::query_scalar("SELECT sealed FROM auth.lists")
        .fetch_all(&stack.sql().await)
        .await
        .unwrap();
    assert!(!lists.is_empty() && !lists.concat().windows(7).any(|part| part == b"mallory"));

    tablet.ok(&["unblock", "mallory"]).await;
    mallory.send("alice", "sorry").await;
    assert_eq!(news(&alice).await, ["/mallory: sorry"]);
}

#[tokio::test]
async fn a_server_that_loses_the_list_lifts_no_block() {
    let stack = Stack::start().await;
    let [alice, mallory] = people(&stack, ["alice", "mallory"]).await;
    alice.ok(&["block", "mallory"]).await;
    sqlx::query("DELETE FROM auth.lists").execute(&stack.sql().await).await.unwrap();
    mallory.send("alice", "spam").await;
    assert!(news(&alice).await.is_empty());
    assert_eq!(log_in(&stack, "alice").await.json(&["blocked"]).await.len(), 1);
}

#[tokio::test]
async fn declining_leaves_the_group_and_drops_what_it_sent_but_nothing_else() {
    let stack = Stack::start().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    alice.send("bob", "before").await;
    alice.ok(&["group", "create", "offer", "bob"]).await;
    say(&alice, "offer", "join us").await;
    assert_eq!(names(&bob).await, ["offer"]);
    alice.send("bob", "after").await;
    say(&alice, "offer", "please").await;

    bob.ok(&["group", "decline", "offer"]).await;
    assert_eq!(news(&bob).await, ["/alice: before", "/alice: after"]);
    bob.run(&["history", "--group", "offer"]).await.fails(1, "no group");
    assert_eq!(news(&alice).await, ["bob left"]);

    alice.ok(&["group", "add", "offer", "bob"]).await;
    say(&alice, "offer", "once more").await;
    assert_eq!(news(&bob).await, ["bob added", "offer/alice: once more"]);
}
