//! `qpc-ops user`, and the audit log.

use qpc_tests::{Stack, User, eventually};
use serde_json::{Value, json};

async fn states(stack: &Stack) -> Vec<String> {
    let lines = stack.ops(&["--json", "user", "list"]).await.ok().json();
    let state = |line: &Value| format!("{} {} {}", line["address"], line["state"], line["devices"]);
    lines.iter().map(|line| state(line).replace('"', "").replace("@localhost", "")).collect()
}

async fn friends(stack: &Stack) -> (User, User) {
    let (alice, bob) = tokio::join!(stack.register("alice"), stack.register("bob"));
    alice.send("bob", "hello").await;
    bob.receives(&["hello"]).await;
    (alice, bob)
}

#[tokio::test]
async fn a_suspended_account_has_no_way_in_and_loses_nothing() {
    let stack = Stack::start().await;
    let (alice, bob) = friends(&stack).await;
    let code = bob.json(&["account", "recovery-key"]).await.remove(0)["recovery_key"].take();
    stack.ops(&["user", "suspend", "Bob"]).await.ok();
    assert_eq!(states(&stack).await, ["alice active 1", "bob suspended 1"]);

    alice.send("bob", "meanwhile").await;
    let new = || {
        stack
            .user("bob")
            .with("QPC_RECOVERY_KEY", code.as_str().unwrap())
            .with("QPC_NEW_PASSWORD", "another password")
    };
    bob.run(&["recv"]).await.fails(3, "suspended");
    bob.run(&["account", "burn", "--yes"]).await.fails(3, "suspended");
    new().run(&["login", "bob"]).await.fails(3, "suspended");
    new().run(&["account", "recover", "bob"]).await.fails(3, "suspended");
    // Whoever lacks the password learns nothing.
    new().with("QPC_PASSWORD", "a wrong guess").run(&["login", "bob"]).await.fails(3, "wrong");

    stack.ops(&["user", "resume", "bob@localhost"]).await.ok();
    bob.receives(&["meanwhile"]).await;
    stack.ops(&["user", "suspend", "nobody"]).await.fails(1, "no account nobody");
    stack.ops(&["user", "suspend", "bob@other.example"]).await.fails(2, "accounts of localhost");
}

#[tokio::test]
async fn a_reset_frees_the_name_and_contacts_see_a_new_identity() {
    let stack = Stack::start().await;
    let (alice, bob) = friends(&stack).await;
    stack.ops(&["user", "reset", "bob"]).await.fails(2, "--yes");
    stack.ops(&["user", "reset", "bob", "--yes"]).await.ok();
    assert_eq!(states(&stack).await, ["alice active 1", "bob reset 0"]);
    assert_eq!(bob.run(&["recv"]).await.code, 3);

    let bob = stack.register("bob").await;
    assert_eq!(bob.json(&["recv"]).await[0]["type"], "warning");
    alice.run(&["send", "bob", "is it you?"]).await.fails(5, "accept-key");
    let events = alice.json(&["recv"]).await;
    assert!(
        events.iter().all(|event| event["change"] == "key_replaced") && !events.is_empty(),
        "{events:#?}"
    );
    let key = bob.json(&["whoami"]).await.remove(0)["fingerprint"].take();
    alice.ok(&["accept-key", "bob", "--fingerprint", key.as_str().unwrap()]).await;
    alice.send("bob", "it is").await;
    bob.receives(&["it is"]).await;
    bob.ok(&["directory", "check"]).await;
}

#[tokio::test]
async fn a_deleted_account_keeps_its_name_and_holds_no_group_up() {
    let stack = Stack::start().await;
    let (alice, bob) = friends(&stack).await;
    let carol = stack.register("carol").await;
    alice.ok(&["group", "create", "team", "bob", "carol"]).await;
    let device = bob.json(&["whoami"]).await.remove(0)["device"].take();
    let deleted = stack.ops(&["--json", "user", "delete", "bob", "--yes"]).await.ok().object();
    assert_eq!(deleted, json!({"address": "bob@localhost", "state": "deleted", "finished": true}));

    let left = "SELECT (SELECT count(*) FROM delivery.readers WHERE device = $1) + (SELECT count(*) FROM auth.single_use_packages WHERE device = $1)";
    let left =
        sqlx::query_scalar::<_, i64>(left).bind(hex::decode(device.as_str().unwrap()).unwrap());
    assert_eq!(left.fetch_one(&stack.sql().await).await.unwrap(), 0);
    assert_eq!(bob.run(&["recv"]).await.code, 3);
    stack.user("bob").run(&["login", "bob"]).await.fails(3, "wrong");
    stack.user("bob").run(&["register", "bob"]).await.fails(1, "not free");
    carol.ok(&["send", "--group", "team", "without bob"]).await;
    alice.ok(&["group", "remove", "team", "bob"]).await;
    alice.receives(&["without bob"]).await;
}

#[tokio::test]
async fn an_invitation_works_once() {
    let stack = Stack::start().await;
    let invite = async |options: &[&str]| {
        stack.ops(&[&["--json", "user", "invite"], options].concat()).await.ok().object()
    };
    let register = async |name: &str, invitation: &Value| {
        stack
            .user(name)
            .with("QPC_AUTH_TOKEN", invitation["token"].as_str().unwrap())
            .run(&["register", name])
            .await
    };
    let (any, named, withdrawn) = (invite(&[]).await, invite(&["Carol"]).await, invite(&[]).await);
    let brief = invite(&["--expires-in", "1s"]).await;

    let (alice, bob) = tokio::join!(register("alice", &any), register("bob", &any));
    let loser = if alice.code == 0 { bob } else { alice };
    loser.fails(3, "has been used");
    register("dave", &named).await.fails(3, "for another name");
    register("carol", &named).await.ok();
    stack.ops(&["user", "uninvite", withdrawn["id"].as_str().unwrap()]).await.ok();
    stack
        .ops(&["user", "uninvite", named["id"].as_str().unwrap()])
        .await
        .fails(1, "no unused invitation");
    register("dave", &withdrawn).await.fails(3, "token");
    eventually("the expiry", async || {
        let lines = stack.ops(&["--json", "user", "invitations"]).await.ok().json();
        lines.iter().map(|line| &line["state"]).eq(&["used", "used", "expired"].map(Value::from))
    })
    .await;
    register("dave", &brief).await.fails(3, "has expired");
    assert_eq!(states(&stack).await.len(), 2);
    stack.assert_blind_to(&[&any, &named].map(|it| it["token"].as_str().unwrap())).await;
}

#[tokio::test]
async fn the_audit_log_says_who_changed_what() {
    let stack = Stack::start().await;
    stack.register("bob").await;
    let ops = stack.ops_command().env("QPC_OPERATOR", "on\x1bcall");
    ops.args(["user", "suspend", "bob"]).run().await.ok();
    for arguments in [
        &["cache-key", "create", "dry", "--dry-run"][..],
        &["user", "list"],
        &["cache-key", "create", "ci"],
        &["peer", "block", "b.example"],
    ] {
        stack.ops(arguments).await.ok();
    }

    let lines = stack.ops(&["--json", "audit"]).await.ok().json();
    let done: Vec<_> = lines.iter().map(|line| json!([line["action"], line["subject"]])).collect();
    assert_eq!(
        json!(done),
        json!([
            ["user suspend", "bob@localhost"],
            ["cache-key create", "ci"],
            ["peer block", "b.example"]
        ])
    );
    assert_eq!(lines[0]["operator"], "on\x1bcall");
    assert!(!stack.ops(&["audit"]).await.ok().stdout.contains('\x1b'));
}
