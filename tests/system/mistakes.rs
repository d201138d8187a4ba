//! What `qpc` says, and with which exit code, when something is wrong. Nothing may be lost.

use qpc_tests::{Program, Stack, User};

#[tokio::test]
async fn signing_up_and_logging_in_fail_clearly_and_leave_the_home_usable() {
    let stack = Stack::start().await;
    let alice = stack.user("alice").with("QPC_PASSWORD", "cafe\u{301} au lait");
    alice.ok(&["register-user", " Zoe\u{308} "]).await;
    let new = stack.user("new");
    for (name, rule) in
        [("", "1 to 64"), ("!!!", "starts with a letter"), ("p\u{430}ypal", "mix scripts")]
    {
        new.run(&["register", name]).await.fails(2, rule);
    }
    new.run(&["register", "ZOË"]).await.fails(1, "taken");
    new.run(&["register", "new", "--auth-token", "guess"]).await.fails(3, "sign-up token");
    let wrong_password = new.run(&["login", "zoë"]).await.fails(3, "password is wrong");
    assert_eq!(
        new.run(&["login", "nobody"]).await.fails(3, "password").stderr,
        wrong_password.stderr
    );
    assert_eq!(stack.metric("qpc_auth_login_failure_total").await, 2.0);
    new.run(&["recv"]).await.fails(3, "qpc register");

    alice
        .clone()
        .with("QPC_PASSWORD", "guess")
        .run(&["recv"])
        .await
        .fails(3, "does not open this home");
    alice
        .clone()
        .without("QPC_PASSWORD")
        .run(&["--no-keyring", "recv"])
        .await
        .fails(2, "QPC_PASSWORD");
    alice.run(&["register", "second"]).await.fails(1, "already holds an account");
    alice.run(&["login", "second"]).await.fails(1, "already holds an account");

    let file = stack.path("password");
    std::fs::write(&file, "\u{feff}café au lait\r\n").unwrap();
    let joined = new
        .without("QPC_PASSWORD")
        .json(&["login", "Zoë", "--password-file", file.to_str().unwrap()])
        .await;
    assert_eq!(joined[0]["fingerprint"], alice.json(&["login", "zoë"]).await[0]["fingerprint"]);
}

#[tokio::test]
async fn bounded_a_message_that_cannot_be_sent_is_refused_and_never_goes_out() {
    let stack = Stack::builder().env("QPC_LIMITS_MESSAGE_SIZE", "2KiB").start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let (largest, too_large) = ("x".repeat(2048), "x".repeat(2049));
    alice.run(&["send", "carol", "too early"]).await.fails(1, "no account named carol@localhost");
    alice.run(&["send", "bob@elsewhere.example", "hello"]).await.fails(1, "does not federate with");
    alice.run(&["history", "carol"]).await.fails(1, "no account named");
    alice.run(&["send", "bob", ""]).await.fails(2, "empty");
    alice.run(&["send", "bob", "--jsno"]).await.fails(2, "no option --jsno");
    alice.run(&["send", "bob", &too_large]).await.fails(1, "the limit is 2048");
    alice.command(&["send", "bob", "-"]).run_with_input(b"caf\xe9").await.fails(2, "not UTF-8");
    let lines = || alice.command(&["send", "bob", "--lines"]);
    lines()
        .run_with_input(format!("\u{feff}one\n\n{too_large}\nlost"))
        .await
        .fails(1, "line 3 and those after it were not sent");
    lines()
        .run_with_input(b"two\n\xff\nlost")
        .await
        .fails(2, "line 2 and those after it were not sent");

    let carol = stack.register("carol").await;
    alice.send("bob", &largest).await;
    alice.send("bob", "-1 from me").await;
    assert_eq!(bob.recv().await, ["one", "two", &largest, "-1 from me"]);
    assert!(carol.recv().await.is_empty());
}

/// `qpc` under a shell line, which ends by running it.
fn under_shell(stack: &Stack, user: &User, line: &str, arguments: &[&str]) -> Program {
    let program = Program::new("sh").args(["-c", line]).arg(Program::built("qpc")).args(arguments);
    program.envs(stack.env()).env("QPC_HOME", user.home()).env("QPC_PASSWORD", user.password())
}

#[tokio::test]
async fn durable_a_full_disk_or_a_full_pipe_loses_no_message() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    alice.send("bob", "first").await;
    assert_eq!(bob.recv().await, ["first"]);
    let large = "x".repeat(2 << 20);
    alice.command(&["send", "bob", "-"]).run_with_input(&large).await.ok();

    // No file may grow past about 1 MiB, which needs no privilege to arrange.
    let cramped = r#"trap '' XFSZ; ulimit -f 2048; exec "$0" "$@""#;
    under_shell(&stack, &bob, cramped, &["recv"]).run().await.fails(1, "disk");
    under_shell(&stack, &alice, cramped, &["send", "bob", "-"])
        .run_with_input(&large)
        .await
        .fails(1, "disk");
    #[cfg(target_os = "linux")]
    under_shell(&stack, &bob, r#"exec "$0" "$@" >/dev/full"#, &["recv"])
        .run()
        .await
        .fails(1, "standard output");

    alice.send("bob", "last").await;
    let events = bob.json(&["recv"]).await;
    assert!(events.len() == 2 && User::texts(&events) == [large, "last".into()]);
}

#[tokio::test]
async fn a_damaged_home_is_reported_as_such() {
    let stack = Stack::start().await;
    let alice = stack.register("alice").await;
    std::fs::write(alice.home().join("state.db"), [7; 8192]).unwrap();
    alice.run(&["recv"]).await.fails(1, "the home is damaged");
    alice.ok(&["ping"]).await;
}
