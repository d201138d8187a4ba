//! `qpc-ops keys`: every kind of key rotates unnoticed, and is refused once it is retired.

mod certificates;
mod configured;
mod database;
mod federation;
mod interrupted;
mod logins;
mod traffic;

use std::{collections::BTreeMap, ffi::OsString, fs};

use qpc_tests::{Flow, Output, Program, Stack, User};
use serde_json::Value;

/// Each of them but `transparency`, whose handover the directory's tests follow.
const KINDS: [&str; 8] = [
    "auth-token",
    "session",
    "tls",
    "internal-ca",
    "federation",
    "db-key",
    "opaque",
    "db-password",
];

/// `qpc-ops keys`, on one target.
#[derive(Default)]
struct Keys {
    target: Vec<OsString>,
    variables: Vec<(String, OsString)>,
}

impl Keys {
    fn of(stack: &Stack) -> Self {
        Self { target: vec!["--data-dir".into(), stack.dir().into()], ..Self::default() }
    }

    fn ops(&self, arguments: &[&str]) -> Program {
        Program::ops().args(&self.target).args(arguments).envs(self.variables.iter().cloned())
    }

    fn command(&self, arguments: &[&str]) -> Program {
        self.ops(&[&["--json", "keys"], arguments].concat())
    }

    async fn run(&self, arguments: &[&str]) -> Output {
        self.command(arguments).run().await
    }

    async fn rotate(&self, kind: &str) -> Value {
        self.run(&["rotate", kind]).await.ok().object()
    }

    async fn retire(&self, kind: &str) -> Value {
        self.run(&["retire", kind, "--yes"]).await.ok().object()
    }

    async fn lines(&self, kind: &str) -> Vec<Value> {
        let all = self.run(&["list"]).await.ok().json();
        all.into_iter().filter(|line| line["kind"] == kind).collect()
    }

    /// Such as `1 previous, 2 current`.
    async fn states(&self, kind: &str) -> String {
        let state =
            |line: Value| format!("{} {}", line["version"], line["state"].as_str().unwrap());
        Vec::from_iter(self.lines(kind).await.into_iter().map(state)).join(", ")
    }

    /// Takes each of `kinds` from its first version to its second alone, while `flow` goes on.
    async fn replace(&self, kinds: &[&str], flow: &Flow) {
        for kind in kinds {
            assert_eq!(self.rotate(kind).await["version"], 2, "{kind}");
            assert_eq!(self.states(kind).await, "1 previous, 2 current", "{kind}");
            assert_eq!(self.retire(kind).await["retired"], serde_json::json!([1]), "{kind}");
            assert_eq!(self.states(kind).await, "2 current", "{kind}");
            flow.goes_on().await;
        }
    }
}

/// What the stack's file `env` holds now.
fn env(stack: &Stack) -> BTreeMap<String, String> {
    let variable = |line: &str| {
        let (name, value) = line.strip_prefix("export ")?.split_once('=')?;
        Some((name.to_owned(), value.trim_matches('\'').to_owned()))
    };
    fs::read_to_string(stack.dir().join("env")).unwrap().lines().filter_map(variable).collect()
}

/// Signs up one person on QUIC and one on TCP, and has them write to each other.
async fn flow(user: impl Fn(&str) -> User) -> Flow {
    let users = [user("alice"), user("bob").with("QPC_TRANSPORT", "tcp")];
    tokio::join!(users[0].ok(&["register", "alice"]), users[1].ok(&["register", "bob"]));
    let flow = Flow::between(users);
    flow.goes_on().await;
    flow
}

/// A pooler's own file has the owner's password, so under one that stays.
fn kinds() -> Vec<&'static str> {
    let is_pooled = qpc_tests::Pooler::is_everywhere();
    KINDS.into_iter().filter(|&kind| !is_pooled || kind != "db-password").collect()
}
