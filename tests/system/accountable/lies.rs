//! Each lie of a dishonest directory, caught by the party that `docs/threat-model.md` names.

use qpc_identity::{DeviceKey, PublicKey};
use qpc_tests::{Program, Service, Stack};
use serde_json::json;

use super::{alarm, friends, text};

const TABLES: [&str; 5] = ["head", "records", "nodes", "epochs", "hashes"];

#[tokio::test]
async fn a_swapped_key_is_refused_by_contacts_and_reported_by_its_owner() {
    let stack = Stack::builder().split().start().await;
    let (alice, bob) = friends(&stack).await;
    let forged = stack.forge("alice", vec![DeviceKey::generate().public()]).await.fingerprint();

    bob.run(&["send", "alice", "secret"]).await.fails(5, "qpc accept-key alice@localhost");
    let change = json!({"type": "account", "address": "alice@localhost", "change": "key_replaced", "fingerprint": forged});
    assert_eq!(bob.json(&["recv"]).await, [change]);
    let history = bob.run(&["--json", "check-key", "alice", "--history"]).await;
    let history = history.fails(5, "did not sign version 2").json();
    assert_eq!([&history[0]["verified"], &history[1]["verified"]], [true, false]);

    let report = alarm(&alice, "forgery").await;
    assert!(report.contains(&forged) && report.contains("warn your contacts"), "{report}");
    alice.run(&["send", "bob", "anyone there?"]).await.fails(5, "qpc directory check");
}

#[tokio::test]
async fn a_hidden_device_is_reported_by_its_owner_whoever_signed_for_it() {
    let stack = Stack::builder().split().start().await;
    let alice = stack.register("alice").await;
    // With her password, the operator signs as she would.
    let (_, guessed) = stack.log_in("alice").await;
    let shown = alice.ok(&["recv"]).await.stdout;
    assert!(
        shown.contains(&format!("your account: new device {guessed}; if that was not you")),
        "{shown}"
    );

    // Without it, someone who meets her only now can still be fooled.
    let (record, hidden) = (stack.published("alice").await, PublicKey([9; 32]));
    stack.forge("alice", [record.devices(), &[hidden]].concat()).await;
    let hidden = hidden.device_id(record.address()).to_string();
    let newcomer = stack.register("carol").await.json(&["check-key", "alice"]).await;
    assert_eq!(newcomer[0]["devices"][2], hidden);
    let report = alarm(&alice, "forgery").await;
    assert!(
        report.contains(&format!("the device {hidden}")) && !report.contains(&guessed),
        "{report}"
    );
}

#[tokio::test]
async fn a_revocation_that_is_acknowledged_and_not_shown_is_reported_by_the_device_that_made_it() {
    let stack = Stack::builder().split().start().await;
    let alice = stack.register("alice").await;
    let (_, stolen) = stack.log_in("alice").await;
    // Auth publishes into a directory that nobody is shown.
    let unseen = stack.view().await;
    let auth = stack
        .replica(Service::Auth)
        .calling(Service::KeyTransparency, &[unseen.directory.address()]);
    let gateway = stack.replica(Service::Gateway).calling(Service::Auth, &[auth.address()]);
    let (_auth, gateway) = tokio::join!(auth.start(), gateway.start());

    let revoking = alice.clone().with("QPC_SERVER", gateway.address());
    let said = "shows version 2 of alice@localhost, though the server has confirmed version 3";
    revoking.run(&["device", "revoke", &stolen]).await.fails(5, said);
    assert!(alarm(&alice, "withholding").await.contains("a revoked device"));
}

#[tokio::test]
async fn a_frozen_directory_hides_a_revocation_from_a_contact_only_until_the_next_message() {
    let stack = Stack::builder().split().start().await;
    let (alice, bob) = friends(&stack).await;
    let (_, stolen) = stack.log_in("alice").await;
    let frozen = stack.view().await;
    let bob = frozen.shown_to(&bob);
    alice.ok(&["device", "revoke", &stolen]).await;
    assert_eq!(bob.json(&["check-key", "alice"]).await[0]["devices"][1], stolen);

    alice.send("bob", "I lost my phone").await;
    let report = alarm(&bob, "freeze").await;
    assert!(
        report.contains("at epoch 3, though it has shown epoch 4 to alice@localhost"),
        "{report}"
    );
    bob.run(&["send", "alice", "oh no"]).await.fails(5, "until this alarm is dismissed");
    // Two sizes could be of one history, so this convinces nobody else.
    let evidence = bob.ok(&["directory", "evidence"]).await.stdout;
    let verdict =
        Program::client().args(["directory", "verify", "-"]).run_with_input(evidence).await;
    assert!(verdict.fails(1, "proves no lie").stdout.contains("/consistency/3/4"));
}

#[tokio::test]
async fn a_rollback_is_caught_by_any_device_that_had_seen_further_and_stays_a_fork() {
    let stack = Stack::builder().split().start().await;
    let alice = stack.register("alice").await;
    stack.save_tables(&TABLES).await;
    stack.publish_any().await;
    alice.ok(&["directory", "check"]).await;

    stack.restore_tables(&TABLES).await;
    assert!(alarm(&alice, "rollback").await.contains("went back from epoch 2 to epoch 1"));
    for _ in 0..2 {
        stack.publish_any().await;
    }
    let check =
        alice.run(&["--json", "directory", "check"]).await.fails(5, "directory evidence").json();
    assert_eq!([&check[0]["kind"], &check[1]["kind"]], ["rollback", "fork"]);
    let evidence = alice.ok(&["directory", "evidence"]).await.stdout;
    let verdict = Program::client()
        .args(["--json", "directory", "verify", "-"])
        .run_with_input(evidence)
        .await;
    assert_eq!(verdict.ok().json()[0]["sizes"], json!([2, 2]));
}

#[tokio::test]
async fn two_users_who_are_shown_different_histories_find_out_by_talking_and_can_prove_it() {
    let stack = Stack::builder().split().start().await;
    let (alice, bob) = friends(&stack).await;
    let other = stack.view().await;
    let bob = other.shown_to(&bob);
    tokio::join!(stack.publish_any(), stack.publish_any(), other.publish_any());
    stack.publish_any().await;
    // Each history is sound by itself.
    tokio::join!(alice.ok(&["directory", "check"]), bob.ok(&["directory", "check"]));

    bob.send("alice", "how are you?").await;
    let report = alarm(&alice, "fork").await;
    assert!(report.contains("has shown bob@localhost another history"), "{report}");
    assert_eq!(alice.history("bob").await, ["hello", "how are you?"]);

    let evidence = alice.ok(&["directory", "evidence"]).await.stdout;
    let verify = async |evidence: &str| {
        Program::client()
            .args(["--json", "directory", "verify", "-"])
            .run_with_input(evidence)
            .await
    };
    let finding = verify(&evidence).await.ok().json().remove(0);
    assert_eq!(
        (&finding["proved"], text(&finding["key"]) + "\n"),
        (&json!(true), stack.directory_get("key").await)
    );
    verify(&evidence.replace("\\n3\\n", "\\n7\\n")).await.fails(5, "did not sign both");
    verify("{}").await.fails(2, "cannot read the evidence");

    alice.run(&["directory", "dismiss"]).await.fails(2, "--yes");
    alice.ok(&["directory", "dismiss", "--yes"]).await;
    alice.send("bob", "check your keys").await;
    assert!(alarm(&bob, "freeze").await.contains("alice@localhost"));
}
