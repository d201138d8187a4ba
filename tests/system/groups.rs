//! Groups, through the real `qpc`.

mod blocking;
mod repair;

use qpc_tests::{Stack, User};
use serde_json::{Value, json};

async fn people<const N: usize>(stack: &Stack, names: [&str; N]) -> [User; N] {
    let users = futures::future::join_all(names.map(|name| stack.register(name))).await;
    users.try_into().ok().unwrap()
}

async fn log_in(stack: &Stack, name: &str) -> User {
    let user = stack.user(name);
    user.ok(&["login", name]).await;
    user
}

async fn say(user: &User, group: &str, text: &str) {
    user.ok(&["send", "--group", group, text]).await;
}

/// Each event in a few words.
fn outline(events: &[Value]) -> Vec<String> {
    let text = |value: &Value| value.as_str().unwrap_or_default().replace("@localhost", "");
    let line = |event: &Value| match event["type"].as_str().unwrap() {
        "message" => {
            format!("{}/{}: {}", text(&event["group"]), text(&event["from"]), text(&event["text"]))
        }
        "membership" => {
            let members: Vec<_> = event["members"].as_array().unwrap().iter().map(text).collect();
            format!("{} {}", members.join("+"), text(&event["change"]))
        }
        "renamed" => format!("renamed {}", text(&event["name"])),
        other => other.into(),
    };
    // New devices of the user's own are no part of any group.
    events.iter().filter(|event| event["type"] != "account").map(line).collect()
}

async fn news(user: &User) -> Vec<String> {
    outline(&user.json(&["recv"]).await)
}

/// Admins are in upper case.
async fn members(user: &User, group: &str) -> Vec<String> {
    let name = |line: &Value| {
        let name = line["address"].as_str().unwrap().replace("@localhost", "");
        if line["admin"] == true { name.to_uppercase() } else { name }
    };
    user.json(&["group", "members", group]).await.iter().map(name).collect()
}

async fn names(user: &User) -> Vec<Value> {
    user.json(&["group", "list"]).await.into_iter().map(|mut line| line["name"].take()).collect()
}

#[tokio::test]
async fn closed_each_member_reads_what_was_sent_while_it_was_one_and_the_server_no_name() {
    let stack = Stack::builder().env("QPC_LOG_LEVEL", "debug").start().await;
    let [alice, bob, carol, dave] = people(&stack, ["alice", "bob", "carol", "dave"]).await;
    let (old, new) = ("night owls", "early birds 🐦");
    let created = alice.json(&["group", "create", old, "Bob", "carol@localhost"]).await.remove(0);
    assert_eq!(bob.json(&["group", "list"]).await, [json!({"id": created["id"], "name": old})]);
    let stored = stack.metric("qpc_enqueue_total").await;
    say(&alice, old, "one").await;
    assert_eq!(stack.metric("qpc_enqueue_total").await, stored + 1.0);

    // Carol is in and out again before she first looks.
    alice.ok(&["group", "remove", old, "carol"]).await;
    alice.ok(&["group", "add", old, "dave"]).await;
    say(&bob, old, "two").await;
    alice.ok(&["group", "rename", old, new]).await;
    say(&dave, new, "three").await;

    assert_eq!(news(&carol).await, ["carol added", "night owls/alice: one", "carol removed"]);
    assert_eq!(
        news(&dave).await,
        ["dave added", "early birds 🐦/bob: two", "renamed early birds 🐦"]
    );
    assert_eq!(alice.recv().await, ["two", "three"]);
    let history = outline(&bob.json(&["history", "--group", new]).await);
    assert_eq!(history[2..4], ["carol removed", "dave added"]);
    assert_eq!(history[1..], outline(&alice.json(&["history", "--group", new]).await)[1..]);
    assert_eq!(members(&dave, new).await, ["ALICE", "bob", "dave"]);
    carol.run(&["send", "--group", old, "still here?"]).await.fails(1, "no longer in the group");
    assert!(names(&carol).await.is_empty());
    assert_eq!(User::texts(&carol.json(&["history", "--group", old]).await), ["one"]);
    stack.assert_blind_to(&["night owls", "early birds"]).await;

    alice.ok(&["group", "add", new, "carol"]).await;
    say(&bob, new, "four").await;
    assert_eq!(news(&carol).await, ["carol added", "early birds 🐦/bob: four"]);
}

