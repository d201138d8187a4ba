//! The disaster drill: everything is lost but the last backup.

use qpc_tests::{Flow, Stack};

use super::{catch_up, come_back, fingerprint, members, people, say};

#[tokio::test]
async fn durable_and_once_across_the_loss_of_the_database_and_the_blobs() {
    let mut stack = Stack::start().await;
    let [alice, bob, carol, dave, erin, frank] =
        people(&stack, ["alice", "bob", "carol", "dave", "erin", "frank"]).await;
    let (tablet, tablet_id) = stack.log_in("alice").await;
    alice.ok(&["group", "create", "team", "bob", "carol"]).await;
    alice.send("bob", "long ago").await;
    catch_up(&[&bob, &carol, &tablet]).await;
    let file = stack.path("plans");
    std::fs::write(&file, "the plans").unwrap();
    let sent = alice.json(&["send", "bob", "--file", file.to_str().unwrap(), "a file"]).await;
    let builds = stack.build_machine(&["ci"]).await;
    builds.upload("artifact", b"built").await;

    let flow = Flow::between([erin.clone(), frank.clone()]);
    flow.goes_on().await;
    let backup = stack.back_up().await;
    flow.goes_on().await;
    flow.finish().await;

    say(&carol, "team", "carol's last").await;
    alice.ok(&["group", "add", "team", "dave"]).await;
    alice.ok(&["device", "revoke", &tablet_id]).await;
    let newcomer = stack.register("newcomer").await;
    newcomer.send("dave", "from the newcomer").await;
    dave.send("bob", "a new chat").await;
    catch_up(&[&dave]).await;
    say(&dave, "team", "dave's first").await;
    alice.send("bob", "acknowledged").await;
    erin.send("frank", "after the flow").await;
    let key = fingerprint(&newcomer).await;
    let spent = "SELECT digest FROM auth.single_use_packages WHERE body IS NULL";
    let spent: Vec<Vec<u8>> =
        sqlx::query_scalar(spent).fetch_all(&stack.sql().await).await.unwrap();
    catch_up(&[&alice, &carol]).await;

    stack.restore(&backup).await;
    come_back(&[
        (&bob, &["a file", "carol's last", "a new chat", "dave's first", "acknowledged"]),
        (&frank, &["after the flow"]),
        (&dave, &[]),
        (&carol, &[]),
        (&alice, &[]),
        (&erin, &[]),
        (&newcomer, &[]),
    ])
    .await;

    let saved = stack.path("saved");
    bob.ok(&["download", sent[0]["id"].as_str().unwrap(), "--output", saved.to_str().unwrap()])
        .await;
    assert_eq!(std::fs::read(saved).unwrap(), b"the plans");
    builds.download("artifact").await.holds(b"built");

    tablet.run(&["recv"]).await.fails(3, "does not know this device");
    assert_eq!(erin.json(&["check-key", "newcomer"]).await[0]["fingerprint"], key);
    stack.user("newcomer").ok(&["login", "newcomer"]).await;
    let offered =
        "SELECT count(*) FROM auth.single_use_packages WHERE body IS NOT NULL AND digest = ANY($1)";
    let offered: i64 =
        sqlx::query_scalar(offered).bind(&spent).fetch_one(&stack.sql().await).await.unwrap();
    assert!(spent.len() > 4 && offered == 0);

    say(&bob, "team", "all well?").await;
    for user in [&alice, &carol, &dave] {
        user.receives(&["all well?"]).await;
        assert_eq!(members(user, "team").await, ["alice", "bob", "carol", "dave"]);
    }
    dave.send("newcomer", "welcome back").await;
    newcomer.receives(&["welcome back"]).await;
    for user in [&alice, &bob, &newcomer] {
        user.ok(&["directory", "check"]).await;
    }
    stack.ops(&["smoke"]).await.ok();
}
