//! What devices, witnesses and peers make of a server that is put back to a backup.

mod accounts;
mod channels;
mod directory;
mod disaster;
mod domains;

use futures::future::join_all;
use qpc_tests::{Stack, User, eventually};
use serde_json::Value;

async fn people<const N: usize>(stack: &Stack, names: [&str; N]) -> [User; N] {
    join_all(names.map(|name| stack.register(name))).await.try_into().ok().unwrap()
}

async fn say(user: &User, group: &str, text: &str) {
    user.ok(&["send", "--group", group, text]).await;
}

async fn members(user: &User, group: &str) -> Vec<String> {
    let lines = user.json(&["group", "members", group]).await;
    lines.iter().map(|line| line["address"].as_str().unwrap().replace("@localhost", "")).collect()
}

/// Reads whatever is new, so that a later `recv` shows only what follows.
async fn catch_up(users: &[&User]) {
    for user in users {
        user.ok(&["recv"]).await;
    }
}

/// Each runs `recv` in turn, until all have read these messages, in any order. Each must hear of one
/// restore, and of nothing that tells of trouble. A last round shows that nothing comes twice.
async fn come_back(expected: &[(&User, &[&str])]) {
    let mut heard = vec![Vec::new(); expected.len()];
    let has_all = |events: &Vec<Value>, texts: &[&str]| {
        count(events, "restored") > 0 && User::texts(events).len() >= texts.len()
    };
    eventually("everyone to recover", async || {
        round(expected, &mut heard).await;
        heard.iter().zip(expected).all(|(events, (_, texts))| has_all(events, texts))
    })
    .await;
    round(expected, &mut heard).await;
    round(expected, &mut heard).await;
    for (events, (user, texts)) in heard.iter().zip(expected) {
        let (mut read, mut texts) = (User::texts(events), texts.to_vec());
        read.sort();
        texts.sort();
        assert!(read == texts && count(events, "restored") == 1, "{} got {events:#?}", user.name);
    }
}

async fn round(users: &[(&User, &[&str])], heard: &mut [Vec<Value>]) {
    for ((user, _), events) in users.iter().zip(heard) {
        let output = user.ok(&["--json", "recv"]).await;
        println!("{}: {}{}", user.name, output.stdout, output.stderr);
        events.extend(output.json());
        for kind in ["gap", "undelivered", "warning", "alarm"] {
            assert_eq!(count(events, kind), 0, "{} got {events:#?}", user.name);
        }
    }
}

fn count(events: &[Value], kind: &str) -> usize {
    events.iter().filter(|event| event["type"] == kind).count()
}

async fn fingerprint(user: &User) -> Value {
    user.json(&["whoami"]).await.remove(0)["fingerprint"].take()
}
