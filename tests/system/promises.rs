//! The promises of `docs/architecture.md`, under crashes, outages and a server that cheats.

use std::{fs, path::Path};

use qpc_tests::{Relay, Stack, eventually};

fn copy_home(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    fs::create_dir(to).unwrap();
    for file in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), to.join(file.file_name())).unwrap();
    }
}

/// The text of each message, and the type of each other event.
fn outline(events: &[serde_json::Value]) -> Vec<&str> {
    events
        .iter()
        .map(|event| {
            event[if event["type"] == "message" { "text" } else { "type" }].as_str().unwrap()
        })
        .collect()
}

#[tokio::test]
async fn durable_acknowledged_messages_survive_sigkill_of_the_stack_and_the_sender() {
    let mut stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let lines: Vec<_> = (0..3000).map(|number| format!("line {number}")).collect();
    let mut sender = alice.spawn(&["--json", "send", "bob", "--lines"]);
    sender.write(lines.join("\n") + "\n").await;
    sender.wait_for_json(1).await;
    stack.kill().await;
    sender.kill().await;
    let printed = sender
        .stdout()
        .lines()
        .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap())
        .collect::<Vec<_>>();
    let acknowledged: Vec<_> =
        printed.iter().filter(|line| line["queued"].is_null()).map(|line| &line["id"]).collect();

    // Bob reads before Alice returns, so her outbox cannot make up for a loss.
    stack.restart().await;
    let mut received = bob.json(&["recv"]).await;
    assert!(
        !acknowledged.is_empty()
            && received
                .iter()
                .map(|message| &message["id"])
                .take(acknowledged.len())
                .eq(acknowledged)
    );
    alice.ok(&["recv"]).await;
    received.extend(bob.json(&["recv"]).await);
    assert_eq!(outline(&received), lines[..received.len()]);
    assert_eq!(alice.history("bob").await, lines[..received.len()]);
}

#[tokio::test]
async fn durable_messages_wait_in_the_outbox_while_the_server_or_its_database_is_down() {
    let mut stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let mut listening = bob.spawn(&["--json", "recv", "--follow"]);
    stack.stop().await;
    let queued = alice
        .run(&["--json", "send", "bob", "first ever"])
        .await
        .fails(4, "waits in the outbox")
        .object();
    alice
        .command(&["send", "bob", "--lines"])
        .run_with_input("second\nthird")
        .await
        .fails(4, "outbox");
    alice.run(&["send", "nobody", "to no one"]).await.fails(4, "outbox");
    alice.run(&["health"]).await.fails(4, "cannot reach the server");
    alice.run(&["recv"]).await.fails(4, "cannot reach the server");
    alice.ok(&["whoami"]).await;

    stack.restart().await;
    alice.ok(&["ping"]).await;
    let received = listening.wait_for_json(3).await;
    assert_eq!(outline(&received), ["first ever", "second", "third"]);
    assert_eq!(received[0]["id"], queued["id"]);
    let returned = alice.json(&["recv"]).await;
    assert_eq!(
        (outline(&returned), &returned[0]["text"]),
        (vec!["undelivered"], &"to no one".into())
    );

    stack.stop_postgres().await;
    alice.run(&["send", "bob", "fourth"]).await.fails(4, "database");
    alice.run(&["health"]).await.fails(4, "database");
    stack.start_postgres().await;
    stack.wait_until_ready().await;
    alice.send("bob", "fifth").await;
    assert_eq!(outline(&listening.wait_for_json(5).await)[3..], ["fourth", "fifth"]);
}

#[tokio::test]
async fn once_a_message_whose_acknowledgement_is_lost_is_stored_twice_and_shown_once() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    alice.send("bob", "first").await;
    let relay = Relay::to(stack.address()).await;
    let distant = alice.clone().with("QPC_SERVER", relay.address).with("QPC_TRANSPORT", "tcp");
    let mut sender = distant.spawn(&["--json", "send", "bob", "--lines"]);
    sender.write("second\n").await;
    sender.wait_for_json(1).await;

    let stored = stack.metric("qpc_enqueue_total").await;
    relay.drop_tcp_answers();
    sender.write("third\n").await;
    eventually("the message to be stored", async || {
        stack.metric("qpc_enqueue_total").await > stored
    })
    .await;
    relay.cut_tcp();
    assert_eq!(sender.wait().await.ok().json().len(), 2);

    assert_eq!(stack.metric("qpc_enqueue_total").await, stored + 2.0);
    assert_eq!(outline(&bob.json(&["recv"]).await), ["first", "second", "third"]);
    assert_eq!(outline(&alice.json(&["history", "bob"]).await), ["first", "second", "third"]);
}

