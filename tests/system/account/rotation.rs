use qpc_identity::AccountKey;
use qpc_tests::{RawAccount, Stack};
use qpc_wire::{ErrorCode, pb};
use serde_json::json;

use super::{field, news};

#[tokio::test]
async fn contacts_accept_a_rotated_key_and_every_conversation_and_device_goes_on() {
    let stack = Stack::start().await;
    let (alice, bob) = tokio::join!(stack.register("alice"), stack.register("bob"));
    let (laptop, _) = stack.log_in("alice").await;
    bob.ok(&["group", "create", "team", "alice"]).await;
    bob.send("alice", "before").await;
    let number = field(&bob.json(&["safety-number", "alice"]).await[0], "safety_number");
    alice.ok(&["safety-number", "bob", "--compare", &number]).await;

    alice.run(&["account", "rotate"]).await.fails(2, "--yes");
    let rotated = field(&alice.json(&["account", "rotate", "--yes"]).await[0], "fingerprint");
    alice
        .run(&["safety-number", "bob", "--compare", &number])
        .await
        .fails(5, "not your safety number");
    bob.send("alice", "after").await;
    let change = json!({"type": "account", "address": "alice@localhost", "change": "key_rotated", "fingerprint": rotated});
    assert_eq!(bob.json(&["recv"]).await, [change]);
    assert_eq!(news(&laptop).await, ["before", "after", "alice@localhost key_rotated"]);

    // The laptop was handed the list's new key, and a later device derives it.
    laptop.ok(&["block", "bob"]).await;
    let (tablet, tablet_id) = stack.log_in("alice").await;
    assert_eq!(tablet.json(&["blocked"]).await[0]["address"], "bob@localhost");
    tablet.ok(&["unblock", "bob"]).await;
    assert_eq!(tablet.json(&["group", "list"]).await[0]["name"], "team");
    tablet.ok(&["send", "--group", "team", "from the tablet"]).await;
    assert_eq!(news(&bob).await, ["from the tablet"]);
    assert!(laptop.json(&["blocked"]).await.is_empty());
    // It gets the new account key only now, with the password.
    laptop.ok(&["device", "revoke", &tablet_id]).await;
    let history = bob.json(&["check-key", "alice", "--history"]).await;
    let changes: Vec<_> = history.iter().map(|line| field(&line["changes"][0], "change")).collect();
    assert_eq!(
        changes,
        ["created", "device_added", "key_rotated", "device_added", "device_revoked"]
    );
}

#[tokio::test]
async fn the_server_takes_a_new_key_only_whole_with_a_grant_and_then_no_more_from_the_old() {
    let stack = Stack::start().await;
    let (alice, new) = (RawAccount::register(&stack, "alice").await, AccountKey::generate());
    let wire = alice.connect(&stack).await;
    let grant = alice.log_in(&wire).await.unwrap().grant;
    let record = alice.record.rotated(&alice.account_key, &new);
    let whole = pb::UpdateAccountRequest {
        grant: grant.clone(),
        record: record.as_bytes().clone(),
        wrapped_account_key: "wrapped".into(),
        handovers: vec![pb::Handover { device: alice.device.into(), sealed: "handover".into() }],
        ..Default::default()
    };
    let with = |change: &dyn Fn(&mut pb::UpdateAccountRequest)| {
        let mut request = whole.clone();
        change(&mut request);
        request
    };
    let recoverable = alice.record.with_recovery_key(&alice.account_key, Some(new.public()));
    for (request, code) in [
        (with(&|it| it.grant.clear()), ErrorCode::NotAuthenticated),
        (with(&|it| it.wrapped_account_key.clear()), ErrorCode::BadRequest),
        (with(&|it| it.handovers.clear()), ErrorCode::BadRequest),
        (with(&|it| it.handovers[0].sealed = vec![1; 257].into()), ErrorCode::TooLarge),
        (with(&|it| it.record = recoverable.as_bytes().clone()), ErrorCode::BadRequest),
        (
            with(&|it| {
                it.record =
                    alice.record.next(&new, vec![alice.device_key.public()]).as_bytes().clone()
            }),
            ErrorCode::Stale,
        ),
    ] {
        assert_eq!(wire.call(request).await.unwrap_err().code(), code);
    }
    let smuggled = pb::RevokeDeviceRequest {
        record: alice.record.burned(&alice.account_key).as_bytes().clone(),
    };
    assert!(wire.call(smuggled).await.unwrap_err().message.contains("nothing but the devices"));

    for _ in 0..2 {
        wire.call(whole.clone()).await.unwrap();
    }
    assert_eq!(wire.call(pb::GetListRequest::default()).await.unwrap().handover, "handover");
    // A change of password that began before would put the old key back.
    let late = wire.call(pb::StartPasswordChangeRequest { grant, ..Default::default() }).await;
    assert_eq!(late.unwrap_err().code(), ErrorCode::NotAuthenticated);
    let login = alice.log_in(&wire).await.unwrap();
    assert_eq!(login.wrapped_account_key, "wrapped");
    let by_old_key = pb::AddDeviceRequest {
        grant: login.grant,
        record: alice.next_device().record.as_bytes().clone(),
    };
    assert_eq!(wire.call(by_old_key).await.unwrap_err().code(), ErrorCode::Stale);
}
