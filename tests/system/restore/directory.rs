//! The key log's notices: of a restore, and of a new checkpoint key.

use qpc_identity::{AccountKey, Address, PublicKey, Record};
use qpc_tests::{Stack, Transport, User, Witness, eventually, get};
use qpc_wire::{ErrorCode, pb};

use super::{come_back, count, people};

async fn witnessed() -> (Stack, Witness) {
    let mut witness = Witness::new("witness.example").await;
    let stack = (Stack::builder())
        .env("QPC_KEY_TRANSPARENCY_WITNESSES", witness.entry())
        .env("QPC_KEY_TRANSPARENCY_COSIGN_PERIOD", "1s")
        .start()
        .await;
    witness.follow(&stack.directory_get("key").await, stack.directory_address()).await;
    (stack, witness)
}

async fn is_cosigned(stack: &Stack) -> bool {
    stack.directory_get("checkpoint").await.contains("— witness.example ")
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_rollback_is_an_alarm_until_the_log_has_its_notice() {
    let mut stack = Stack::start().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    alice.send("bob", "hello").await;
    let snapshot = stack.snapshot().await;
    stack.register("carol").await;
    alice.send("bob", "lost").await;

    stack.roll_back(&snapshot).await;
    let events = alice.json(&["recv"]).await;
    assert!(
        events.iter().any(|event| event["kind"] == "rollback") && count(&events, "restored") == 0,
        "{events:#?}"
    );
    alice.run(&["send", "bob", "refused"]).await.fails(5, "went back");

    stack.ops(&["backup", "restored", "--yes"]).await.ok();
    eventually("the notice", async || {
        get(stack.directory_address(), "/v1/directory/checkpoint")
            .await
            .is_some_and(|(status, _)| status == 200)
    })
    .await;
    come_back(&[(&alice, &[]), (&bob, &["hello", "lost"])]).await;
    alice.ok(&["directory", "check"]).await;
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_witness_follows_a_restore_only_once_its_operator_has_agreed() {
    let (mut stack, witness) = witnessed().await;
    let alice = stack.register("alice").await.with("QPC_WITNESSES", &witness.key);
    let backup = stack.back_up().await;
    stack.register("bob").await;
    alice.ok(&["check-key", "bob"]).await;

    stack.restore(&backup).await;
    eventually("a refusal", async || witness.metric("qpc_witness_refusals_total").await > 0.0)
        .await;
    alice.run(&["check-key", "alice"]).await.fails(5, "0 of 1 witnesses");
    let checkpoint = stack.directory_get("checkpoint").await;
    let generation = checkpoint.lines().find_map(|line| line.strip_prefix("generation ")).unwrap();
    let consent = async |domain, generation| {
        witness.command().args(["--follow-restore", domain, generation]).run().await
    };
    consent("other.example", generation).await.fails(2, "cosigned nothing");
    consent("localhost", "soon").await.fails(2, "a number");
    consent("localhost", "1").await.ok();
    let refusals = witness.metric("qpc_witness_refusals_total").await;
    eventually("another refusal", async || {
        witness.metric("qpc_witness_refusals_total").await > refusals + 1.0
    })
    .await;
    assert!(!is_cosigned(&stack).await);

    consent("localhost", generation).await.ok();
    eventually("a cosignature", async || is_cosigned(&stack).await).await;
    come_back(&[(&alice, &[])]).await;
    alice.ok(&["check-key", "bob"]).await;
}

#[tokio::test]
async fn a_record_is_taken_back_only_with_a_proof_from_before_the_restore() {
    let mut stack = Stack::start().await;
    let backup = stack.back_up().await;
    let lost = qpc_tests::RawAccount::register(&stack, "lost").await;
    let wire = lost.connect(&stack).await;
    let proof = wire
        .call(pb::LookupRequest { address: "lost@localhost".into(), known_size: 0 })
        .await
        .unwrap();
    let record = stack.published("lost").await;
    let address = Address::from_canonical("lost@localhost").unwrap();
    let forged = Record::first(address, &AccountKey::generate(), PublicKey([7; 32]));

    stack.restore(&backup).await;
    let wire = stack.connect(Transport::Quic).await;
    let republish = async |records: &[&Record], proof: Option<&pb::LookupResponse>| {
        let records = records.iter().map(|record| record.as_bytes().clone()).collect();
        wire.call(pb::RepublishRequest { records, proof: proof.cloned() })
            .await
            .map_err(|error| error.code())
    };
    let unsigned = String::from_utf8_lossy(&proof.checkpoint).replace("\n1\n", "\n2\n");
    let unsigned = pb::LookupResponse { checkpoint: unsigned.into(), ..proof.clone() };
    for (records, proof) in [
        (&[][..], Some(&proof)),
        (&[&record], None),
        (&[&record], Some(&unsigned)),
        (&[&forged], Some(&proof)),
        (&[&forged, &record], Some(&proof)),
    ] {
        assert_eq!(republish(records, proof).await, Err(ErrorCode::BadRequest));
    }
    for _ in 0..2 {
        republish(&[&record], Some(&proof)).await.unwrap();
    }
    assert_eq!(stack.published("lost").await, record);
}

#[tokio::test]
async fn clients_and_witnesses_follow_the_checkpoint_key_through_two_handovers() {
    let (mut stack, mut witness) = witnessed().await;
    let [alice, bob, away] = people(&stack, ["alice", "bob", "away"]).await;
    let alice = alice.with("QPC_WITNESSES", &witness.key);
    away.send("bob", "under the first key").await;
    alice.send("away", "hello").await;
    let first = stack.directory_get("key").await;

    for _ in 0..2 {
        let old = stack.directory_get("key").await;
        stack.ops(&["keys", "rotate", "transparency"]).await.ok();
        assert_ne!(stack.directory_get("key").await, old);
        alice.send("away", "rotated").await;
    }
    stack.ops(&["keys", "retire", "transparency", "--yes"]).await.ok();
    witness.follow(&first, stack.directory_address()).await;
    stack.restart().await;
    let carol: User = stack.register("carol").await.with("QPC_WITNESSES", &witness.key);
    carol.send("away", "under the third").await;

    bob.receives(&["under the first key"]).await;
    assert_eq!(
        away.recv_events(4).await.iter().filter(|event| event["type"] != "message").count(),
        0
    );
    for user in [&alice, &bob, &away, &carol] {
        user.ok(&["directory", "check"]).await;
    }
    assert_eq!(witness.metric("qpc_witness_refusals_total").await, 0.0);
}

#[tokio::test]
async fn a_restore_to_an_earlier_checkpoint_key_is_followed_only_by_those_who_agree() {
    let (mut stack, witness) = witnessed().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    let backup = stack.back_up().await;
    stack.ops(&["keys", "rotate", "transparency"]).await.ok();
    let carol = stack.register("carol").await.with("QPC_WITNESSES", &witness.key);
    carol.send("alice", "under the lost key").await;
    alice.receives(&["under the lost key"]).await;

    stack.restore(&backup).await;
    for user in [&alice, &alice] {
        user.run(&["check-key", "bob"]).await.fails(5, "before its key was replaced");
    }
    let checkpoint = stack.directory_get("checkpoint").await;
    let generation = checkpoint.lines().find_map(|line| line.strip_prefix("generation ")).unwrap();
    let key = stack.directory_get("key").await;
    let agree = || witness.command().args(["--follow-restore", "localhost", generation]);
    agree().arg("nonsense").run().await.fails(2, "no key of the directory");
    agree().run().await.ok();
    let request = format!("old 0\n\n{checkpoint}");
    let answer = qpc_tests::post(witness.address(), "/add-checkpoint", &request).await;
    assert_eq!(answer.unwrap().0, 403);
    agree().arg(&key).run().await.ok();
    eventually("a cosignature", async || is_cosigned(&stack).await).await;

    let dismissed = alice.json(&["directory", "dismiss", "--yes"]).await;
    assert!(dismissed[0].to_string().contains(key.trim()));
    assert_eq!(dismissed[0]["kind"], "earlier_key");
    alice.ok(&["check-key", "bob"]).await;

    // After a break-in the operator rotates at once, and the lost account must still come back.
    stack.ops(&["keys", "rotate", "transparency"]).await.ok();
    alice.ok(&["check-key", "carol"]).await;
    bob.ok(&["check-key", "carol"]).await;
    alice.ok(&["directory", "check"]).await;
}
