//! An honest server raises no alarm, whatever is going on.

use std::cell::Cell;

use futures::future::join_all;
use qpc_identity::PublicKey;
use qpc_sdk::{Client, Error, ErrorKind, Event, Home, Password, Server, Witnesses};
use qpc_tests::{RawAccount, Service, Stack, eventually};

use super::witnessed;

/// Nothing but an outage may go wrong.
fn bear<T>(outcome: Result<T, Error>) -> bool {
    let is_outage = |error: &Error| match error {
        Error::Queued { cause, .. } | Error::Unfinished { cause, .. } => {
            cause.kind() == ErrorKind::Unreachable || matches!(**cause, Error::Unwitnessed(_))
        }
        _ => error.kind() == ErrorKind::Unreachable || matches!(error, Error::Unwitnessed(_)),
    };
    outcome.inspect_err(|error| assert!(is_outage(error), "{error}")).is_ok()
}

#[tokio::test(flavor = "multi_thread")]
async fn under_load_and_restarts_nobody_accuses_it() {
    let (stack, [mut witness]) = witnessed(["witness.example"]).await;
    let required = Witnesses::new(vec![witness.key.parse().unwrap()]).unwrap();
    let server = Server::new(&stack.address().to_string()).unwrap().with_trust(stack.trust());
    let (password, names) = (Password::new("a password").unwrap(), ["ann", "ben", "cy"]);
    let clients = join_all(names.map(async |name| {
        let server =
            server.clone().with_witnesses(Some(required.clone()).filter(|_| name == "ann"));
        Client::register(Home::at(stack.path(name)).unwrap(), server, name, &password, "devtoken")
            .await
            .unwrap()
    }))
    .await;

    let (rounds, is_over) = (names.map(|_| Cell::new(0)), Cell::new(false));
    let talk = join_all((0..3).map(async |index| {
        let client = &clients[index];
        while !is_over.get() {
            let (sent, checked) =
                tokio::join!(client.send(names[(index + 1) % 3], "hi"), client.check_directory());
            let is_whole = bear(sent) & bear(checked) & bear(client.sync().await);
            rounds[index].set(rounds[index].get() + u32::from(is_whole));
        }
    }));
    let grow = async {
        while !is_over.get() {
            stack.try_to_publish_any().await;
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
        }
    };
    let log_key = stack.directory_get("key").await;
    let disturb = async {
        for fault in 0..std::env::var("QPC_FAULTS").map_or(5, |count| count.parse().unwrap()) {
            match fault % 5 {
                0 => drop(bear(clients[fault / 5 % 3].rotate_account_key(&password).await)),
                1 => stack.kill_service(Service::KeyTransparency).await,
                2 => witness.follow(&log_key, stack.directory_address()).await,
                3 => stack.kill_postgres().await,
                _ => stack.kill_service(Service::Gateway).await,
            }
            stack.wait_until_ready().await;
            let before = rounds.each_ref().map(Cell::get);
            eventually("a whole round of each", async || {
                rounds.iter().zip(before).all(|(now, before)| now.get() > before)
            })
            .await;
        }
        is_over.set(true);
    };
    tokio::join!(talk, grow, disturb);

    for client in &clients {
        client.sync().await.unwrap();
        assert!(client.check_directory().await.unwrap().epoch > 10);
        assert_eq!(client.alarms().await.unwrap(), []);
        while let Some(unread) = client.unread().await.unwrap() {
            for event in unread.events() {
                assert!(matches!(event, Event::Message(_) | Event::Account { .. }), "{event:?}");
            }
            unread.mark_read(usize::MAX).await.unwrap();
        }
    }
    assert_eq!(witness.metric("qpc_witness_refusals_total").await, 0.0);
}

#[tokio::test]
async fn a_history_of_several_pages_is_proved_whole_to_someone_who_meets_the_account_late() {
    let stack = Stack::builder().split().start().await;
    let (account, bob) = (RawAccount::new("alice@localhost"), stack.register("bob").await);
    let mut record = account.record;
    for byte in 0..66 {
        stack.publish(&record).await;
        record = record.next(&account.account_key, vec![PublicKey([byte; 32])]);
    }
    let history = bob.json(&["check-key", "alice", "--history"]).await;
    assert!(history.iter().map(|line| line["version"].as_u64().unwrap()).eq(1..=66));
    assert!(history.iter().all(|line| line["verified"] == true));
    assert_eq!(history[40]["changes"][1]["device"], history[39]["devices"][0]);
}
