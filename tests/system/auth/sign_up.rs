use futures::future::join_all;
use qpc_identity::Record;
use qpc_tests::{Metrics, RawAccount, Service, Stack, Transport, eventually, eventually_some};
use qpc_wire::{
    ErrorCode::{
        BadCredentials, BadRequest, BadSignUpToken, NameTaken, RateLimited, Stale, TooLarge,
        Unavailable,
    },
    pb,
};

use super::{SecondAuth, published, refused, rows};

fn start(address: &str, token: &str) -> pb::StartRegistrationRequest {
    pb::StartRegistrationRequest {
        stamp: None,
        address: address.into(),
        sign_up_token: token.into(),
        opaque: "not OPAQUE".into(),
    }
}

#[tokio::test]
async fn without_the_token_nothing_is_learnt_about_a_name() {
    let stack = Stack::start().await;
    let wire = stack.connect(Transport::Quic).await;
    let rival = RawAccount::new("alice@localhost").start_registration(&wire).await.unwrap();
    let free = RawAccount::new("bob@localhost").start_registration(&wire).await.unwrap();
    RawAccount::register(&stack, "alice").await;

    let refusal = refused(wire.call(start("bob@localhost", "")).await, BadSignUpToken, "token");
    for token in ["", "devtoke", "devtoken ", "DEVTOKEN"] {
        for address in ["alice@localhost", "bob@localhost", "!!!"] {
            assert_eq!(wire.call(start(address, token)).await, Err(refusal.clone()));
        }
        for finish in [rival.clone(), free.clone()] {
            let finish = pb::FinishRegistrationRequest { sign_up_token: token.into(), ..finish };
            assert_eq!(wire.call(finish).await, Err(refusal.clone()));
        }
    }
    assert_eq!(rows(&stack, "accounts").await, 1);
}

#[tokio::test]
async fn starting_to_sign_up_tests_no_more_passwords_than_logging_in_does() {
    let stack = Stack::builder().env("QPC_AUTH_LOGIN_ATTEMPTS", "2").start().await;
    let (wire, alice) = (stack.connect(Transport::Quic).await, RawAccount::new("alice@localhost"));
    alice.start_registration(&wire).await.unwrap();
    let finish = alice.start_registration(&wire).await.unwrap();
    refused(alice.start_registration(&wire).await, RateLimited, "sign-ups for this name");
    wire.call(finish).await.unwrap();
    alice.log_in(&wire).await.unwrap();
}

#[tokio::test]
async fn an_empty_symbolic_or_look_alike_name_is_refused_with_the_rule() {
    let stack = Stack::start().await;
    let wire = stack.connect(Transport::Quic).await;
    for (address, rule) in [
        ("@localhost", "1 to 64 characters"),
        (&format!("{}@localhost", "a".repeat(65)), "1 to 64 characters"),
        ("!!!@localhost", "starts with a letter or digit"),
        ("☃@localhost", "starts with a letter or digit"),
        ("a\0b@localhost", "holds only letters"),
        ("p\u{430}ypal@localhost", "may not mix scripts"),
        ("Alice@localhost", "canonical"),
        ("alice", "canonical"),
        ("", "canonical"),
        ("alice@other.example", "@localhost"),
    ] {
        refused(wire.call(start(address, "devtoken")).await, BadRequest, rule);
        let login = pb::StartLoginRequest { address: address.into(), ..Default::default() };
        refused(wire.call(login).await, BadRequest, rule);
    }
    RawAccount::register(&stack, "山田").await.log_in(&wire).await.unwrap();
}

#[tokio::test]
async fn a_malformed_sign_up_is_refused_and_leaves_the_name_free() {
    let stack = Stack::start().await;
    let wire = stack.connect(Transport::Quic).await;
    refused(wire.call(start("alice@localhost", "devtoken")).await, BadRequest, "OPAQUE");
    let alice = RawAccount::new("alice@localhost");
    let good = alice.start_registration(&wire).await.unwrap();
    let with = async |change: &dyn Fn(&mut pb::FinishRegistrationRequest)| {
        let mut request = good.clone();
        change(&mut request);
        wire.call(request).await
    };
    let with_record =
        async |record: Record| with(&|it| it.record = record.as_bytes().clone()).await;

    refused(with(&|it| it.opaque.truncate(100)).await, BadRequest, "OPAQUE");
    refused(with(&|it| it.opaque_version = u32::MAX).await, Stale, "start again");
    refused(with(&|it| it.wrapped_account_key.clear()).await, BadRequest, "missing");
    refused(with(&|it| it.wrapped_account_key = vec![0; 257].into()).await, TooLarge, "256");
    refused(with(&|it| it.record.truncate(50)).await, BadRequest, "record");
    refused(with_record(alice.next_device().record).await, BadRequest, "version 1");
    refused(with_record(RawAccount::new("a@other.example").record).await, BadRequest, "@localhost");
    assert_eq!(rows(&stack, "accounts").await, 0);
    wire.call(good).await.unwrap();
}

