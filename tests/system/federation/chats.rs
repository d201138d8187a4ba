//! What holds inside one domain holds across several.

use std::fs;

use qpc_tests::{Stack, User};

use super::{members, post};

#[tokio::test]
async fn two_domains_carry_chats_files_and_changes_of_devices_and_stay_blind() {
    let [a, b] = Stack::federated(["a.example", "b.example"]).await;
    let (alice, bob) = tokio::join!(a.register("alice"), b.register("bob"));
    alice
        .run(&["send", "nobody@b.example", "x"])
        .await
        .fails(1, "no account named nobody@b.example");
    alice
        .run(&["send", "bob@c.example", "x"])
        .await
        .fails(1, "a.example does not federate with c.example");
    let (seen, own) =
        (alice.json(&["check-key", "bob@b.example"]).await, bob.json(&["whoami"]).await);
    assert!(seen[0]["verified"] == true && seen[0]["fingerprint"] == own[0]["fingerprint"]);

    alice.send("bob@b.example", "secret of the hub").await;
    bob.receives(&["secret of the hub"]).await;
    let (file, saved) = (b.path("plans.bin"), a.path("saved"));
    let content: Vec<u8> = (0..1_100_000u32).map(|n| (n % 251) as u8).collect();
    fs::write(&file, &content).unwrap();
    bob.ok(&["send", "alice@a.example", "secret of the copy", "--file", file.to_str().unwrap()])
        .await;
    let message = alice.recv_events(1).await.remove(0);
    assert_eq!(message["from"], "bob@b.example");
    alice
        .ok(&["download", message["id"].as_str().unwrap(), "--output", saved.to_str().unwrap()])
        .await;
    assert!(fs::read(saved).unwrap() == content);

    let (phone, id) = b.log_in("bob").await;
    alice.send("bob@b.example", "to both").await;
    tokio::join!(bob.receives(&["to both"]), phone.receives(&["to both"]));
    bob.ok(&["device", "revoke", &id]).await;
    alice.send("bob@b.example", "to one").await;
    assert_eq!(User::texts(&bob.recv_events(1).await), ["to one"]);
    assert!(!phone.run(&["recv"]).await.stdout.contains("to one"));
    let reads = "SELECT count(*) FROM delivery.readers JOIN delivery.channels USING (log) WHERE until IS NULL";
    for stack in [&a, &b] {
        let readers: i64 = sqlx::query_scalar(reads).fetch_one(&stack.sql().await).await.unwrap();
        assert_eq!(readers, 1, "each domain has only its own device that is left");
        stack.assert_blind_to(&["secret of the", "plans.bin", "correct horse"]).await;
    }
    assert_eq!(alice.history("bob@b.example").await, bob.history("alice@a.example").await);
}

#[tokio::test]
async fn converged_two_people_who_write_first_at_once_get_one_chat_whoever_is_its_hub() {
    let [a, b] = Stack::federated(["a.example", "b.example"]).await;
    let (alice, bob, carol) =
        tokio::join!(a.register("alice"), b.register("bob"), b.register("carol"));
    tokio::join!(alice.send("bob@b.example", "from a"), bob.send("alice@a.example", "from b"));
    tokio::join!(alice.receives(&["from b"]), bob.receives(&["from a"]));
    assert_eq!(alice.history("bob@b.example").await, bob.history("alice@a.example").await);

    // As if b.example had asked first, and its user had then gone no further.
    let chosen = "INSERT INTO delivery.pairs (direct_key, hub) VALUES (sha256(E'alice@a.example\\ncarol@b.example'), 'b.example')";
    sqlx::query(chosen).execute(&a.sql().await).await.unwrap();
    alice.send("carol@b.example", "made over there").await;
    carol.receives(&["made over there"]).await;
    let hubs = "SELECT hub FROM delivery.logs WHERE kind = 1 ORDER BY id";
    let mut both = Vec::new();
    for stack in [&a, &b] {
        both.push(
            sqlx::query_scalar::<_, Option<String>>(hubs)
                .fetch_all(&stack.sql().await)
                .await
                .unwrap(),
        );
    }
    assert!(
        both[0].len() == 2 && both[1].len() == 2 && both[0][0].is_some() != both[1][0].is_some(),
        "{both:?}"
    );
    assert_eq!((both[0][1].as_deref(), both[1][1].as_deref()), (Some("b.example"), None));
}

#[tokio::test]
async fn closed_a_group_over_three_domains_changes_its_members_from_any_of_them() {
    let [a, b, c] = Stack::federated(["a.example", "b.example", "c.example"]).await;
    let (alice, bob, carol) =
        tokio::join!(a.register("alice"), b.register("bob"), c.register("carol"));
    alice.ok(&["group", "create", "team", "bob@b.example"]).await;
    alice.ok(&["group", "promote", "team", "bob@b.example"]).await;
    a.await_copies().await;
    a.ops(&["peer", "block", "c.example"]).await.ok();
    let add = ["group", "add", "team", "carol@c.example"];
    bob.run(&add).await.fails(1, "a.example does not federate with c.example");
    a.ops(&["peer", "unblock", "c.example"]).await.ok();
    bob.ok(&add).await;
    a.await_copies().await;
    post(&carol, "team", "one").await;
    tokio::join!(alice.receives(&["one"]), bob.receives(&["one"]));

    bob.ok(&["group", "remove", "team", "carol@c.example"]).await;
    post(&alice, "team", "without carol").await;
    a.await_copies().await;
    carol.run(&["send", "--group", "team", "x"]).await.fails(1, "no longer in the group");
    let head = "SELECT head FROM delivery.logs WHERE kind = 1";
    let head = async |stack: &Stack| {
        sqlx::query_scalar::<_, i64>(head).fetch_one(&stack.sql().await).await.unwrap()
    };
    assert_eq!(
        head(&c).await + 1,
        head(&a).await,
        "a domain is sent nothing after its last member has gone"
    );

    alice.ok(&add).await;
    bob.ok(&["group", "rename", "team", "crew"]).await;
    post(&bob, "crew", "two").await;
    tokio::join!(alice.receives(&["two"]), carol.receives(&["two"]));
    bob.ok(&["group", "leave", "crew"]).await;
    a.await_copies().await;
    for user in [&alice, &carol] {
        assert_eq!(members(user, "crew").await, ["alice@a.example", "carol@c.example"]);
    }
    assert_eq!(User::texts(&carol.json(&["history", "--group", "crew"]).await), ["one", "two"]);
}
