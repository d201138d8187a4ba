use qpc_tests::Stack;

use super::{field, news};

async fn count(stack: &Stack, rows: &str) -> i64 {
    let query = sqlx::query_scalar(sqlx::AssertSqlSafe(format!("SELECT count(*) FROM {rows}")));
    query.fetch_one(&stack.sql().await).await.unwrap()
}

#[tokio::test]
async fn a_burned_account_leaves_a_tombstone_and_what_it_sent_and_nothing_else() {
    let stack = Stack::start().await;
    let (alice, bob, carol) =
        tokio::join!(stack.register("alice"), stack.register("bob"), stack.register("carol"));
    let device = field(&alice.json(&["whoami"]).await[0], "device");
    bob.ok(&["group", "create", "team", "alice"]).await;
    alice.send("carol", "my last words").await;

    alice.run(&["account", "burn"]).await.fails(2, "--yes");
    // Delivery cannot delete her inbox, so the burning is cut short after its tombstone.
    stack.run_sql("CREATE TABLE hold (log bigint REFERENCES delivery.logs); INSERT INTO hold SELECT id FROM delivery.logs").await;
    alice.run(&["account", "burn", "--yes"]).await.fails(4, "try the same again");
    stack.run_sql("DROP TABLE hold").await;
    alice.ok(&["account", "burn", "--yes"]).await;
    alice.run(&["whoami"]).await.fails(3, "has no account");
    let left: Vec<u8> = std::fs::read(alice.home().join("state.db")).unwrap();
    assert!(left.iter().filter(|&&byte| byte != 0).count() < 4096);

    let of_alice = "account = (SELECT id FROM auth.accounts WHERE address = 'alice@localhost')";
    for (rows, expected) in [
        (format!("auth.records WHERE {of_alice}"), 1),
        (format!("auth.lists WHERE {of_alice}"), 0),
        ("auth.accounts WHERE password_file <> '' OR wrapped_account_key <> ''".into(), 2),
        ("delivery.members WHERE address = 'alice@localhost'".into(), 1),
        ("delivery.notes WHERE address = 'alice@localhost'".into(), 0),
    ] {
        assert_eq!(count(&stack, &rows).await, expected, "{rows}");
    }
    assert!(!stack.dump().await.contains(&format!("x{device}")));

    // Carol first hears of her only now, and her signatures still hold.
    assert_eq!(news(&carol).await, ["my last words"]);
    carol.run(&["send", "alice", "wait"]).await.fails(1, "has burned their account");
    bob.run(&["send", "alice", "wait"]).await.fails(1, "has burned their account");
    bob.run(&["group", "add", "team", "alice"]).await.fails(1, "has burned their account");
    bob.ok(&["send", "--group", "team", "alone"]).await;
    let history = bob.json(&["check-key", "alice", "--history"]).await;
    assert_eq!((&history[0]["devices"][0], &history[1]["burned"]), (&device.into(), &true.into()));
    stack.user("alice").run(&["login", "alice"]).await.fails(3, "password is wrong");
    stack.user("alice").run(&["register", "alice"]).await.fails(1, "was burned");
    assert_eq!(news(&bob).await, ["alice@localhost burned"]);
}

#[tokio::test]
async fn a_new_owner_of_a_burned_name_gets_nothing_from_an_old_contact_until_accepted() {
    let stack = Stack::builder().env("QPC_AUTH_BURNED_NAME_HOLD", "1ms").start().await;
    let (alice, bob, carol) =
        tokio::join!(stack.register("alice"), stack.register("bob"), stack.register("carol"));
    tokio::join!(bob.send("alice", "for the first"), carol.send("alice", "so is this"));
    alice.ok(&["account", "burn", "--yes"]).await;
    // The name is held until delivery has been told a second time, some seconds on.
    stack.run_sql("UPDATE auth.accounts SET awaits_delivery = false").await;

    let second = stack.user("alice");
    let fingerprint = field(&second.json(&["register", "alice"]).await[0], "fingerprint");
    let told = second.ok(&["recv"]).await.stdout;
    assert!(
        told.contains("belonged to an account that was burned") && !told.contains("for the first"),
        "{told}"
    );
    assert!(!told.contains("bob") && second.history("bob").await.is_empty());
    assert_eq!(count(&stack, "delivery.members WHERE former").await, 2);
    bob.run(&["send", "alice", "a secret"]).await.fails(5, "qpc accept-key");
    bob.run(&["accept-key", "alice"]).await.fails(2, &fingerprint);
    bob.run(&["accept-key", "alice", "--fingerprint", &"0".repeat(64)])
        .await
        .fails(5, "nothing is accepted");

    bob.ok(&["accept-key", "alice", "--fingerprint", &fingerprint]).await;
    bob.send("alice", "for the second").await;
    assert_eq!(second.recv().await, ["for the second"]);
    // Bob's list holds the accepted key for his later devices.
    stack.log_in("bob").await.0.send("alice", "from a tablet").await;
    assert_eq!(second.recv().await, ["from a tablet"]);

    second.send("carol", "before she accepts").await;
    assert!(carol.ok(&["recv"]).await.stdout.contains("NOT signed by the old one"));
    carol.ok(&["accept-key", "alice", "--yes"]).await;
    assert_eq!(carol.json(&["recv"]).await[0]["type"], "gap");
    second.send("carol", "after").await;
    assert_eq!(carol.recv().await, ["after"]);
}
