use bytes::Bytes;
use futures::future::join_all;
use qpc_identity::{AccountKey, DeviceKey, Record};
use qpc_rpc::{AuthServiceClient, from_status};
use qpc_tests::{RawAccount, Service, Stack, Transport};
use qpc_wire::{
    ErrorCode::{BadRequest, LimitReached, NotAuthenticated, Stale, UnknownDevice},
    pb,
};

use super::{SecondAuth, execute, published, refused, rows};

fn add(grant: &Bytes, record: &Record) -> pb::AddDeviceRequest {
    pb::AddDeviceRequest { grant: grant.clone(), record: record.as_bytes().clone() }
}

#[tokio::test]
async fn adding_a_device_needs_a_grant_for_that_account_and_its_current_password() {
    let stack = Stack::start().await;
    let wire = stack.connect(Transport::Quic).await;
    let alice = RawAccount::register(&stack, "alice").await;
    let bob = RawAccount::register(&stack, "bob").await;
    let (grant, laptop) = (alice.log_in(&wire).await.unwrap().grant, alice.next_device());

    let (bobs, token) = (bob.log_in(&wire).await.unwrap().grant, alice.token(&wire).await.unwrap());
    for wrong in [Bytes::new(), grant.slice(..grant.len() - 1), bobs, token] {
        refused(wire.call(add(&wrong, &laptop.record)).await, NotAuthenticated, "log in again");
    }
    refused(laptop.token(&wire).await, UnknownDevice, "device");
    wire.call(add(&grant, &laptop.record)).await.unwrap();
    laptop.authenticate(&wire).await;

    execute(&stack, "UPDATE auth.accounts SET password_file = 'another'").await;
    let tablet = laptop.next_device();
    refused(wire.call(add(&grant, &tablet.record)).await, NotAuthenticated, "log in again");
}

#[tokio::test]
async fn a_record_must_follow_the_current_one_and_add_one_device_within_the_limit() {
    let stack = Stack::builder().split().env("QPC_LIMITS_ACCOUNT_DEVICES", "3").start().await;
    let wire = stack.connect(Transport::Quic).await;
    let alice = RawAccount::register(&stack, "alice").await;
    let grant = alice.log_in(&wire).await.unwrap().grant;
    let (own, [one, two]) = (alice.device_key.public(), [(); 2].map(|_| DeviceKey::generate()));
    let (one, two) = (one.public(), two.public());

    for devices in [vec![], vec![own], vec![one], vec![one, two], vec![own, one, two]] {
        let record = alice.record.next(&alice.account_key, devices);
        refused(wire.call(add(&grant, &record)).await, BadRequest, "exactly one");
    }
    let (second, rival) = (alice.next_device(), alice.next_device());
    let third = second.next_device();
    let other_key = alice.record.next(&AccountKey::generate(), vec![own, one]);
    for record in [&third.record, &other_key] {
        refused(wire.call(add(&grant, record)).await, Stale, "current");
    }

    // The repeats are what a client sends when an answer is lost.
    for record in [&second.record, &second.record, &third.record, &second.record, &third.record] {
        wire.call(add(&grant, record)).await.unwrap();
    }
    refused(wire.call(add(&grant, &rival.record)).await, Stale, "current");
    refused(wire.call(add(&grant, &third.next_device().record)).await, LimitReached, "3 devices");
    assert_eq!(published(&stack, &alice).await, Some(third.record));
    assert_eq!(rows(&stack, "devices").await, 3);
}

#[tokio::test]
async fn of_devices_that_race_to_join_one_does_and_the_rest_are_stale() {
    let stack = Stack::builder().split().start().await;
    let second = SecondAuth::start(&stack, &[]).await;
    let wires = [stack.connect(Transport::Quic).await, second.connect(&stack).await];
    let alice = RawAccount::register(&stack, "alice").await;
    let grant = alice.log_in(&wires[0]).await.unwrap().grant;
    let records = [(); 10].map(|_| alice.next_device().record);

    let calls = wires.iter().cycle().zip(&records).map(|(wire, it)| wire.call(add(&grant, it)));
    let outcomes = join_all(calls).await;
    let stale = outcomes.iter().filter(|it| it.as_ref().is_err_and(|error| error.code() == Stale));
    assert_eq!(stale.count(), 9);
    let winner = outcomes.iter().position(Result::is_ok).unwrap();
    assert_eq!(published(&stack, &alice).await.as_ref(), Some(&records[winner]));
}

