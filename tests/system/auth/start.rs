use qpc_tests::{RawAccount, Service, Stack, Transport};
use qpc_wire::pb;

use super::rows;

#[tokio::test]
async fn a_dump_holds_no_password_file_and_a_wrong_database_key_stops_the_start() {
    let stack = Stack::builder().split().start().await;
    let wire = stack.connect(Transport::Quic).await;
    let alice = RawAccount::new("alice@localhost");
    let finish = alice.start_registration(&wire).await.unwrap();
    wire.call(finish.clone()).await.unwrap();

    let dump = stack.dump().await;
    assert!(dump.contains(&hex::encode(&finish.record)));
    assert!(finish.opaque.chunks(16).all(|part| !dump.contains(&hex::encode(part))));

    let wrong_key = stack.replica(Service::Auth).env("QPC_DB_KEY", "the key of another database");
    wrong_key.command().run().await.fails(2, "QPC_DB_KEY does not open");
    assert_eq!(rows(&stack, "keyring").await, 2);
    alice.log_in(&wire).await.unwrap();
}

#[tokio::test]
async fn auth_refuses_to_start_on_the_accounts_of_another_domain() {
    let stack = Stack::builder().split().start().await;
    RawAccount::register(&stack, "alice").await;
    let renamed = stack.replica(Service::Auth).env("QPC_DOMAIN", "other.example");
    renamed.command().run().await.fails(2, "set QPC_DOMAIN to localhost");
}

#[tokio::test]
async fn passwords_tokens_and_grants_survive_a_crash() {
    let mut stack = Stack::start().await;
    let alice = RawAccount::register(&stack, "alice").await;
    let wire = stack.connect(Transport::Quic).await;
    let token = alice.token(&wire).await.unwrap();
    let grant = alice.log_in(&wire).await.unwrap().grant;

    stack.kill().await;
    stack.restart().await;
    let wire = stack.connect(Transport::Quic).await;
    let record = alice.next_device().record.as_bytes().clone();
    wire.call(pb::AuthenticateRequest { token }).await.unwrap();
    wire.call(pb::AddDeviceRequest { grant, record: record.clone() }).await.unwrap();
    assert_eq!(alice.log_in(&wire).await.unwrap().record, record);
}
