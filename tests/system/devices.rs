//! An account's devices, and its password.

use qpc_tests::{Stack, User};
use serde_json::json;

#[tokio::test]
async fn closed_a_revoked_device_is_out_of_every_chat_at_once_and_gets_nothing_more() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let carol = stack.register("carol").await;
    let (phone, lost) = stack.log_in("alice").await;
    bob.send("alice", "to both").await;
    // Carol is invited by the phone, and comes to read only after it is revoked.
    phone.send("carol", "from the phone").await;
    let mut listening = phone.spawn(&["--json", "recv", "--follow"]);
    listening.wait_for_json(1).await;
    let own = alice.json(&["whoami"]).await.remove(0)["device"].take();
    let listed =
        [json!({"device": own, "current": false}), json!({"device": lost, "current": true})];
    assert_eq!(phone.json(&["device", "list"]).await, listed);

    alice.run(&["device", "revoke", own.as_str().unwrap()]).await.fails(2, "cannot revoke itself");
    alice.run(&["device", "revoke", &"0".repeat(32)]).await.fails(1, "has no device");
    alice.run(&["device", "revoke", "phone"]).await.fails(2, "qpc device list");
    // Alice has yet to read her invitations to both chats.
    assert!(alice.ok(&["device", "revoke", &lost]).await.stderr.contains("account passwd"));
    let reading = "SELECT count(*) FROM delivery.readers JOIN delivery.channels USING (log) WHERE device = $1 AND until IS NULL";
    let reading = sqlx::query_scalar::<_, i64>(reading).bind(hex::decode(&lost).unwrap());
    assert_eq!(reading.fetch_one(&stack.sql().await).await.unwrap(), 0);

    alice.ok(&["device", "revoke", &lost]).await;
    assert_eq!(alice.json(&["device", "list"]).await, [json!({"device": own, "current": true})]);
    assert_eq!(alice.recv().await.len(), 2);

    bob.send("alice", "not for the phone").await;
    assert_eq!(alice.recv().await, ["not for the phone"]);
    assert_eq!(User::texts(&listening.wait().await.fails(3, "device").json()), ["to both"]);
    for command in [
        &["recv"][..],
        &["send", "bob", "from a thief"],
        &["device", "revoke", own.as_str().unwrap()],
    ] {
        phone.run(command).await.fails(3, "device");
    }
    let late = carol.json(&["recv"]).await;
    assert_eq!(
        (late.len(), &late[0]["text"], &late[0]["from_revoked_device"]),
        (1, &json!("from the phone"), &json!(true))
    );
    carol.send("alice", "got it").await;
    assert_eq!(alice.recv().await, ["got it"]);
}

#[tokio::test]
async fn a_new_password_locks_no_device_out_and_the_old_one_adds_none() {
    let stack = Stack::start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let ((laptop, _), (tablet, _)) = (stack.log_in("alice").await, stack.log_in("alice").await);
    let (old, new) = (alice.password().to_owned(), "a new password");
    let both = |user: &User| user.clone().with("QPC_NEW_PASSWORD", new);
    let renewed = |user: &User| user.clone().with("QPC_PASSWORD", new);

    alice.run(&["account", "passwd"]).await.fails(2, "QPC_NEW_PASSWORD");
    both(&alice)
        .with("QPC_PASSWORD", "guess")
        .run(&["account", "passwd"])
        .await
        .fails(3, "password");
    both(&alice).ok(&["account", "passwd"]).await;
    alice.run(&["whoami"]).await.fails(3, "does not open this home");
    stack.user("alice").run(&["login", "alice"]).await.fails(3, "password is wrong");
    renewed(&stack.user("alice")).ok(&["login", "alice"]).await;

    bob.send("alice", "to all").await;
    assert_eq!(
        (renewed(&alice).recv().await, laptop.recv().await),
        (vec!["to all".to_owned()], vec!["to all".to_owned()])
    );
    laptop.run(&["login", "alice"]).await.fails(3, "QPC_NEW_PASSWORD");
    renewed(&laptop).run(&["login", "alice"]).await.fails(3, "QPC_NEW_PASSWORD");
    laptop
        .clone()
        .with("QPC_NEW_PASSWORD", "a typo")
        .run(&["login", "alice"])
        .await
        .fails(3, "wrong");
    for _ in 0..2 {
        both(&laptop).ok(&["login", "alice"]).await;
    }
    // The tablet stands where a change that was cut short after the server took it would.
    both(&tablet).ok(&["account", "passwd"]).await;
    for home in [&laptop, &tablet] {
        assert_eq!(renewed(home).history("bob").await, ["to all"]);
        home.clone().with("QPC_PASSWORD", &old).run(&["whoami"]).await.fails(3, "does not open");
    }
}

#[tokio::test]
async fn a_login_past_the_limit_of_devices_says_how_to_make_room_and_then_works() {
    let stack = Stack::builder().env("QPC_LIMITS_ACCOUNT_DEVICES", "2").start().await;
    let alice = stack.register("alice").await;
    let ((_, phone), tablet) = (stack.log_in("alice").await, stack.user("alice"));
    tablet.run(&["login", "alice"]).await.fails(1, "qpc device revoke");
    alice.ok(&["device", "revoke", &phone]).await;
    tablet.ok(&["login", "alice"]).await;
    assert_eq!(tablet.json(&["device", "list"]).await.len(), 2);
}
