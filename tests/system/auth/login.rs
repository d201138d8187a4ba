use std::time::Duration;

use futures::future::join_all;
use qpc_rpc::{AuthServiceClient, from_status, on_behalf_of};
use qpc_tests::{RawAccount, Service, Stack, Transport, eventually};
use qpc_wire::{
    ErrorCode::{BadCredentials, BadRequest, RateLimited},
    WireError, pb,
};
use tonic::transport::Channel;

use super::{SecondAuth, execute, refused, rows};

const FAILURES: &str = "qpc_auth_login_failure_total";
const THROTTLED: &str = r#"qpc_rate_limit_hit_total{limit="login_attempts"}"#;

fn mistyped(account: &RawAccount) -> RawAccount {
    RawAccount { password: "mistyped".into(), ..account.clone() }
}

/// Starts a login as a gateway would for a client at `source`.
async fn start_from(auth: &Channel, source: &str, account: &RawAccount) -> Result<(), WireError> {
    let caller = pb::Caller { source: source.into(), ..Default::default() };
    let request = on_behalf_of(&caller, account.begin_login().request);
    let answer = AuthServiceClient::new(auth.clone()).start_login(request).await;
    answer.map(drop).map_err(|status| from_status(&status))
}

#[tokio::test]
async fn a_login_starts_on_one_replica_and_finishes_once_on_any() {
    let stack = Stack::builder().split().start().await;
    let second = SecondAuth::start(&stack, &[]).await;
    let wires = [stack.connect(Transport::Tcp).await, second.connect(&stack).await];
    let alice = RawAccount::register(&stack, "alice").await;
    let begin = async || {
        let login = alice.begin_login();
        let challenge = wires[0].call(login.request.clone()).await.unwrap();
        login.answer(challenge)
    };

    let finish = begin().await;
    assert_eq!(wires[1].call(finish.clone()).await.unwrap().record, alice.record.as_bytes());
    refused(wires[0].call(finish).await, BadCredentials, "log in again");

    let finish = begin().await;
    let outcomes = join_all((0..10).map(|index| wires[index % 2].call(finish.clone()))).await;
    assert_eq!(outcomes.iter().flatten().count(), 1);
    assert_eq!(stack.metric(FAILURES).await + second.auth.metric(FAILURES).await, 0.0);
}

#[tokio::test]
async fn an_unknown_name_looks_like_a_wrong_password_up_to_and_past_the_throttle() {
    let stack = Stack::builder().env("QPC_AUTH_LOGIN_ATTEMPTS", "3").start().await;
    let wire = stack.connect(Transport::Quic).await;
    let alice = RawAccount::register(&stack, "alice").await;

    let mut seen = Vec::new();
    for account in [mistyped(&alice), RawAccount::new("nobody@localhost")] {
        let login = account.begin_login();
        let challenge = wire.call(login.request.clone()).await.unwrap();
        // The first 32 bytes of KE2 are a function of the name and KE1, for a real account.
        let again = wire.call(login.request.clone()).await.unwrap();
        assert_eq!(challenge.opaque[..32], again.opaque[..32]);
        let sizes = (challenge.login.len(), challenge.opaque.len());
        let failure = refused(wire.call(login.answer(challenge)).await, BadCredentials, "wrong");
        assert_eq!(account.log_in(&wire).await, Err(failure.clone()));

        let throttled = refused(account.log_in(&wire).await, RateLimited, "failed logins");
        assert!(throttled.retry_after().unwrap() <= Duration::from_secs(600));
        seen.push((sizes, failure));
    }
    assert_eq!(seen[0], seen[1]);
    assert_eq!(stack.metric(THROTTLED).await, 2.0);
    stack.assert_blind_to(&["nobody@localhost", "mistyped", &alice.password]).await;
}

