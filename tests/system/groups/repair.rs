//! Groups that mend themselves, and a server that tries to put someone in.

use qpc_tests::{Stack, User, eventually};

use super::{log_in, members, names, news, people, say};

async fn execute(stack: &Stack, statement: &'static str) {
    let changed = sqlx::query(statement).execute(&stack.sql().await).await.unwrap();
    assert!(changed.rows_affected() > 0, "{statement}");
}

async fn team_of_three(stack: &Stack) -> [User; 3] {
    let users = people(stack, ["alice", "bob", "carol"]).await;
    users[0].ok(&["group", "create", "team", "bob", "carol"]).await;
    for user in &users {
        news(user).await;
    }
    users
}

#[tokio::test]
async fn converged_a_commit_that_no_one_can_apply_is_skipped_and_any_member_repairs() {
    let stack = Stack::start().await;
    let [alice, bob, carol] = team_of_three(&stack).await;
    // It comes with a useless capability and public state, and drops a device from the roster.
    let spoil = "WITH log AS (UPDATE delivery.logs SET head = 2, last_commit = 2, capability_hash = 'junk' WHERE kind = 1 RETURNING id),
                      state AS (UPDATE delivery.channels SET group_info = 'junk'),
                      reader AS (UPDATE delivery.readers SET until = 2 FROM log, auth.devices, auth.accounts
                                 WHERE log = log.id AND device = devices.id AND account = accounts.id AND address = 'alice@localhost')
                 INSERT INTO delivery.entries (log, position, kind, body) SELECT id, 2, 2, 'junk' FROM log";
    execute(&stack, spoil).await;
    say(&bob, "team", "on we go").await;
    for user in [&alice, &carol] {
        assert_eq!(news(user).await, ["warning", "team/bob: on we go"]);
    }
    assert_eq!(names(&log_in(&stack, "carol").await).await, ["team"]);
}

