use qpc_identity::stamp;
use qpc_tests::{Program, RawAccount, Stack, Transport};
use qpc_wire::{ErrorCode, pb};

#[tokio::test]
async fn open_sign_up_takes_a_stamp_of_the_set_difficulty_for_that_very_name() {
    let mut stack = Stack::builder()
        .env("QPC_AUTH_OPEN_SIGN_UP", "true")
        .env("QPC_AUTH_STAMP_BITS", "10")
        .start()
        .await;
    stack.user("alice").without("QPC_AUTH_TOKEN").ok(&["register", "alice"]).await;

    let wire = stack.connect(Transport::Quic).await;
    let asked =
        wire.call(pb::GetChallengeRequest { address: "bob@localhost".into() }).await.unwrap();
    assert_eq!(asked.bits, 10);
    let stamp = |has: u32, lacks: u32| {
        let fits = |&counter: &u64| {
            stamp::is_valid(&asked.challenge, has, counter)
                && !stamp::is_valid(&asked.challenge, lacks, counter)
        };
        Some(pb::Stamp { challenge: asked.challenge.clone(), counter: (0..).find(fits).unwrap() })
    };
    let (bob, carol) = (RawAccount::new("bob@localhost"), RawAccount::new("carol@localhost"));
    let own_challenge = Some(pb::Stamp {
        challenge: "mine".into(),
        counter: stamp::search(b"mine", 10, 0..u64::MAX).unwrap(),
    });
    let finish = bob.start_registration_with(&wire, "", stamp(10, 64)).await.unwrap();
    for (account, stamp) in
        [(&bob, None), (&bob, stamp(9, 10)), (&bob, own_challenge), (&carol, stamp(10, 64))]
    {
        let start = account.start_registration_with(&wire, "", stamp.clone()).await.map(drop);
        let record = account.record.as_bytes().clone();
        let end = wire
            .call(pb::FinishRegistrationRequest { stamp, record, ..finish.clone() })
            .await
            .map(drop);
        assert_eq!(
            [start, end].map(|outcome| outcome.unwrap_err().code()),
            [ErrorCode::BadSignUpToken; 2]
        );
    }

    stack.reconfigure(|builder| builder.env("QPC_AUTH_OPEN_SIGN_UP", "false"));
    stack.restart().await;
    let closed = stack.connect(Transport::Quic).await.call(finish).await;
    assert_eq!(closed.unwrap_err().code(), ErrorCode::BadSignUpToken);
    Program::server()
        .args(["check-config", "--auth-stamp-bits", "33"])
        .run()
        .await
        .fails(2, "at most 32");
}