#[tokio::test]
async fn a_change_that_is_refused_says_why_and_changes_nothing() {
    let stack = Stack::builder().env("QPC_LIMITS_CHANNEL_DEVICES", "3").start().await;
    let [alice, bob, _carol, _dave] = people(&stack, ["alice", "bob", "carol", "dave"]).await;
    alice.ok(&["group", "create", "team", "bob"]).await;
    let stored = stack.metric("qpc_enqueue_total").await;
    for (user, arguments, code, cause) in [
        (&alice, &["group", "create", "other", "bob", "nobody"][..], 1, "no account named nobody"),
        (&alice, &["group", "create", " "], 2, "1 to 100 characters"),
        (&alice, &["group", "add", "team", "bob", "nobody"], 1, "no account named nobody"),
        (&alice, &["group", "add", "team", "carol", "dave"], 1, "at most 3 devices"),
        (&alice, &["group", "add", "tema", "carol"], 1, "no group tema"),
        (
            &alice,
            &["group", "remove", "team", "bob", "carol"],
            1,
            "carol@localhost is not in the group",
        ),
        (&alice, &["group", "demote", "team", "alice"], 1, "needs an admin"),
        (&alice, &["group", "rename", "team", "two\nlines"], 2, "control character"),
        (&alice, &["send", "--group", "team"], 2, "a message or --lines"),
        (&alice, &["send", "--group", "team", "bob", "hello"], 2, "cannot be used with"),
        (&bob, &["group", "add", "team", "carol"], 1, "only an admin"),
        (&bob, &["group", "remove", "team", "alice"], 1, "only an admin"),
        (&bob, &["group", "promote", "team", "bob"], 1, "only an admin"),
        (&bob, &["group", "rename", "team", "mine"], 1, "only an admin"),
    ] {
        user.run(arguments).await.fails(code, cause);
    }
    assert_eq!(stack.metric("qpc_enqueue_total").await, stored);
    assert_eq!(names(&alice).await, ["team"]);

    // A new device waits outside a full group, and holds nobody's messages up.
    alice.ok(&["group", "add", "team", "carol"]).await;
    let tablet = log_in(&stack, "bob").await;
    say(&alice, "team", "full house").await;
    assert_eq!(
        (bob.recv().await, news(&tablet).await),
        (vec!["full house".into()], vec!["warning".into()])
    );
}

#[tokio::test]
async fn the_last_admins_leaving_strands_nobody_and_groups_of_one_name_are_told_apart() {
    let stack = Stack::start().await;
    let [alice, bob, carol] = people(&stack, ["alice", "bob", "carol"]).await;
    let first =
        alice.json(&["group", "create", "team", "bob", "carol"]).await.remove(0)["id"].take();
    let second = carol.json(&["group", "create", "team", "bob"]).await.remove(0)["id"].take();
    let (first, second) = (first.as_str().unwrap(), second.as_str().unwrap());
    let refusal = bob.run(&["send", "--group", "team", "which?"]).await.fails(2, "several groups");
    assert!(refusal.stderr.contains(first) && refusal.stderr.contains(second));
    say(&bob, &second[..8], "to the second").await;
    let shown = carol.ok(&["recv"]).await.stdout;
    assert!(
        shown.contains(&format!("bob@localhost in [team] {}: to the second", &second[..8])),
        "{shown}"
    );

    alice.ok(&["group", "leave", "team"]).await;
    assert_eq!(news(&carol).await, ["alice left", "bob promoted"]);
    carol.ok(&["group", "leave", first]).await;
    bob.ok(&["group", "add", first, "carol"]).await;
    bob.ok(&["group", "promote", first, "carol"]).await;
    carol.ok(&["group", "demote", first, "bob"]).await;
    say(&bob, first, "without Alice").await;
    assert_eq!(members(&bob, first).await, ["bob", "CAROL"]);
    assert_eq!((carol.recv().await, news(&alice).await), (vec!["without Alice".into()], vec![]));

    for user in [&carol, &bob] {
        user.ok(&["group", "leave", first]).await;
    }
    assert_eq!(bob.json(&["group", "list"]).await, [json!({"id": second, "name": "team"})]);
}

