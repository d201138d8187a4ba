//! Conversations that have moved on since the backup.

use qpc_tests::{Stack, User, eventually};

use super::{catch_up, come_back, members, people, say};

#[tokio::test]
async fn lost_messages_come_once_and_in_order_and_no_position_is_given_out_twice() {
    let mut stack = Stack::start().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    alice.send("bob", "in the backup").await;
    let backup = stack.back_up().await;
    alice.send("bob", "read").await;
    assert_eq!(bob.recv().await, ["in the backup", "read"]);
    for text in ["unread 1", "unread 2"] {
        alice.send("bob", text).await;
    }

    stack.restore(&backup).await;
    // Bob writes where Alice's lost messages were, before she has heard of the restore.
    for text in ["a", "b", "c", "d"] {
        bob.send("alice", text).await;
    }
    come_back(&[(&alice, &["a", "b", "c", "d"]), (&bob, &["unread 1", "unread 2"])]).await;
    assert_eq!(
        bob.history("alice").await,
        ["in the backup", "read", "a", "b", "c", "d", "unread 1", "unread 2"]
    );
    // The leap counts as nothing unread.
    eventually("an empty queue", async || {
        stack.metrics().await.value("qpc_delivery_queue_depth") == Some(0.0)
    })
    .await;
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn running_clients_and_a_waiting_outbox_ride_a_restore_out() {
    let mut stack = Stack::start().await;
    let [alice, bob, carol] = people(&stack, ["alice", "bob", "carol"]).await;
    alice.ok(&["group", "create", "team", "bob"]).await;
    let backup = stack.back_up().await;
    alice.ok(&["group", "add", "team", "carol"]).await;
    say(&alice, "team", "lost").await;
    catch_up(&[&carol]).await;
    stack.stop().await;
    carol.run(&["send", "--group", "team", "queued"]).await.fails(4, "outbox");
    let mut listeners =
        [&alice, &bob, &carol].map(|user| user.spawn(&["--json", "recv", "--follow"]));

    stack.restore(&backup).await;
    for text in ["lost", "queued", "restored"] {
        listeners[1].wait_for(&format!("\"{text}\"")).await;
    }
    say(&bob, "team", "live").await;
    listeners[0].wait_for("live").await;
    listeners[2].wait_for("live").await;
    for listener in &mut listeners {
        let lines = listener.stop().await.json();
        assert!(
            lines.iter().all(|line| ["message", "membership", "restored"]
                .iter()
                .any(|kind| line["type"] == *kind)),
            "{lines:#?}"
        );
    }
}

#[tokio::test]
async fn closed_a_resent_message_reaches_only_those_it_was_for_and_a_removal_holds() {
    let mut stack = Stack::start().await;
    let [alice, bob, carol, dave] = people(&stack, ["alice", "bob", "carol", "dave"]).await;
    alice.ok(&["group", "create", "team", "bob", "carol"]).await;
    catch_up(&[&bob, &carol]).await;
    let backup = stack.back_up().await;
    alice.ok(&["group", "remove", "team", "carol"]).await;
    say(&alice, "team", "between").await;
    alice.ok(&["group", "add", "team", "dave"]).await;
    alice.ok(&["group", "rename", "team", "crew"]).await;
    say(&alice, "crew", "with dave").await;

    stack.restore(&backup).await;
    catch_up(&[&carol]).await;
    come_back(&[(&bob, &["between", "with dave"]), (&alice, &[]), (&dave, &["with dave"])]).await;
    say(&bob, "crew", "later").await;
    dave.receives(&["later"]).await;
    assert_eq!(User::texts(&carol.json(&["recv"]).await), [""; 0]);
    assert_eq!(members(&bob, "crew").await, ["alice", "bob", "dave"]);
    assert!(carol.json(&["group", "list"]).await.is_empty());
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_conversation_that_began_after_the_backup_is_made_again_by_any_member() {
    let mut stack = Stack::start().await;
    let [alice, bob, carol] = people(&stack, ["alice", "bob", "carol"]).await;
    let backup = stack.back_up().await;
    alice.ok(&["group", "create", "team", "bob", "carol"]).await;
    say(&bob, "team", "from bob").await;
    say(&alice, "team", "from alice").await;
    alice.send("carol", "direct").await;

    stack.restore(&backup).await;
    // Carol has heard of neither, and starts the direct chat anew. Bob is no admin.
    carol.send("alice", "from carol").await;
    say(&bob, "team", "anyone?").await;
    come_back(&[
        (&carol, &["from bob", "from alice", "direct", "anyone?"]),
        (&alice, &["from bob", "from carol", "anyone?"]),
        (&bob, &["from alice"]),
    ])
    .await;
    alice.ok(&["group", "remove", "team", "carol"]).await;
    assert_eq!(members(&bob, "team").await, ["alice", "bob"]);
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_second_restore_of_the_same_backup_loses_nothing_either() {
    let mut stack = Stack::start().await;
    let [alice, bob, carol] = people(&stack, ["alice", "bob", "carol"]).await;
    alice.ok(&["group", "create", "team", "bob", "carol"]).await;
    let backup = stack.back_up().await;
    alice.ok(&["group", "promote", "team", "bob"]).await;
    say(&alice, "team", "one").await;

    stack.restore(&backup).await;
    come_back(&[(&alice, &[]), (&bob, &["one"])]).await;
    say(&bob, "team", "two").await;
    stack.restore(&backup).await;
    come_back(&[(&carol, &["one", "two"]), (&alice, &["two"]), (&bob, &[])]).await;
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn retention_passes_over_a_leap_and_a_reader_who_was_behind_sees_one_gap() {
    let mut stack = Stack::start().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    alice.send("bob", "hello").await;
    catch_up(&[&bob]).await;
    alice.send("bob", "before").await;
    let backup = stack.back_up().await;
    stack.restore(&backup).await;
    alice.send("bob", "after").await;
    stack.run_sql("UPDATE delivery.entries SET stored_at = stored_at - interval '1 year'; UPDATE delivery.logs SET oldest_at = oldest_at - interval '1 year'").await;
    stack.restart().await;
    let sql = stack.sql().await;
    eventually("retention", async || {
        sqlx::query_scalar("SELECT NOT EXISTS (TABLE delivery.entries)")
            .fetch_one(&sql)
            .await
            .unwrap()
    })
    .await;

    alice.send("bob", "fresh").await;
    let events = bob.recv_events(1).await;
    assert!(User::texts(&events) == ["fresh"] && super::count(&events, "gap") == 1, "{events:#?}");
}

#[tokio::test]
async fn a_leap_with_no_notice_is_a_gap_and_a_later_device_reads_nothing_that_is_resent() {
    let stack = Stack::start().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    alice.send("bob", "before the tablet").await;
    bob.receives(&["before the tablet"]).await;
    let (tablet, _) = stack.log_in("bob").await;
    tablet.send("alice", "hello").await;
    catch_up(&[&alice, &bob, &tablet]).await;

    // The hub claims to have lost the whole log.
    let lie = "WITH leapt AS (INSERT INTO delivery.leaps SELECT id, 0, head, 1000 FROM delivery.logs WHERE kind = 1)
               UPDATE delivery.logs SET head = 1000 WHERE kind = 1";
    sqlx::query(lie).execute(&stack.sql().await).await.unwrap();
    let mut heard = [Vec::new(), Vec::new(), Vec::new()];
    for _ in 0..3 {
        for (user, events) in [&alice, &bob, &tablet].into_iter().zip(&mut heard) {
            events.extend(user.json(&["recv"]).await);
        }
    }
    for events in heard {
        assert!(super::count(&events, "gap") > 0, "{events:#?}");
        assert_eq!(User::texts(&events), [""; 0]);
    }
    alice.send("bob", "afterwards").await;
    tablet.receives(&["afterwards"]).await;
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_device_that_returns_last_gets_what_was_sent_while_the_restore_kept_it_outside() {
    let mut stack = Stack::start().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    alice.ok(&["group", "create", "team", "bob"]).await;
    catch_up(&[&bob]).await;
    let backup = stack.back_up().await;
    let (tablet, _) = stack.log_in("bob").await;
    catch_up(&[&tablet, &alice, &bob]).await;

    stack.restore(&backup).await;
    say(&alice, "team", "meanwhile").await;
    come_back(&[(&alice, &[]), (&bob, &["meanwhile"]), (&tablet, &["meanwhile"])]).await;
}
