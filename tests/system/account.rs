//! An account's keys over its life: open sign-up, rotation, recovery and burning.

mod burn;
mod recovery;
mod rotation;
mod stamps;

use qpc_tests::User;
use serde_json::Value;

/// The texts of the new messages, and what has changed in accounts. Nothing else may be new.
async fn news(user: &User) -> Vec<String> {
    let outline = |line: &Value| match line["type"].as_str().unwrap() {
        "message" => Some(field(line, "text")),
        "account" => Some(format!("{} {}", field(line, "address"), field(line, "change"))),
        "membership" => None,
        _ => panic!("{line}"),
    };
    user.json(&["recv"]).await.iter().filter_map(outline).collect()
}

fn field(line: &Value, name: &str) -> String {
    line[name].as_str().unwrap().to_owned()
}