#[tokio::test]
async fn a_new_home_joins_every_group_with_its_name_and_no_one_else_online() {
    let stack = Stack::start().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    bob.ok(&["group", "create", "his own"]).await;
    // Bob's first device never sees this one, nor its new name.
    alice.ok(&["group", "create", "draft", "bob"]).await;
    alice.ok(&["group", "rename", "draft", "hers"]).await;

    let tablet = log_in(&stack, "bob").await;
    assert_eq!(
        (names(&tablet).await, news(&tablet).await),
        (vec![json!("hers"), json!("his own")], vec![])
    );
    let mut listening = tablet.spawn(&["--json", "recv", "--follow"]);
    say(&alice, "hers", "to both").await;
    say(&bob, "his own", "to my tablet").await;
    listening.wait_for_json(2).await;
    alice.ok(&["group", "rename", "hers", "ours"]).await;
    listening.wait_for_json(3).await;
    alice.ok(&["group", "create", "late", "bob"]).await;
    say(&alice, "late", "pushed").await;
    let mut heard = outline(&listening.wait_for_json(5).await);
    heard[..2].sort();
    assert_eq!(
        heard,
        [
            "hers/alice: to both",
            "his own/bob: to my tablet",
            "renamed ours",
            "bob added",
            "late/alice: pushed"
        ]
    );

    let lost = tablet.json(&["whoami"]).await.remove(0)["device"].take();
    bob.ok(&["device", "revoke", lost.as_str().unwrap()]).await;
    let reading = "SELECT count(*) FROM delivery.readers JOIN delivery.channels USING (log) WHERE device = $1 AND until IS NULL";
    let reading =
        sqlx::query_scalar::<_, i64>(reading).bind(hex::decode(lost.as_str().unwrap()).unwrap());
    assert_eq!(reading.fetch_one(&stack.sql().await).await.unwrap(), 0);
}

#[tokio::test]
async fn converged_admins_who_change_a_group_at_the_same_moment_all_get_their_way() {
    let stack = Stack::start().await;
    let [alice, bob, carol, dave, erin] =
        people(&stack, ["alice", "bob", "carol", "dave", "erin"]).await;
    alice.ok(&["group", "create", "team", "bob", "carol"]).await;
    alice.ok(&["group", "promote", "team", "bob"]).await;
    tokio::join!(
        alice.ok(&["group", "add", "team", "dave"]),
        bob.ok(&["group", "add", "team", "erin"]),
        carol.ok(&["group", "leave", "team"]),
        say(&bob, "team", "meanwhile"),
    );
    let lines =
        dave.command(&["send", "--group", "team", "--lines"]).run_with_input("a\nb\n").await;
    lines.ok();
    for user in [&alice, &bob, &dave, &erin] {
        assert_eq!(members(user, "team").await, ["ALICE", "BOB", "dave", "erin"]);
        assert!(
            User::texts(&user.json(&["history", "--group", "team"]).await)
                .ends_with(&["a".into(), "b".into()])
        );
    }
}

#[tokio::test]
async fn durable_group_messages_wait_in_the_outbox_and_changes_need_the_server() {
    let mut stack = Stack::start().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    alice.ok(&["group", "create", "team", "bob"]).await;
    assert_eq!(names(&bob).await, ["team"]);
    stack.stop().await;
    for user in [&alice, &bob] {
        user.run(&["send", "--group", "team", "queued"]).await.fails(4, "outbox");
    }
    alice.run(&["group", "remove", "team", "bob"]).await.fails(4, "cannot reach");
    stack.restart().await;
    alice.ok(&["group", "remove", "team", "bob"]).await;
    assert_eq!(news(&bob).await, ["bob added", "team/alice: queued", "bob removed", "undelivered"]);
}

#[tokio::test]
async fn the_shell_writes_to_a_group() {
    let stack = Stack::start().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    alice.ok(&["group", "create", "book club", "bob"]).await;
    let shell =
        bob.command(&["repl"]).run_with_input("/group book club\nhello\n/members\n").await.ok();
    assert!(shell.stdout.contains("alice@localhost  (admin)"), "{}", shell.stdout);
    assert_eq!(news(&alice).await, ["book club/bob: hello"]);
}
