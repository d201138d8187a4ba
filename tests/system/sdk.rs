//! The Rust SDK, as a program that embeds it uses it.

use futures::{StreamExt, future::join_all};
use qpc_sdk::{Client, Event, Home, Password, Server};
use qpc_tests::{Stack, patiently};

pub(crate) async fn register(stack: &Stack, name: &str) -> Client {
    let server = Server::new(&stack.address().to_string()).unwrap().with_trust(stack.trust());
    let (home, password) =
        (Home::at(stack.path(name)).unwrap(), Password::new("a password").unwrap());
    Client::register(home, server, name, &password, "devtoken").await.unwrap()
}

async fn next_text(
    events: &mut (impl futures::Stream<Item = Result<Event, qpc_sdk::Error>> + Unpin),
) -> String {
    match patiently("an event", events.next()).await.unwrap().unwrap() {
        Event::Message(message) => message.text,
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn an_echo_bot_answers_concurrent_senders_across_a_restart_and_expiring_logins() {
    let mut stack = Stack::builder().env("QPC_AUTH_SESSION_LIFETIME", "2s").start().await;
    let (alice, bot) = (register(&stack, "alice").await, register(&stack, "bot").await);
    let _bot = tokio::spawn(async move {
        let mut events = bot.events();
        while let Some(Ok(Event::Message(message))) = events.next().await {
            // If it is only queued, the listening client sends it later.
            let _ = bot.send(message.from.as_str(), &format!("re: {}", message.text)).await;
        }
    });

    let mut events = alice.events();
    for round in 0..2 {
        let texts: Vec<_> = (0..8).map(|number| format!("{round}.{number}")).collect();
        for sent in join_all(texts.iter().map(|text| alice.send("bot", text))).await {
            sent.unwrap();
        }
        let mut replies = Vec::new();
        while replies.len() < texts.len() {
            replies.push(next_text(&mut events).await);
        }
        replies.sort();
        assert!(replies.iter().map(|reply| &reply[4..]).eq(&texts), "{replies:?}");
        stack.restart().await;
    }
    assert_eq!(alice.history("bot").unwrap().count().await, 32);
}

#[tokio::test]
async fn an_event_stays_unread_until_it_is_marked() {
    let stack = Stack::start().await;
    let (alice, bob) = (register(&stack, "alice").await, register(&stack, "bob").await);
    alice.send_all("bob", vec!["one".into(), "two".into()]).await.unwrap();
    let mut listener = bob.listen();
    for _ in 0..2 {
        assert_eq!(patiently("events", listener.next()).await.unwrap().events().len(), 2);
    }
    listener.next().await.unwrap().mark_read(1).await.unwrap();
    assert_eq!(next_text(&mut bob.events()).await, "two");
    assert!(bob.unread().await.unwrap().is_none());
}
