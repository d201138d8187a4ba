//! What `qpc` does with no server and no account.

use std::process::Command;

/// The exit code, standard output and standard error.
fn qpc(arguments: &[&str]) -> (Option<i32>, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_qpc"));
    command.env_clear().env("QPC_HOME", concat!(env!("CARGO_TARGET_TMPDIR"), "/no-such-home"));
    let output = command.args(arguments).output().expect("qpc starts");
    let text = |bytes| String::from_utf8(bytes).expect("qpc prints UTF-8");
    (output.status.code(), text(output.stdout), text(output.stderr))
}

#[test]
fn every_command_has_help_a_version_and_completions() {
    let (_, help, _) = qpc(&["--help"]);
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .take_while(|line| !line.is_empty());
    let commands: Vec<_> = listed
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
        .filter(|name| !["", "help"].contains(name))
        .collect();
    assert!(commands.contains(&"register") && commands.contains(&"repl"), "{commands:?}");
    let (_, completions, _) = qpc(&["completions", "bash"]);
    for command in commands {
        assert!(qpc(&[command, "--help"]).1.contains(&format!("Usage: qpc {command}")));
        assert!(qpc(&[command, "--version"]).1.contains(env!("CARGO_PKG_VERSION")));
        assert!(completions.contains(command));
    }
}

#[test]
fn bad_usage_exits_with_2_and_prints_no_data() {
    for (arguments, cause) in [
        (&["health"][..], "no server is set"),
        (&["ping", "--server", "https://chat.example"], "HOST:PORT"),
        (&["send", "bob"], "required"),
        (&["send", "bob", "text", "--lines"], "cannot be used with"),
        (&["recv", "--wait", "soon"], "expected seconds"),
    ] {
        let (code, data, error) = qpc(arguments);
        assert_eq!((code, data.as_str()), (Some(2), ""), "{arguments:?}");
        assert!(error.contains(cause), "{error}");
    }
}