#[tokio::test]
async fn delivery_is_told_the_devices_of_the_accounts_that_exist() {
    let stack = Stack::builder().split().env("QPC_LIMITS_CHANNEL_DEVICES", "4").start().await;
    let alice = RawAccount::register(&stack, "alice").await;
    let (laptop, bob) = (alice.add_device(&stack).await, RawAccount::register(&stack, "bob").await);
    let auth = AuthServiceClient::new(stack.grpc(Service::Auth, Service::Delivery));
    let list = async |names: &[&str]| {
        let addresses = names.iter().map(|name| format!("{name}@localhost")).collect();
        let answer = auth.clone().list_devices(pb::ListDevicesRequest { addresses }).await;
        answer.map(|answer| answer.into_inner().accounts).map_err(|status| from_status(&status))
    };

    let mut devices = vec![Bytes::from(alice.device), laptop.device.into()];
    devices.sort();
    let expected = [
        pb::AccountDevices { address: "alice@localhost".into(), devices },
        pb::AccountDevices { address: "bob@localhost".into(), devices: vec![bob.device.into()] },
    ];
    assert_eq!(list(&["bob", "nobody", "alice", "bob"]).await.unwrap(), expected);
    refused(list(&["bob"; 5]).await, LimitReached, "the limit is 4");
    refused(list(&["Bob"]).await, BadRequest, "canonical");
}

#[tokio::test]
async fn only_a_listed_device_revokes_and_only_one_other_of_its_own_account() {
    let stack = Stack::start().await;
    let first = RawAccount::register(&stack, "alice").await;
    let second = first.add_device(&stack).await;
    let mallory = RawAccount::register(&stack, "mallory").await;
    let wires =
        tokio::join!(first.connect(&stack), second.connect(&stack), mallory.connect(&stack));
    let (current, key) = (&second.record, &second.account_key);
    let (ours, theirs) = (first.device_key.public(), second.device_key.public());
    let revoke = |record: Record| pb::RevokeDeviceRequest { record: record.as_bytes().clone() };

    for (wire, record, code, cause) in [
        (&wires.2, current.next(key, vec![ours]), Stale, "does not follow"),
        (&wires.0, current.next(&mallory.account_key, vec![ours]), Stale, "does not follow"),
        (&wires.0, current.next(key, vec![theirs]), BadRequest, "itself"),
        (&wires.0, current.next(key, vec![]), BadRequest, "exactly one"),
        (&wires.0, current.next(key, vec![mallory.device_key.public()]), BadRequest, "add none"),
    ] {
        refused(wire.call(revoke(record)).await, code, cause);
    }
    let grant = second.log_in(&wires.1).await.unwrap().grant;
    let without_second = current.next(key, vec![ours]);
    for _ in 0..2 {
        wires.0.call(revoke(without_second.clone())).await.unwrap();
    }

    // Its connection is still logged in, and it still knows the password and the account key.
    let gone = UnknownDevice;
    refused(wires.1.call(revoke(without_second.next(key, vec![]))).await, gone, "device");
    let change = pb::FinishPasswordChangeRequest { grant, ..Default::default() };
    refused(wires.1.call(change).await, gone, "device");
    let commit = pb::CommitRequest {
        channel: vec![1; 16].into(),
        after_commit: 1,
        commit: "commit".into(),
        group_info: "group info".into(),
        capability_hash: vec![0; 32].into(),
        ..Default::default()
    };
    refused(wires.1.call(commit).await, gone, "revoked");
    refused(second.token(&wires.1).await, gone, "device");
}

#[tokio::test]
async fn a_password_changes_only_under_a_grant_for_the_callers_own_account() {
    let stack = Stack::start().await;
    let alice = RawAccount::register(&stack, "alice").await;
    let mallory = RawAccount::register(&stack, "mallory").await;
    let (wire, other) = (alice.connect(&stack).await, mallory.connect(&stack).await);
    // Any well-formed registration will do, since it must never be stored.
    let upload = RawAccount::new("spare@localhost").start_registration(&wire).await.unwrap();
    for grant in [Default::default(), mallory.log_in(&other).await.unwrap().grant] {
        let start = pb::StartPasswordChangeRequest { grant: grant.clone(), ..Default::default() };
        refused(wire.call(start).await, NotAuthenticated, "password login");
        let finish = pb::FinishPasswordChangeRequest {
            grant,
            opaque: upload.opaque.clone(),
            opaque_version: upload.opaque_version,
            wrapped_account_key: upload.wrapped_account_key.clone(),
        };
        refused(wire.call(finish).await, NotAuthenticated, "password login");
    }
    alice.log_in(&wire).await.unwrap();
}
