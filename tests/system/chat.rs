//! Two people and the `qpc` command.

use futures::future::join_all;
use qpc_tests::{Stack, User, eventually};
use serde_json::json;

const MESSAGE_LIMIT: usize = 5 << 20;

fn awkward_texts() -> Vec<String> {
    let texts = [
        "x",
        "é e\u{301}",
        "Привет",
        "你好，世界",
        "مرحبا بالعالم",
        "नमस्ते",
        "👩‍👩‍👧 🇺🇦",
        " two\n\nlines \t",
        "nul \0 \u{1b}[2J",
        "'; DROP TABLE entries; --",
    ];
    let sizes = [70_000, MESSAGE_LIMIT].map(|size| "ü".repeat(size / 2));
    texts.into_iter().map(String::from).chain(sizes).chain(["after the large one".into()]).collect()
}

#[tokio::test]
async fn once_messages_arrive_intact_and_in_order_online_or_not_over_both_transports() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let texts = awkward_texts();
    for (sending, reading) in [("quic", "tcp"), ("tcp", "quic")] {
        // The tablet is online throughout, and Bob's first device only afterwards.
        let tablet = stack.user("bob").with("QPC_TRANSPORT", reading);
        tablet.ok(&["login", "bob"]).await;
        let mut online = tablet.spawn(&["--json", "recv", "--follow"]);
        for text in &texts {
            alice
                .command(&["--transport", sending, "send", "bob", "-"])
                .run_with_input(format!("{text}\n"))
                .await
                .ok();
        }
        assert!(
            User::texts(&online.wait_for_json(texts.len()).await) == texts,
            "online, on {reading}"
        );
        assert_eq!(online.stop().await.ok().json().len(), texts.len());
        assert!(tablet.recv().await.is_empty());
        assert!(
            bob.clone().with("QPC_TRANSPORT", reading).recv().await == texts,
            "offline, on {reading}"
        );
    }
}

#[tokio::test]
async fn the_commands_print_what_the_manual_says() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let me = bob.json(&["whoami"]).await.remove(0);
    let proved = alice.json(&["check-key", " BOB "]).await.remove(0);
    assert_eq!(
        proved,
        json!({"address": "bob@localhost", "fingerprint": me["fingerprint"], "devices": [me["device"]], "verified": true, "version": 1})
    );
    for (command, transport) in [("health", "quic"), ("ping", "tcp")] {
        let answer =
            stack.user("nobody").json(&[command, "--transport", transport]).await.remove(0);
        assert_eq!((&answer["status"], &answer["transport"]), (&json!("ok"), &json!(transport)));
        assert!(answer["rtt_ms"].as_f64().unwrap() > 0.0);
    }

    let sent = alice.json(&["send", "bob@localhost", "red\u{1b}[31m\nline"]).await.remove(0);
    let mut got = bob.json(&["recv"]).await.remove(0);
    assert_eq!(bob.json(&["history", "alice"]).await, [got.clone()]);
    assert_eq!(alice.json(&["history", "bob"]).await, [got.clone()]);
    assert!(humantime::parse_rfc3339(got["sent_at"].take().as_str().unwrap()).is_ok());
    let expected = json!({
        "type": "message", "id": sent["id"], "from": "alice@localhost", "to": "bob@localhost", "group": null,
        "text": "red\u{1b}[31m\nline", "sent_at": null, "reply_to": null, "attachment": null,
    });
    assert_eq!(got, expected);
    assert!(
        bob.ok(&["history", "alice"])
            .await
            .stdout
            .ends_with(" alice@localhost: red\\u{1b}[31m\\nline\n")
    );
    assert_eq!(bob.ok(&["recv", "--wait", "0.1"]).await.stdout, "");
    assert_eq!(alice.ok(&["recv"]).await.stdout, "");
    assert_eq!(bob.json(&["refresh-keypackage"]).await, [json!({"single_use": 32})]);

    // A home remembers its server.
    let bare =
        ["QPC_SERVER", "QPC_SERVER_NAME", "QPC_CA_CERT"].into_iter().fold(bob, User::without);
    bare.send("bob", "a note to myself").await;
    assert_eq!(bare.history("bob").await, ["a note to myself"]);
}

