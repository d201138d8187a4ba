use bytes::Bytes;
use qpc_rpc::{AuthServiceClient, from_status, on_behalf_of};
use qpc_tests::{RawAccount, Service, Stack, Transport, eventually_some};
use qpc_wire::{
    ErrorCode::{BadRequest, NotAuthenticated, UnknownDevice},
    pb,
};

use super::{SecondAuth, execute, refused};

#[tokio::test]
async fn an_unknown_account_an_unknown_device_and_a_wrong_signature_look_alike() {
    let stack = Stack::builder().split().start().await;
    let (wire, other) = (stack.connect(Transport::Quic).await, stack.connect(Transport::Tcp).await);
    let alice = RawAccount::register(&stack, "alice").await;
    let bob = RawAccount::register(&stack, "bob").await;
    let nonce = wire.call(pb::HelloRequest {}).await.unwrap().nonce;
    let good = alice.token_request(&nonce);

    let refusal = refused(other.call(good.clone()).await, UnknownDevice, "device");
    for request in [
        RawAccount::new("nobody@localhost").token_request(&nonce),
        RawAccount::new("alice@other.example").token_request(&nonce),
        alice.next_device().token_request(&nonce),
        RawAccount { device_key: bob.device_key.clone(), ..alice.clone() }.token_request(&nonce),
        RawAccount { address: alice.address.clone(), ..bob }.token_request(&nonce),
        pb::IssueTokenRequest { signature: Bytes::new(), ..good.clone() },
        pb::IssueTokenRequest { device: Bytes::new(), ..good.clone() },
    ] {
        assert_eq!(wire.call(request).await, Err(refusal.clone()));
    }
    wire.call(good).await.unwrap();

    let mut auth = AuthServiceClient::new(stack.grpc(Service::Auth, Service::Gateway));
    let no_nonce = on_behalf_of(&pb::Caller::default(), alice.token_request(&[]));
    refused(auth.issue_token(no_nonce).await.map_err(|it| from_status(&it)), BadRequest, "nonce");
}

#[tokio::test]
async fn a_token_holds_only_whole_and_while_its_device_is_listed() {
    let stack = Stack::builder().env("QPC_GATEWAY_LOGIN_RATE", "1000").start().await;
    let wire = stack.connect(Transport::Quic).await;
    let alice = RawAccount::register(&stack, "alice").await;
    let token = alice.token(&wire).await.unwrap();
    let authenticate = async |token: Bytes| wire.call(pb::AuthenticateRequest { token }).await;

    let grant = alice.log_in(&wire).await.unwrap().grant;
    refused(authenticate(grant).await, NotAuthenticated, "token");
    for at in 0..token.len() {
        let mut changed = token.to_vec();
        changed[at] ^= 1;
        refused(authenticate(changed.into()).await, NotAuthenticated, "token");
        refused(authenticate(token.slice(..at)).await, NotAuthenticated, "token");
    }
    authenticate(token.clone()).await.unwrap();

    execute(&stack, "DELETE FROM auth.devices").await;
    refused(wire.call(pb::ClaimKeyPackagesRequest::default()).await, UnknownDevice, "device");
    refused(wire.call(pb::UploadKeyPackagesRequest::default()).await, UnknownDevice, "device");
    refused(authenticate(token).await, UnknownDevice, "device");
}

#[tokio::test]
async fn a_token_holds_on_every_replica_until_it_expires() {
    let stack = Stack::builder().split().start().await;
    let brief = SecondAuth::start(&stack, &[("QPC_AUTH_SESSION_LIFETIME", "1s")]).await;
    let (wire, brief_wire) = (stack.connect(Transport::Quic).await, brief.connect(&stack).await);
    let alice = RawAccount::register(&stack, "alice").await;
    let lasting = alice.token(&wire).await.unwrap();
    let token = alice.token(&brief_wire).await.unwrap();

    let request = pb::AuthenticateRequest { token };
    let refusal = eventually_some("the expiry", async || wire.call(request.clone()).await.err());
    refused(Err::<(), _>(refusal.await), NotAuthenticated, "expired");
    brief_wire.call(pb::AuthenticateRequest { token: lasting }).await.unwrap();
}
