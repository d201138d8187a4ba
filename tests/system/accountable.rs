//! The promise *accountable*: a key that the server forges is refused, or is reported by its
//! victim's own devices. An honest server is never accused.

mod honest;
mod interop;
mod lies;
mod witnesses;

use qpc_tests::{Stack, User, Witness};
use serde_json::Value;

/// Alice and Bob, who have pinned each other's keys.
async fn friends(stack: &Stack) -> (User, User) {
    // One after the other, so that the log has two epochs.
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    alice.send("bob", "hello").await;
    assert_eq!(bob.recv().await, ["hello"]);
    (alice, bob)
}

/// The text of the one alarm that `recv` shows, which must be of this kind.
async fn alarm(user: &User, kind: &str) -> String {
    let lines = user.json(&["recv"]).await;
    let alarms: Vec<_> = lines.iter().filter(|line| line["type"] == "alarm").collect();
    assert!(matches!(alarms[..], [one] if one["kind"] == kind), "{lines:?}");
    text(&alarms[0]["text"])
}

fn text(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

/// A split stack whose directory these witnesses follow.
async fn witnessed<const N: usize>(names: [&str; N]) -> (Stack, [Witness; N]) {
    let mut witnesses = futures::future::join_all(names.map(Witness::new)).await;
    let entries: Vec<_> = witnesses.iter().map(Witness::entry).collect();
    let stack = (Stack::builder().split())
        .env("QPC_KEY_TRANSPARENCY_WITNESSES", entries.join(","))
        .env("QPC_KEY_TRANSPARENCY_COSIGN_PERIOD", "1s")
        .start()
        .await;
    for witness in &mut witnesses {
        witness.follow(&stack.directory_get("key").await, stack.directory_address()).await;
    }
    (stack, witnesses.try_into().ok().unwrap())
}
