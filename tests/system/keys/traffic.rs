//! Rotations on a `dev` stack, as its users and its operator see them.

use std::fs;

use qpc_tests::{Stack, User};

use super::{KINDS, Keys, env, flow, kinds};

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn in_one_process_no_rotation_fails_a_send_or_logs_anyone_out() {
    nobody_notices(Stack::start().await).await;
}

#[tokio::test]
async fn with_split_services_no_rotation_fails_a_send_or_logs_anyone_out() {
    nobody_notices(Stack::builder().split().start().await).await;
}

async fn nobody_notices(mut stack: Stack) {
    let (offline, listener) = tokio::join!(stack.register("carol"), stack.register("dave"));
    listener.send("carol", "before").await;
    let mut listening = listener.spawn(&["--json", "recv", "--follow"]);
    let (keys, flow, processes) =
        (Keys::of(&stack), flow(|name| stack.user(name)).await, stack.children());

    keys.replace(&kinds(), &flow).await;
    flow.finish().await;
    assert_eq!(stack.children(), processes, "nothing was restarted");
    offline.receives(&["before"]).await;
    offline.send("dave", "after").await;
    assert_eq!(User::texts(&listening.wait_for_json(1).await), ["after"]);

    let audit = keys.ops(&["--json", "audit"]).run().await.ok().json();
    let audit =
        Vec::from_iter(audit.iter().map(|it| format!("{} {}", it["action"], it["subject"])));
    let both = |kind| ["rotate", "retire"].map(|verb| format!(r#""keys {verb}" "{kind}""#));
    assert_eq!(audit, Vec::from_iter(kinds().into_iter().flat_map(both)));

    let (variables, listed) = (env(&stack), keys.run(&["list"]).await.ok().json());
    stack.kill().await;
    stack.restart().await;
    assert_eq!((stack.env(), keys.run(&["list"]).await.ok().json()), (&variables, listed));
    stack.register("erin").await.send("carol", "after a crash").await;
    offline.receives(&["after a crash"]).await;
    let password = stack.owner_url().split([':', '@']).nth(2).unwrap();
    stack.assert_blind_to(&[&variables["QPC_AUTH_TOKEN"], &stack.db_key(), password]).await;
}

#[tokio::test]
async fn a_dry_run_and_a_mistake_change_nothing_and_each_age_is_exported() {
    let stack = Stack::builder().split().start().await;
    let keys = Keys::of(&stack);
    let snapshot = async || {
        let files = ["env", "state.json", "tls/gateway.pem", "tls/ca.pem", "internal/ca.pem"];
        let files = files.map(|name| fs::read(stack.dir().join(name)).unwrap());
        (files, keys.run(&["list"]).await.ok().json())
    };
    let before = snapshot().await;
    let all = Vec::from_iter(KINDS.into_iter().chain(["transparency"]));
    assert_eq!(before.1.len(), all.len());
    for kind in &all {
        let planned = keys.run(&["rotate", kind, "--dry-run"]).await.ok().object();
        assert!(planned["version"] == 2 && planned["dry_run"] == true, "{planned}");
        assert_eq!(keys.retire(kind).await["retired"], serde_json::json!([]));
    }
    keys.run(&["rotate", "vrf"]).await.fails(2, "internal-ca");
    keys.run(&["rotate", "session", "--new-ca"]).await.fails(2, "for the kind tls");
    keys.run(&["rotate", "db-key", "--restart"]).await.fails(2, "for --release");
    assert!(snapshot().await == before);
    assert_eq!(stack.ops(&["--json", "audit"]).await.ok().stdout, "");

    let started = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    for kind in ["db-key", "auth-token", "tls"] {
        keys.rotate(kind).await;
    }
    let (listed, metrics) = (keys.run(&["list"]).await.ok().json(), stack.metrics().await.0);
    let exported = metrics.lines().filter(|it| it.starts_with("qpc_key_created_timestamp_seconds"));
    let exported = Vec::from_iter(exported);
    assert!(exported.iter().all(|line| !line.contains("vrf")));
    for line in listed.iter().filter(|line| line["state"] == "current") {
        let made = humantime::parse_rfc3339(line["created_at"].as_str().unwrap()).unwrap();
        let made = made.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs();
        let series = format!("qpc_key_created_timestamp_seconds{{kind={}}} ", line["kind"]);
        let value = exported.iter().find_map(|it| it.strip_prefix(&series)?.parse().ok());
        // A certificate is made a moment before it is switched to.
        let earliest = if line["kind"] == "tls" { started } else { made };
        assert!((earliest..=made).contains(&value.unwrap()), "{line} is not in {exported:#?}");
    }

    let mut stack = stack;
    stack.stop().await.ok();
    keys.run(&["rotate", "session"]).await.fails(4, "is not running");
}
