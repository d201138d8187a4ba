//! Conversations across domains, each a stack with a database of its own.

mod chats;
mod discovery;
mod hostile;
mod identity;
mod operator;
mod outages;

use qpc_tests::User;

async fn post(user: &User, group: &str, text: &str) {
    user.ok(&["send", "--group", group, text]).await;
}

async fn members(user: &User, group: &str) -> Vec<String> {
    let lines = user.json(&["group", "members", group]).await;
    lines.iter().map(|line| line["address"].as_str().unwrap().to_owned()).collect()
}