#[tokio::test]
async fn blind_no_text_or_password_is_in_the_database_the_logs_or_a_home() {
    let stack = Stack::builder().env("QPC_LOG_LEVEL", "debug").start().await;
    let secrets = ["tiger-lily-swordfish", "meet me at the old mill", "a wrong guess at it"];
    let (alice, bob) =
        (stack.user("alice").with("QPC_PASSWORD", secrets[0]), stack.register("bob").await);
    alice.ok(&["register", "alice"]).await;
    stack
        .user("alice")
        .with("QPC_PASSWORD", secrets[2])
        .run(&["login", "alice"])
        .await
        .fails(3, "wrong");
    alice.send("bob", secrets[1]).await;
    bob.send("alice", "k").await;
    assert_eq!(bob.recv().await, [secrets[1]]);
    stack.assert_blind_to(&secrets).await;
    assert!(!stack.log().contains("alice") && !stack.metrics().await.0.contains("alice"));
    assert!(stack.dump().await.contains("alice@localhost"), "the search would miss what is there");

    let holds = |bytes: &[u8], part: &[u8]| bytes.windows(part.len()).any(|window| window == part);
    for file in [&alice, &bob].into_iter().flat_map(|user| fs::read_dir(user.home()).unwrap()) {
        let bytes = fs::read(file.unwrap().path()).unwrap();
        assert!(secrets.iter().chain(&["alice@"]).all(|secret| !holds(&bytes, secret.as_bytes())));
    }

    // Apart from its position and time, a row is the same whoever sent it and however long it was.
    let rows = "SELECT body, to_jsonb(entries) - 'position' - 'stored_at' - 'body' || jsonb_build_object('size', length(body)) AS rest FROM delivery.entries WHERE kind = 1";
    let rows: Vec<(Vec<u8>, String)> = sqlx::query_as(sqlx::AssertSqlSafe(format!(
        "SELECT body, rest::text FROM ({rows}) AS rows"
    )))
    .fetch_all(&stack.sql().await)
    .await
    .unwrap();
    let [(hers, her_rest), (his, his_rest)] = &rows[..] else { panic!("{} messages", rows.len()) };
    assert_eq!(her_rest, his_rest);
    assert!(!holds(hers, b"alice@") && !holds(his, b"bob@"));
}

#[tokio::test]
async fn durable_a_device_that_was_away_past_retention_shows_a_gap_and_the_tables_empty() {
    let stack = Stack::builder().env("QPC_DELIVERY_RETENTION", "4s").start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let sql = stack.sql().await;
    let all_expired = async || {
        sqlx::query_scalar::<_, i64>("SELECT count(*) FROM delivery.entries")
            .fetch_one(&sql)
            .await
            .unwrap()
            == 0
    };

    // Bob misses the invitation itself; later a message; later still a commit.
    for round in 0..3 {
        if round == 2 {
            stack.user("alice").ok(&["login", "alice"]).await;
        }
        alice.send("bob", "missed").await;
        eventually("the backlog to expire", all_expired).await;
        eventually("the queue to be empty", async || {
            stack.metric("qpc_delivery_queue_depth").await == 0.0
        })
        .await;
        let mut returned = bob.spawn(&["--json", "recv", "--follow"]);
        returned.wait_for_json(1).await;
        let committed = "SELECT count(*) FROM delivery.logs WHERE kind = 1 AND head = last_commit";
        eventually("Bob's commit", async || {
            sqlx::query_scalar::<_, i64>(committed).fetch_one(&sql).await.unwrap() == 1
        })
        .await;
        alice.send("bob", "back in touch").await;
        returned.wait_for("back in touch").await;
        let events = returned.stop().await.ok().json();
        assert_eq!(outline(&events), ["gap", "back in touch"], "round {round}");
    }
}

