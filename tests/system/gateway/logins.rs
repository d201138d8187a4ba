//! Whom a connection serves, and when its pushes stop.

use qpc_tests::{Push, RawAccount, Stack, Transport, Wire, eventually};
use qpc_wire::{ChannelId, ErrorCode, Log, pb};

use super::{commit, create, say};

/// Appends to `channel` until `listener` is pushed one of those entries. Returns the places of all
/// the entries pushed meanwhile.
async fn until_heard(sender: &Wire, listener: &Wire, channel: ChannelId) -> Vec<(Log, u64)> {
    let (first, mut heard) = (say(sender, channel).await, Vec::new());
    eventually("a pushed entry", async || {
        for push in listener.pushes_so_far().await {
            if let Push::Entries(push) = push {
                let log = Log::parse(push.log.as_ref()).unwrap();
                heard.extend(push.entries.iter().map(|entry| (log, entry.position)));
            }
        }
        say(sender, channel).await;
        heard.iter().any(|&(log, position)| log == Log::Channel(channel) && position >= first)
    })
    .await;
    heard
}

async fn until_logged_out(wire: &Wire) {
    eventually("the token to expire", async || {
        let listed = wire.call(pb::ListLogsRequest {}).await;
        listed.is_err_and(|error| error.code() == ErrorCode::NotAuthenticated)
    })
    .await;
}

#[tokio::test]
async fn a_connection_serves_one_device_for_life() {
    let stack = Stack::builder().env("QPC_AUTH_SESSION_LIFETIME", "5s").start().await;
    let alice = RawAccount::register(&stack, "alice").await;
    let others = [alice.add_device(&stack).await, RawAccount::register(&stack, "bob").await];
    let wire = alice.connect(&stack).await;
    let refuses_the_others = async || {
        for other in &others {
            let token = other.token(&wire).await.unwrap();
            let error = wire.call(pb::AuthenticateRequest { token }).await.unwrap_err();
            assert!(error.message.contains("serves another device"), "{error}");
        }
    };
    refuses_the_others().await;
    until_logged_out(&wire).await;
    refuses_the_others().await;
    alice.authenticate(&wire).await;
}

#[tokio::test]
async fn pushes_stop_when_the_token_expires() {
    let stack = Stack::builder().env("QPC_AUTH_SESSION_LIFETIME", "8s").start().await;
    let alice = RawAccount::register(&stack, "alice").await;
    let (sender, listener) = (stack.connect(Transport::Tcp).await, alice.connect(&stack).await);
    let channel = create(&listener, &[&alice]).await;
    listener.call(pb::SubscribeRequest {}).await.unwrap();
    until_heard(&sender, &listener, channel).await;

    until_logged_out(&listener).await;
    let unheard = (Log::Channel(channel), say(&sender, channel).await);
    // Once another connection has been pushed a later entry, that one cannot still be on its way.
    let witness = alice.connect(&stack).await;
    witness.call(pb::SubscribeRequest {}).await.unwrap();
    until_heard(&sender, &witness, channel).await;

    alice.authenticate(&listener).await;
    listener.call(pb::SubscribeRequest {}).await.unwrap();
    assert!(!until_heard(&sender, &listener, channel).await.contains(&unheard));
}

#[tokio::test]
async fn a_device_whose_removal_was_missed_cannot_keep_its_pushes_by_logging_in_again() {
    let stack = Stack::start().await;
    let (alice, bob) =
        (RawAccount::register(&stack, "alice").await, RawAccount::register(&stack, "bob").await);
    let (sender, listener) = (alice.connect(&stack).await, bob.connect(&stack).await);
    let both = [&alice, &bob];
    let (missed, seen, kept) =
        tokio::join!(create(&sender, &both), create(&sender, &both), create(&sender, &both));
    listener.call(pb::SubscribeRequest {}).await.unwrap();
    until_heard(&sender, &listener, missed).await;

    // No push tells of this removal, which leaves the gateway as a stale list would.
    let removal = "DELETE FROM delivery.readers USING delivery.logs
                   WHERE readers.log = logs.id AND logs.name = $1 AND readers.device = $2";
    let removal = sqlx::query(removal).bind(missed.as_slice()).bind(bob.device.as_slice());
    assert_eq!(removal.execute(&stack.sql().await).await.unwrap().rows_affected(), 1);
    // This one puts the connection's logs in doubt.
    sender.call(commit(seen, 1, &[&alice])).await.unwrap();

    eventually("the pushes to stop", async || {
        bob.authenticate(&listener).await;
        let secret = (Log::Channel(missed), say(&sender, missed).await);
        !until_heard(&sender, &listener, kept).await.contains(&secret)
    })
    .await;
}
