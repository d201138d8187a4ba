//! The sign-up token, the session key and the OPAQUE key.

use qpc_tests::{RawAccount, Service, Stack, Transport};
use qpc_wire::{ErrorCode, pb};
use serde_json::json;

use super::{Keys, env};

#[tokio::test]
async fn both_tokens_work_on_every_replica_until_the_old_is_retired() {
    let stack = Stack::builder().split().start().await;
    let (keys, file) = (Keys::of(&stack), stack.dir().join("run/sign-up-token"));
    let auth = stack.replica(Service::Auth).env("QPC_AUTH_TOKEN_FILE", file).start().await;
    let gateway = stack.replica(Service::Gateway).calling(Service::Auth, &[auth.address()]);
    let gateway = gateway.start().await;
    let wires = [
        stack.connect(Transport::Quic).await,
        stack.connect_to(gateway.address(), Transport::Quic).await,
    ];
    let admits = async |token: &str| {
        let mut outcomes = Vec::new();
        for wire in &wires {
            let person = RawAccount::new("newcomer@localhost");
            let outcome = person.start_registration_with(wire, token, None).await;
            outcomes.push(outcome.map(drop).map_err(|error| error.code()));
        }
        assert_eq!(outcomes[0], outcomes[1]);
        outcomes[0]
    };

    let rotated = keys.run(&["rotate", "auth-token"]).await.ok();
    let token = &env(&stack)["QPC_AUTH_TOKEN"];
    assert_eq!(rotated.object()["place"], json!(stack.dir().join("env")));
    assert!(!(rotated.stdout + &rotated.stderr).contains(token));
    assert_eq!((admits("devtoken").await, admits(token).await), (Ok(()), Ok(())));

    keys.retire("auth-token").await;
    assert_eq!(admits("devtoken").await, Err(ErrorCode::BadSignUpToken));
    assert_eq!(admits(token).await, Ok(()));
}

#[tokio::test]
async fn retiring_the_session_key_ends_its_tokens_and_the_connections_that_use_them() {
    let stack = Stack::builder().split().start().await;
    let (keys, other) = (Keys::of(&stack), stack.replica(Service::Gateway).start().await);
    let alice = RawAccount::register(&stack, "alice").await;
    let (near, far) =
        (alice.connect(&stack).await, stack.connect_to(other.address(), Transport::Tcp).await);
    alice.authenticate(&far).await;
    let old = pb::AuthenticateRequest { token: alice.token(&near).await.unwrap() };

    keys.rotate("session").await;
    near.call(old.clone()).await.unwrap();
    far.call(pb::ListLogsRequest {}).await.unwrap();
    let renewed = alice.connect(&stack).await;

    keys.retire("session").await;
    renewed.call(pb::ListLogsRequest {}).await.unwrap();
    for wire in [&near, &far] {
        let refusal = wire.call(pb::ListLogsRequest {}).await.unwrap_err();
        assert_eq!(refusal.code(), ErrorCode::NotAuthenticated);
        assert_eq!(wire.call(old.clone()).await.unwrap_err().code(), ErrorCode::NotAuthenticated);
        alice.authenticate(wire).await;
        wire.call(pb::ListLogsRequest {}).await.unwrap();
    }
}

#[tokio::test]
async fn a_password_moves_at_its_next_login_and_retiring_asks_about_the_rest() {
    let stack = Stack::start().await;
    let keys = Keys::of(&stack);
    let (alice, _, carol) =
        tokio::join!(stack.register("alice"), stack.register("bob"), stack.register("carol"));
    let counts =
        async || Vec::from_iter(keys.lines("opaque").await.iter().map(|it| it["accounts"].clone()));

    keys.rotate("opaque").await;
    assert_eq!(counts().await, [3, 0]);
    tokio::join!(alice.ok(&["login", "alice"]), stack.log_in("bob"), stack.register("dave"));
    assert_eq!(counts().await, [1, 3]);

    let refused = keys.run(&["retire", "opaque"]).await.fails(2, "carol@localhost; give --yes");
    assert!(!refused.stderr.contains("alice"));
    let planned = keys.run(&["retire", "opaque", "--dry-run"]).await.ok().object();
    assert_eq!(planned["locked_out"], json!(["carol@localhost"]));
    assert_eq!(counts().await, [1, 3]);

    assert_eq!(keys.retire("opaque").await["locked_out"], json!(["carol@localhost"]));
    stack.user("carol").run(&["login", "carol"]).await.fails(3, "password");
    let (tablet, _) = stack.log_in("alice").await;
    carol.send("alice", "my device still works").await;
    tablet.receives(&["my device still works"]).await;
}
