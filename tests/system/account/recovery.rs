use qpc_identity::RecoveryCode;
use qpc_tests::Stack;

use super::{field, news};

#[tokio::test]
async fn the_recovery_key_restores_the_same_identity_under_a_new_password() {
    let stack = Stack::builder().env("QPC_LIMITS_ACCOUNT_DEVICES", "2").start().await;
    let (alice, bob) = tokio::join!(stack.register("alice"), stack.register("bob"));
    bob.send("alice", "before").await;
    let fingerprint =
        alice.json(&["account", "rotate", "--yes"]).await.remove(0)["fingerprint"].take();
    let code = field(&alice.json(&["account", "recovery-key"]).await[0], "recovery_key");
    let new_home = |code: &str| {
        stack.user("alice").with("QPC_PASSWORD", "a new password").with("QPC_RECOVERY_KEY", code)
    };
    let recover = ["account", "recover", "alice"];

    new_home(&code[5..]).run(&recover).await.fails(2, "11 groups");
    new_home(&RecoveryCode::generate().expose())
        .run(&recover)
        .await
        .fails(3, "recovery key is wrong");
    new_home(&code).run(&["account", "recover", "bob"]).await.fails(3, "recovery key is wrong");
    let restored = new_home(&code.to_uppercase());
    assert_eq!(restored.json(&recover).await[0]["fingerprint"], fingerprint);
    restored.send("bob", "it is still me").await;
    assert_eq!(news(&bob).await, ["alice@localhost key_rotated", "it is still me"]);
    assert_eq!(news(&alice).await, ["before", "it is still me", "alice@localhost device_added"]);
    stack.user("alice").run(&["login", "alice"]).await.fails(3, "password is wrong");
    stack.assert_blind_to(&[&code, &code.replace('-', "")]).await;

    // At the limit of devices, nobody without the password could make room.
    let last = new_home(&code);
    last.run(&recover).await.fails(1, "--revoke-others");
    last.ok(&["account", "recover", "alice", "--revoke-others"]).await;
    restored.run(&["recv"]).await.fails(3, "device");

    // Whoever has used it may not have been its owner.
    assert!(
        last.ok(&["account", "rotate", "--yes"]).await.stderr.contains("ends the recovery key")
    );
    new_home(&code).run(&recover).await.fails(3, "has been replaced");
}
