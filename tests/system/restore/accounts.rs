//! Accounts that were made or changed after the backup.

use qpc_tests::Stack;

use super::{catch_up, come_back, fingerprint, people};

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_contact_brings_back_a_revocation_and_a_lost_name_while_their_owners_are_away() {
    let mut stack = Stack::start().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    let (stolen, id) = stack.log_in("alice").await;
    bob.send("alice", "hello").await;
    catch_up(&[&alice, &stolen]).await;
    let backup = stack.back_up().await;
    alice.ok(&["device", "revoke", &id]).await;
    let carol = stack.register("carol").await;
    bob.send("carol", "hello").await;
    bob.send("alice", "not for the thief").await;

    stack.restore(&backup).await;
    bob.send("alice", "nor this").await;
    bob.ok(&["check-key", "carol"]).await;
    let refusal = stolen.run(&["recv"]).await.fails(3, "does not know this device");
    assert!(!refusal.stdout.contains("thief"));
    stack.ops(&["user", "resume-sign-up"]).await.ok();
    stack.user("carol").run(&["register", "carol"]).await.fails(1, "taken");
    assert_eq!(stack.metric("qpc_auth_republished_total").await, 2.0);
    come_back(&[(&alice, &["not for the thief", "nor this"]), (&carol, &["hello"]), (&bob, &[])])
        .await;
}

#[tokio::test]
async fn sign_up_pauses_and_a_lost_account_gets_its_password_back_from_its_home() {
    let mut stack = Stack::start().await;
    let backup = stack.back_up().await;
    let alice = stack.register("alice").await;

    stack.restore(&backup).await;
    stack.user("alice").run(&["register", "alice"]).await.fails(4, "sign-up is paused");
    let token = stack.ops(&["user", "invite", "bob"]).await.ok().stdout;
    stack.user("bob").with("QPC_AUTH_TOKEN", token).ok(&["register", "bob"]).await;
    stack.user("alice").run(&["login", "alice"]).await.fails(3, "wrong");

    alice.ok(&["login", "alice"]).await;
    let (tablet, _) = stack.log_in("alice").await;
    assert_eq!(fingerprint(&tablet).await, fingerprint(&alice).await);
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_rotation_and_a_burning_hold_and_the_old_password_and_recovery_key_open_nothing() {
    let mut stack = Stack::start().await;
    let [alice, bob, carol] = people(&stack, ["alice", "bob", "carol"]).await;
    let code = alice.json(&["account", "recovery-key"]).await.remove(0)["recovery_key"].take();
    bob.send("alice", "hello").await;
    bob.send("carol", "hello").await;
    let backup = stack.back_up().await;
    alice.clone().with("QPC_NEW_PASSWORD", "a better password").ok(&["account", "passwd"]).await;
    let alice = alice.with("QPC_PASSWORD", "a better password");
    alice.ok(&["account", "rotate", "--yes"]).await;
    carol.ok(&["account", "burn", "--yes"]).await;
    bob.send("alice", "to the new key").await;
    bob.run(&["send", "carol", "gone?"]).await.fails(1, "burned");
    catch_up(&[&bob]).await;

    stack.restore(&backup).await;
    come_back(&[(&bob, &[]), (&alice, &["hello", "to the new key"])]).await;
    bob.run(&["send", "carol", "back?"]).await.fails(1, "burned");
    for name in ["alice", "carol"] {
        stack.user(name).run(&["login", name]).await.fails(3, "wrong");
    }
    let thief = stack.user("alice").with("QPC_RECOVERY_KEY", code.as_str().unwrap());
    thief
        .with("QPC_NEW_PASSWORD", "the thief's own")
        .run(&["account", "recover", "alice"])
        .await
        .fails(3, "recovery key");
    let tablet = stack.user("alice").with("QPC_PASSWORD", "a better password");
    tablet.ok(&["login", "alice"]).await;
    assert_eq!(fingerprint(&tablet).await, fingerprint(&alice).await);
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_device_that_was_added_after_the_backup_lets_itself_back_in() {
    let mut stack = Stack::start().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    bob.send("alice", "hello").await;
    catch_up(&[&alice]).await;
    let backup = stack.back_up().await;
    let (tablet, _) = stack.log_in("alice").await;
    tablet.send("bob", "from the tablet").await;

    stack.restore(&backup).await;
    come_back(&[(&tablet, &[]), (&alice, &["from the tablet"]), (&bob, &["from the tablet"])])
        .await;
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_lost_account_comes_back_under_a_freed_name_and_suspended_if_the_operator_says_so() {
    let mut stack = Stack::start().await;
    stack.register("alice").await;
    stack.ops(&["user", "reset", "alice", "--yes"]).await.ok();
    let backup = stack.back_up().await;
    let [alice, spammer] = people(&stack, ["alice", "spammer"]).await;
    catch_up(&[&alice]).await;
    stack.ops(&["user", "suspend", "nobody"]).await.fails(1, "no account");

    stack.restore(&backup).await;
    stack.ops(&["user", "suspend", "spammer"]).await.ok();
    stack.user("alice").run(&["register", "alice"]).await.fails(4, "sign-up is paused");
    come_back(&[(&alice, &[])]).await;
    spammer.run(&["recv"]).await.fails(3, "suspended");
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_rival_of_a_lost_record_stops_nobody_from_writing_to_others() {
    let mut stack = Stack::start().await;
    let [_, bob, carol] = people(&stack, ["alice", "bob", "carol"]).await;
    let backup = stack.back_up().await;
    stack.log_in("alice").await;
    stack.register("dave").await;
    for name in ["alice", "dave"] {
        bob.ok(&["check-key", name]).await;
    }

    stack.restore(&backup).await;
    stack.ops(&["user", "resume-sign-up"]).await.ok();
    let (tablet, _) = stack.log_in("alice").await;
    stack.register("dave").await;
    bob.send("alice", "the same key").await;
    tablet.receives(&["the same key"]).await;
    for _ in 0..2 {
        bob.run(&["send", "dave", "another key"]).await.fails(5, "accept-key");
    }
    bob.send("carol", "no alarm").await;
    come_back(&[(&carol, &["no alarm"])]).await;
}