#[tokio::test]
async fn a_failed_or_abandoned_login_counts_once() {
    let stack = Stack::start().await;
    let wire = stack.connect(Transport::Quic).await;
    let alice = RawAccount::register(&stack, "alice").await;
    let begin = async || {
        let login = alice.begin_login();
        let challenge = wire.call(login.request.clone()).await.unwrap();
        login.answer(challenge)
    };
    alice.log_in(&wire).await.unwrap();
    let truncated = pb::StartLoginRequest { opaque: "short".into(), ..alice.begin_login().request };
    refused(wire.call(truncated).await, BadRequest, "OPAQUE");
    assert_eq!(stack.metric(FAILURES).await, 0.0);

    for (ke3, failures) in [(vec![], 1.0), (vec![7; 64], 2.0), (vec![7; 5], 3.0)] {
        let right = begin().await;
        let wrong = pb::FinishLoginRequest { opaque: ke3.into(), ..right.clone() };
        refused(wire.call(wrong).await, BadCredentials, "wrong");
        refused(wire.call(right).await, BadCredentials, "log in again");
        assert_eq!(stack.metric(FAILURES).await, failures);
    }

    let (late, abandoned) = (begin().await, begin().await);
    execute(&stack, "UPDATE auth.logins SET started_at = started_at - interval '61 s'").await;
    refused(wire.call(late).await, BadCredentials, "took too long");
    eventually("the abandoned login to count", async || stack.metric(FAILURES).await >= 5.0).await;
    refused(wire.call(abandoned).await, BadCredentials, "took too long");

    execute(&stack, "UPDATE auth.logins SET started_at = started_at - interval '10 min'").await;
    eventually("the sweep", async || rows(&stack, "logins").await == 0).await;
    assert_eq!(stack.metric(FAILURES).await, 5.0);
    assert_eq!(stack.metric("qpc_auth_login_success_total").await, 1.0);
}

#[tokio::test]
async fn only_failures_of_the_last_ten_minutes_throttle_a_name() {
    let stack = Stack::builder().env("QPC_AUTH_LOGIN_ATTEMPTS", "2").start().await;
    let wire = stack.connect(Transport::Quic).await;
    let alice = RawAccount::register(&stack, "alice").await;
    refused(mistyped(&alice).log_in(&wire).await, BadCredentials, "wrong");
    for _ in 0..5 {
        alice.log_in(&wire).await.unwrap();
    }
    execute(&stack, "UPDATE auth.logins SET started_at = started_at - interval '5 min'").await;
    refused(mistyped(&alice).log_in(&wire).await, BadCredentials, "wrong");

    let throttled = refused(alice.log_in(&wire).await, RateLimited, "try again in");
    assert!(throttled.retry_after().unwrap() <= Duration::from_secs(300));
    alice.authenticate(&wire).await;
    RawAccount::register(&stack, "bob").await.log_in(&wire).await.unwrap();

    execute(&stack, "UPDATE auth.logins SET started_at = started_at - interval '5 min'").await;
    alice.log_in(&wire).await.unwrap();
}

#[tokio::test]
async fn the_throttle_is_exact_across_replicas_and_sources_and_keeps_no_source() {
    let stack = Stack::builder().split().env("QPC_AUTH_LOGIN_ATTEMPTS", "2").start().await;
    let second = stack.replica(Service::Auth).start().await;
    let replicas = [stack.grpc(Service::Auth, Service::Gateway), second.grpc(Service::Gateway)];
    let alice = RawAccount::register(&stack, "alice").await;
    let admitted = async |sources: Vec<String>| {
        let replicas = replicas.iter().cycle();
        let starts = replicas.zip(&sources).map(|(auth, source)| start_from(auth, source, &alice));
        let outcomes = join_all(starts).await;
        let mut refusals = outcomes.iter().filter_map(|outcome| outcome.as_ref().err());
        assert!(refusals.all(|error| error.code() == RateLimited), "{outcomes:?}");
        outcomes.iter().flatten().count()
    };

    assert_eq!(admitted(vec!["192.0.2.1".into(); 16]).await, 2);
    alice.log_in(&stack.connect(Transport::Quic).await).await.unwrap();
    assert_eq!(admitted((2..32).map(|host| format!("192.0.2.{host}")).collect()).await, 18);
    assert_eq!(stack.metric(THROTTLED).await + second.metric(THROTTLED).await, 26.0);
    stack.assert_blind_to(&["192.0.2."]).await;
}
