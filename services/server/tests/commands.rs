//! What `qpc-server` does without a database. The rest is among the whole-system tests, which count
//! on this file to make `cargo test` build the binary.

use std::process::{Command, Output};

const COMMANDS: [&str; 9] = [
    "dev",
    "all",
    "gateway",
    "auth",
    "delivery",
    "key-transparency",
    "migrate",
    "check-config",
    "completions",
];

fn run(arguments: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_qpc-server"));
    command.args(arguments).env_clear().output().expect("the binary runs")
}

fn printed(arguments: &[&str]) -> String {
    let output = run(arguments);
    assert!(output.status.success(), "{arguments:?}: {output:?}");
    String::from_utf8_lossy(&output.stdout).into_owned()
}

#[test]
fn every_command_has_help_and_a_version() {
    for command in COMMANDS {
        assert!(printed(&["--help"]).contains(command));
        assert!(printed(&[command, "--help"]).contains(&format!("Usage: qpc-server {command}")));
        assert!(printed(&[command, "--version"]).contains(env!("CARGO_PKG_VERSION")));
    }
}

#[test]
fn completions_know_the_commands_and_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = printed(&["completions", shell]);
        assert!(script.contains("key-transparency") && script.contains("tls-cert"), "{shell}");
    }
}

#[test]
fn bad_usage_exits_2_and_names_the_mistake() {
    for (arguments, cause) in [
        (&[][..], "Usage"),
        (&["gatway"], "gateway"),
        (&["dev"], "--data-dir"),
        (&["dev", "--data-dir", "unused", "--port", "70000"], "70000"),
        (&["dev", "--data-dir", "unused", "--domain", "a b"], "a DNS name"),
        (&["dev", "--data-dir", "/dev/null/stack"], "cannot use /dev/null/stack"),
        (&["all"], "QPC_DATABASE_URL"),
        (&["migrate"], "QPC_DATABASE_URL"),
        (&["gateway"], "QPC_INTERNAL_CERT"),
        (&["all", "--config", "absent.toml"], "cannot read absent.toml"),
    ] {
        let output = run(arguments);
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && error.contains(cause), "{arguments:?}: {error}");
        assert!(output.stdout.is_empty());
    }
}