#[tokio::test]
async fn converged_two_people_who_write_first_at_the_same_moment_share_one_conversation() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    // Neither channel can be created until both have been asked for.
    let sql = stack.sql().await;
    let mut hold = sql.begin().await.unwrap();
    sqlx::query("LOCK delivery.channels IN EXCLUSIVE MODE").execute(&mut *hold).await.unwrap();
    let (mut hers, mut his) =
        (alice.spawn(&["send", "bob", "from Alice"]), bob.spawn(&["send", "alice", "from Bob"]));
    let waiting = "SELECT count(*) FROM pg_locks WHERE relation = 'delivery.channels'::regclass AND NOT granted";
    eventually("both to create a channel", async || {
        sqlx::query_scalar::<_, i64>(waiting).fetch_one(&sql).await.unwrap() >= 2
    })
    .await;
    hold.commit().await.unwrap();
    hers.wait().await.ok();
    his.wait().await.ok();

    assert_eq!(
        sqlx::query_scalar::<_, i64>("SELECT count(*) FROM delivery.channels")
            .fetch_one(&sql)
            .await
            .unwrap(),
        1
    );
    let history = alice.json(&["history", "bob"]).await;
    assert_eq!(history.len(), 2);
    assert_eq!(bob.json(&["history", "alice"]).await, history);
    assert_eq!(
        (alice.recv().await, bob.recv().await),
        (vec!["from Bob".to_owned()], vec!["from Alice".to_owned()])
    );
}

#[tokio::test]
async fn once_processes_that_share_a_home_neither_lose_nor_repeat_nor_reorder() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let lines = |writer: usize| (0..60).map(|line| format!("{writer}:{line}")).collect::<Vec<_>>();
    let mut readers = [(); 2].map(|()| bob.spawn(&["--json", "recv", "--follow"]));
    let senders = (0..3).map(|writer| {
        alice.command(&["send", "bob", "--lines"]).run_with_input(lines(writer).join("\r\n\n"))
    });
    let reply = bob.command(&["send", "alice", "--lines"]).run_with_input(lines(3).join("\n"));
    let (sent, reply) = tokio::join!(join_all(senders), reply);
    assert!(sent.into_iter().chain([reply]).all(|output| output.ok().stdout.lines().count() == 60));

    eventually("all to be shown", async || {
        readers.iter().map(|reader| reader.stdout().lines().count()).sum::<usize>() >= 180
    })
    .await;
    let mut shown = Vec::new();
    for reader in &mut readers {
        shown.extend(User::texts(&reader.stop().await.ok().json()));
    }
    shown.sort();
    let mut expected: Vec<_> = (0..3).flat_map(lines).collect();
    expected.sort();
    assert_eq!(shown, expected);

    let history = bob.history("alice").await;
    assert_eq!(alice.history("bob").await, history);
    for writer in 0..4 {
        assert!(
            history
                .iter()
                .filter(|text| text.starts_with(&format!("{writer}:")))
                .eq(&lines(writer))
        );
    }
}

#[tokio::test]
async fn a_new_home_joins_with_no_one_else_online_and_every_device_sees_what_follows() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    alice.send("bob", "before").await;
    let laptop = stack.user("alice");
    laptop.ok(&["login", "Alice"]).await;
    laptop.send("bob", "from the laptop").await;
    bob.send("alice", "to both").await;

    assert_eq!(bob.recv().await, ["before", "from the laptop"]);
    assert_eq!(alice.recv().await, ["from the laptop", "to both"]);
    assert_eq!(laptop.history("bob").await, ["from the laptop", "to both"]);
    assert_eq!(bob.json(&["check-key", "alice"]).await[0]["devices"].as_array().unwrap().len(), 2);
}

#[tokio::test]
async fn a_waiting_reader_hears_the_reply_in_a_chat_that_another_process_began() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let mut waiting = alice.spawn(&["--json", "recv", "--wait", "600"]);
    let subscribed = r#"qpc_gateway_calls_total{method="Subscribe"}"#;
    eventually("Alice to subscribe", async || stack.metric(subscribed).await >= 1.0).await;
    alice.send("bob", "question").await;
    bob.send("alice", "answer").await;
    assert_eq!(User::texts(&waiting.wait().await.ok().json()), ["answer"]);
}

#[tokio::test]
async fn the_shell_sends_and_shows_messages_as_they_come() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let mut shell = alice.spawn(&["repl"]);
    shell.write("/to bob\nhello there\n//slash\n/whoami\n").await;
    shell.wait_for("fingerprint").await;
    assert_eq!(bob.recv().await, ["hello there", "/slash"]);
    bob.send("alice", "and back").await;
    shell.wait_for("bob@localhost: and back").await;
    shell.write("/to bobb\nnot for Bob\n").await;
    shell.wait().await.fails(2, "nobody is chosen");
    assert!(bob.recv().await.is_empty());
}