#[tokio::test]
async fn a_taken_name_is_refused_at_both_steps_and_a_repeat_changes_nothing() {
    let stack = Stack::start().await;
    let wire = stack.connect(Transport::Quic).await;
    let [alice, rival] = ["alice@localhost"; 2].map(RawAccount::new);
    let first = alice.start_registration(&wire).await.unwrap();
    let late = rival.start_registration(&wire).await.unwrap();
    wire.call(first.clone()).await.unwrap();

    let advice = "choose another name, or use `qpc login`";
    refused(rival.start_registration(&wire).await, NameTaken, advice);
    refused(wire.call(late.clone()).await, NameTaken, advice);

    alice.add_device(&stack).await;
    wire.call(first.clone()).await.unwrap();
    wire.call(pb::FinishRegistrationRequest { record: first.record, ..late }).await.unwrap();
    refused(rival.log_in(&wire).await, BadCredentials, "wrong");
    let login = alice.log_in(&wire).await.unwrap();
    assert_eq!(login.wrapped_account_key, first.wrapped_account_key);
    assert_eq!(Record::parse(&login.record).unwrap().version(), 2);
    assert_eq!(stack.metric("qpc_auth_sign_up_total").await, 1.0);
}

#[tokio::test]
async fn of_sign_ups_that_race_on_two_replicas_exactly_one_wins() {
    let stack = Stack::builder().split().start().await;
    let second = SecondAuth::start(&stack, &[]).await;
    let wires = [stack.connect(Transport::Quic).await, second.connect(&stack).await];
    let rivals = ["alice@localhost"; 12].map(RawAccount::new);
    let mut finishes = Vec::new();
    for (index, rival) in rivals.iter().enumerate() {
        let finish = rival.start_registration(&wires[index % 2]).await.unwrap();
        finishes.push(wires[(index + 1) % 2].call(finish));
    }

    let mut winners = Vec::new();
    for (rival, outcome) in rivals.iter().zip(join_all(finishes).await) {
        match outcome {
            Ok(_) => winners.push(rival),
            Err(error) => assert_eq!(error.code(), NameTaken),
        }
    }
    assert_eq!(winners.len(), 1);
    assert_eq!(published(&stack, winners[0]).await.as_ref(), Some(&winners[0].record));
    winners[0].log_in(&wires[0]).await.unwrap();
    assert_eq!(rows(&stack, "devices").await, 1);
}

#[tokio::test]
async fn what_the_directory_missed_while_down_reaches_it_unasked_and_in_order() {
    let stack = Stack::builder().split().start().await;
    let wire = stack.connect(Transport::Quic).await;
    stack.stop_service(Service::KeyTransparency).await;

    let alice = RawAccount::new("alice@localhost");
    let finish = alice.start_registration(&wire).await.unwrap();
    for _ in 0..2 {
        refused(wire.call(finish.clone()).await, Unavailable, "key directory");
    }
    let (grant, laptop) = (alice.log_in(&wire).await.unwrap().grant, alice.next_device());
    let add = pb::AddDeviceRequest { grant, record: laptop.record.as_bytes().clone() };
    refused(wire.call(add.clone()).await, Unavailable, "key directory");
    let unpublished = async || {
        let metrics = Metrics::scrape(stack.metrics_address(Service::Auth)).await;
        metrics.value("qpc_auth_unpublished_records")
    };
    assert_eq!(unpublished().await, Some(2.0));

    stack.kill_service(Service::Auth).await;
    stack.start_service(Service::KeyTransparency).await;
    stack.wait_until_ready().await;
    let is_shown = async || published(&stack, &alice).await.as_ref() == Some(&laptop.record);
    eventually("auth to publish", is_shown).await;
    eventually("the gauge to fall", async || unpublished().await == Some(0.0)).await;
    eventually_some("a repeat to succeed", async || wire.call(finish.clone()).await.ok()).await;
    wire.call(add).await.unwrap();
}
