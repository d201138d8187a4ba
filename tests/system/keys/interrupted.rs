//! Rotations that are killed, that meet each other, or that a replica does not follow.

use qpc_tests::{Service, Stack, eventually};

use super::{Keys, env, flow, kinds};

/// What a rotation prints as it reaches each of its steps.
fn steps(kind: &str) -> &'static [&'static str] {
    match kind {
        "tls" => &["is switched to"],
        "internal-ca" => &["is staged", "new certificate", "is switched to"],
        "db-key" => &["is staged", "is switched to", "keys of auth", "role qpc_auth"],
        "db-password" => &["is staged", "is switched to", "role qpc has", "is the only one"],
        _ => &["is staged", "is switched to"],
    }
}

async fn kill_at(keys: &Keys, kind: &str, step: &str) {
    let mut rotation = keys.command(&["rotate", kind]).spawn();
    // An earlier run may have got past this step.
    eventually(step, async || rotation.stderr().contains(step) || rotation.has_ended()).await;
    let ended = rotation.kill().await;
    assert!([0, 128 + 9].contains(&ended.code), "{kind} at {step:?}: {}", ended.stderr);
}

async fn finish(keys: &Keys, kind: &str) {
    let version = keys.rotate(kind).await["version"].as_u64().unwrap();
    keys.retire(kind).await;
    assert!(version > 1);
    assert_eq!(keys.states(kind).await, format!("{version} current"), "{kind}");
}

#[tokio::test]
async fn a_rotation_that_is_killed_at_each_step_resumes_and_fails_no_send() {
    let stack = Stack::builder().split().start().await;
    let (keys, flow) = (Keys::of(&stack), flow(|name| stack.user(name)).await);
    for kind in kinds() {
        for step in steps(kind) {
            kill_at(&keys, kind, step).await;
        }
        finish(&keys, kind).await;
        flow.goes_on().await;
    }
    flow.finish().await;
    let newcomer = stack.user("carol").with("QPC_AUTH_TOKEN", &env(&stack)["QPC_AUTH_TOKEN"]);
    newcomer.ok(&["register", "carol"]).await;
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn the_server_starts_after_a_crash_at_any_step_that_concerns_its_database() {
    let mut stack = Stack::start().await;
    let (keys, alice) = (Keys::of(&stack), stack.register("alice").await);
    for kind in kinds().into_iter().filter(|kind| kind.starts_with("db-")) {
        for step in &steps(kind)[..3] {
            kill_at(&keys, kind, step).await;
            stack.kill().await;
            stack.restart().await;
        }
        finish(&keys, kind).await;
    }
    alice.ok(&["login", "alice"]).await;
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn nothing_is_switched_until_every_replica_has_it_and_a_second_command_waits_its_turn() {
    let stack = Stack::builder().split().start().await;
    let keys = Keys::of(&stack);
    // Its key is a variable, which cannot change.
    let mut stuck = stack.replica(Service::Auth).start().await;
    let (name, key) = (format!(":{}", stuck.metrics_address().port()), stack.db_key());
    keys.run(&["rotate", "db-key", "--timeout", "1s"]).await.fails(1, &name);
    assert_eq!((keys.states("db-key").await, stack.db_key()), ("1 current, 2 staged".into(), key));
    keys.run(&["retire", "db-key"]).await.fails(1, "is unfinished");

    let mut first = keys.command(&["rotate", "db-key"]).spawn();
    first.wait_for("resuming the rotation to version 2").await;
    let mut second = keys.command(&["rotate", "db-key"]).spawn();
    second.wait_for("waiting for another").await;
    stuck.process.stop().await;
    assert_eq!(first.wait().await.ok().object()["version"], 2);
    assert_eq!(second.wait().await.ok().object()["version"], 3);
    stack.kill_service(Service::Auth).await;
    stack.wait_until_ready().await;
    stack.register("alice").await;
}