#[tokio::test]
async fn converged_when_nobody_can_join_a_member_replaces_the_group_and_keeps_its_removals() {
    let stack = Stack::start().await;
    let [alice, bob, carol] = team_of_three(&stack).await;
    let dave = stack.register("dave").await;
    alice.ok(&["group", "add", "team", "dave"]).await;
    alice.ok(&["group", "remove", "team", "carol"]).await;
    // The last commit is valid, and fails on everyone's secrets. The public state is useless.
    let spoil = "WITH state AS (UPDATE delivery.channels SET group_info = 'junk')
                 UPDATE delivery.entries SET body = set_byte(body, length(body) - 1, get_byte(body, length(body) - 1) # 1)
                 WHERE kind = 2 AND position = 3";
    execute(&stack, spoil).await;

    say(&bob, "team", "afresh").await;
    assert_eq!(news(&bob).await, ["dave added", "carol removed", "warning"]);
    assert_eq!(news(&alice).await, ["team/bob: afresh"]);
    assert_eq!(news(&dave).await, ["dave added", "carol removed", "team/bob: afresh"]);
    assert_eq!(news(&carol).await, ["dave added", "carol removed"]);
    assert_eq!(members(&dave, "team").await, ["ALICE", "bob", "dave"]);
}

#[tokio::test]
async fn closed_a_server_cannot_bring_a_removed_member_back_with_an_old_state() {
    let stack = Stack::start().await;
    let [alice, bob, carol] = team_of_three(&stack).await;
    let keep = "CREATE TABLE delivery.old AS SELECT group_info, body FROM delivery.channels, delivery.deposits";
    execute(&stack, keep).await;
    alice.ok(&["group", "remove", "team", "carol"]).await;
    assert_eq!(news(&bob).await, ["carol removed"]);
    let put_back = "WITH state AS (UPDATE delivery.channels SET group_info = (SELECT group_info FROM delivery.old))
                    UPDATE delivery.deposits SET body = (SELECT body FROM delivery.old)";
    execute(&stack, put_back).await;

    // A new device has only the account's list to go by, and stays outside.
    let tablet = log_in(&stack, "bob").await;
    let warning = tablet.json(&["recv"]).await.remove(0)["text"].take();
    assert!(warning.as_str().unwrap().contains("older state"), "{warning}");
    say(&alice, "team", "not for Carol").await;
    assert_eq!(tablet.recv().await, ["not for Carol"]);
    assert!(carol.recv().await.is_empty());
}

#[tokio::test]
async fn converged_a_new_device_rebuilds_a_spoilt_group_with_nobody_else_online() {
    let stack = Stack::start().await;
    let [alice, bob, carol] = team_of_three(&stack).await;
    let dave = stack.register("dave").await;
    alice.ok(&["group", "add", "team", "dave"]).await;
    carol.ok(&["group", "leave", "team"]).await;
    execute(&stack, "UPDATE delivery.channels SET group_info = 'junk'").await;

    // Bob's account has seen neither change.
    let tablet = log_in(&stack, "bob").await;
    assert_eq!(members(&tablet, "team").await, ["ALICE", "bob", "dave"]);
    say(&tablet, "team", "afresh").await;
    assert_eq!(news(&alice).await, ["carol left", "team/bob: afresh"]);
    for user in [&bob, &dave] {
        assert_eq!(news(user).await, ["dave added", "carol left", "team/bob: afresh"]);
    }
}

#[tokio::test]
async fn durable_a_member_who_was_away_past_retention_finds_the_group_as_it_now_is() {
    let mut stack = Stack::start().await;
    let [alice, bob, carol] = team_of_three(&stack).await;
    let dave = stack.register("dave").await;
    alice.ok(&["group", "add", "team", "dave"]).await;
    alice.ok(&["group", "leave", "team"]).await;
    bob.ok(&["group", "promote", "team", "dave"]).await;
    dave.ok(&["group", "rename", "team", "crew"]).await;
    dave.ok(&["group", "remove", "crew", "bob"]).await;
    say(&dave, "crew", "missed").await;

    stack.reconfigure(|settings| settings.env("QPC_DELIVERY_RETENTION", "1s"));
    stack.restart().await;
    let sql = stack.sql().await;
    let count = async |query| sqlx::query_scalar::<_, i64>(query).fetch_one(&sql).await.unwrap();
    eventually("the log to expire", async || {
        count("SELECT count(*) FROM delivery.entries").await == 0
    })
    .await;
    assert_eq!(count("SELECT count(DISTINCT address) FROM delivery.notes").await, 2);
    stack.reconfigure(|settings| settings.env("QPC_DELIVERY_RETENTION", "1d"));
    stack.restart().await;

    // Dave is the only admin now, and Carol has never heard of him.
    say(&carol, "crew", "back").await;
    assert_eq!(
        news(&carol).await,
        ["gap", "alice+bob removed", "dave added", "dave promoted", "renamed crew"]
    );
    assert_eq!(dave.recv().await, ["back"]);
    assert_eq!(news(&bob).await[3..], ["gap", "bob removed"]);
}

#[tokio::test]
async fn a_device_with_no_usable_key_package_joins_when_it_returns_and_shows_a_gap() {
    let stack = Stack::start().await;
    let [alice, bob] = people(&stack, ["alice", "bob"]).await;
    let expire = "WITH single_use AS (UPDATE auth.single_use_packages SET expires_at = now() - interval '1 day')
                  UPDATE auth.last_resort_packages SET expires_at = now() - interval '1 day'";
    execute(&stack, expire).await;
    let tablet = log_in(&stack, "bob").await;
    alice.ok(&["group", "create", "team", "bob"]).await;
    say(&alice, "team", "one").await;
    assert_eq!(news(&bob).await, ["gap", "bob added"]);
    say(&alice, "team", "two").await;
    assert_eq!(news(&bob).await, ["team/alice: two"]);
    assert_eq!(tablet.recv().await, ["one", "two"]);
}