#[tokio::test]
async fn a_home_put_back_from_a_copy_mends_itself_before_it_sends() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    alice.send("bob", "one").await;
    copy_home(&alice.home(), &stack.path("copy"));
    alice.send("bob", "two").await;
    bob.send("alice", "three").await;
    copy_home(&stack.path("copy"), &alice.home());
    alice.send("bob", "four").await;
    assert_eq!(outline(&bob.json(&["recv"]).await), ["one", "two", "four"]);
    assert_eq!(outline(&alice.json(&["history", "bob"]).await), ["one", "gap", "three", "four"]);
}

#[tokio::test]
async fn a_key_that_the_server_swaps_is_never_used() {
    let stack = Stack::start().await;
    let alice = stack.register("alice").await;
    let (bob, _mallory) = (stack.register("bob").await, stack.register("mallory").await);
    let sql = stack.sql().await;
    let device = hex::decode(bob.json(&["whoami"]).await[0]["device"].as_str().unwrap()).unwrap();
    let swap = "UPDATE auth.single_use_packages SET body = (SELECT body FROM auth.single_use_packages ORDER BY id DESC LIMIT 1) WHERE device = $1";
    assert!(sqlx::query(swap).bind(device).execute(&sql).await.unwrap().rows_affected() > 0);
    alice
        .run(&["send", "bob", "for Bob alone"])
        .await
        .fails(1, "no device with a usable KeyPackage");

    let swap = "UPDATE key_transparency.records SET record = (SELECT record FROM key_transparency.records WHERE address = 'mallory@localhost') WHERE address = 'bob@localhost'";
    assert_eq!(sqlx::query(swap).execute(&sql).await.unwrap().rows_affected(), 1);
    alice.run(&["check-key", "bob"]).await.fails(5, "directory");
    alice.run(&["send", "bob", "for Bob alone"]).await.fails(5, "directory");
    assert_eq!(stack.metric("qpc_enqueue_total").await, 0.0);
}

#[tokio::test]
async fn a_directory_that_rolls_back_is_caught_by_the_last_checkpoint() {
    let mut stack = Stack::start().await;
    let alice = stack.register("alice").await;
    stack.stop().await;
    let (database, copy) = (stack.dir().join("postgres"), stack.path("postgres"));
    qpc_tests::Program::new("cp").arg("-a").args([&database, &copy]).run().await.ok();
    stack.restart().await;
    stack.register("bob").await;
    alice.ok(&["check-key", "bob"]).await;

    stack.stop().await;
    fs::remove_dir_all(&database).unwrap();
    fs::rename(copy, database).unwrap();
    stack.restart().await;
    alice.run(&["check-key", "alice"]).await.fails(5, "restored");
    // Once the log has grown as long again, it is a fork.
    stack.register("mallory").await;
    alice.run(&["check-key", "mallory"]).await.fails(5, "histor");
}

#[tokio::test]
async fn converged_a_device_that_the_roster_hides_commits_from_joins_again() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    alice.send("bob", "one").await;
    assert_eq!(bob.recv().await, ["one"]);
    // As if one commit had dropped Bob's device from the roster, and another had followed.
    let device = hex::decode(bob.json(&["whoami"]).await[0]["device"].as_str().unwrap()).unwrap();
    let hide = "WITH log AS (UPDATE delivery.logs SET head = 4, last_commit = 4 WHERE kind = 1 RETURNING id),
                     reader AS (UPDATE delivery.readers SET until = 3 FROM log WHERE log = id AND device = $1)
                INSERT INTO delivery.entries (log, position, kind, body) SELECT id, generate_series(3, 4), 2, 'junk' FROM log";
    sqlx::query(hide).bind(device).execute(&stack.sql().await).await.unwrap();

    bob.send("alice", "two").await;
    alice.send("bob", "three").await;
    assert_eq!(
        (alice.recv().await, bob.recv().await),
        (vec!["two".to_owned()], vec!["three".to_owned()])
    );
}

#[tokio::test]
async fn no_process_reports_as_sent_or_queued_what_another_has_given_up() {
    let stack = Stack::builder().env("QPC_LIMITS_ACCOUNT_CHANNELS", "1").start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    bob.send("bob", "this is Bob's one channel").await;
    for refused in
        futures::future::join_all((0..4).map(|_| alice.run(&["send", "bob", "hello"]))).await
    {
        assert_eq!(refused.fails(1, "which is the limit").stdout, "");
    }
}
