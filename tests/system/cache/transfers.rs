//! Transfers that are cut short, and what goes on beside them.

use std::fs;

use futures::StreamExt;
use qpc_sdk::{Error, Event, Overwrite};
use qpc_tests::{Blobs, Program, Service, Stack, eventually, patiently};
use sqlx::{PgPool, Postgres, Transaction};

use super::{MIB, attachments::names_in, count, noise};
use crate::sdk::register;

const WRITTEN: &str = "SELECT count(*) FROM cache.parts WHERE is_written";

/// Parts from number 3 on wait, until the transaction ends.
async fn dam(sql: &PgPool) -> Transaction<'static, Postgres> {
    let trigger = "CREATE OR REPLACE FUNCTION cache.dam() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NEW; END';
        DROP TRIGGER IF EXISTS dam ON cache.parts;
        CREATE TRIGGER dam BEFORE INSERT ON cache.parts FOR EACH ROW WHEN (NEW.number >= 3) EXECUTE FUNCTION cache.dam()";
    sqlx::raw_sql(trigger).execute(sql).await.unwrap();
    let mut dam = sql.begin().await.unwrap();
    sqlx::query("SELECT pg_advisory_xact_lock(1)").execute(&mut *dam).await.unwrap();
    dam
}

async fn moved(stack: &Stack, direction: &str) -> usize {
    stack.metric(&format!("qpc_cache_transferred_bytes_total{{direction=\"{direction}\"}}")).await
        as usize
}

#[tokio::test]
async fn a_transfer_goes_on_from_where_it_was_after_either_end_is_killed_and_holds_up_no_chat() {
    let (stack, _blobs) = Blobs::start(Stack::builder().split()).await;
    let (alice, bob) = tokio::join!(stack.register("alice"), stack.register("bob"));
    let (file, bytes, sql) = (stack.path("film"), noise("film", 7 * MIB), stack.sql().await);
    fs::write(&file, &bytes).unwrap();
    let send = ["--json", "send", "bob", "--file", file.to_str().unwrap()];

    let held = dam(&sql).await;
    let mut sender = alice.spawn(&["repl", "bob"]);
    sender.write(format!("/file {}\n", file.display())).await;
    eventually("three parts", async || count(&sql, WRITTEN).await == 3).await;
    sender.write("meanwhile\n").await;
    sender.wait_for("sent ").await;
    assert_eq!(bob.recv().await, ["meanwhile"]);
    sender.kill().await;
    // Nobody asked for it again, so it does not go out.
    assert_eq!(alice.history("bob").await, ["meanwhile"]);

    let mut sender = alice.spawn(&send);
    sender.wait_for("sending: 3.00 MiB of 7.00 MiB (42%)").await;
    sender.kill().await;
    stack.kill_service(Service::Cache).await;
    held.rollback().await.unwrap();
    stack.wait_until_ready().await;
    eventually("the gateway to find the cache", async || alice.run(&["health"]).await.code == 0)
        .await;
    let id = alice.run(&send).await.ok().object()["id"].as_str().unwrap().to_owned();
    assert_eq!(moved(&stack, "in").await / MIB, 4);
    assert_eq!(count(&sql, "SELECT count(*) FROM cache.files").await, 1);
    assert_eq!(bob.recv().await, [""]);

    // The system ends the process once it has written 2.5 or 5 MiB.
    let inbox = stack.path("inbox");
    fs::create_dir(&inbox).unwrap();
    let copy = inbox.join("film");
    let download = ["download", &id, "--output", copy.to_str().unwrap()];
    for damage in [false, true] {
        let cut = Program::new("sh").args(["-c", r#"ulimit -c 0; ulimit -f 5120; exec "$0" "$@""#]);
        let cut = cut.arg(Program::built("qpc")).arg("--home").arg(bob.home()).args(download);
        assert!(cut.env("QPC_PASSWORD", bob.password()).run().await.code > 128);
        let [partial] = &names_in(&inbox)[..] else { panic!() };
        assert!(partial.ends_with(".part"));
        if damage {
            fs::write(inbox.join(partial), vec![0; 2 * MIB]).unwrap();
        }
        let before = moved(&stack, "out").await;
        assert!(bob.ok(&download).await.stderr.starts_with("saving: "));
        assert!(names_in(&inbox) == ["film"] && fs::read(&copy).unwrap() == bytes);
        assert!(damage || moved(&stack, "out").await - before < 6 * MIB);
        fs::remove_file(&copy).unwrap();
    }
}

#[tokio::test]
async fn durable_a_file_outlasts_a_restart_and_one_sent_offline_goes_out_once_though_it_is_deleted()
{
    let (mut stack, _blobs) = Blobs::start(Stack::builder()).await;
    let (alice, bob) = tokio::join!(stack.register("alice"), stack.register("bob"));
    let (file, bytes, sql) = (stack.path("film"), noise("film", 5 * MIB), stack.sql().await);
    fs::write(&file, &bytes).unwrap();
    let send = ["--json", "send", "bob", "--file", file.to_str().unwrap()];

    let held = dam(&sql).await;
    let mut sender = alice.spawn(&send);
    eventually("three parts", async || count(&sql, WRITTEN).await == 3).await;
    stack.kill().await;
    drop(held);
    stack.restart().await;
    let during = sender.wait().await.ok().object();
    assert_eq!(moved(&stack, "in").await / MIB, 2);

    stack.stop().await.ok();
    let alice = alice.with("QPC_TRANSPORT", "tcp");
    let offline = alice.run(&send).await.fails(4, "waits in the outbox").object();
    assert_eq!(alice.run(&send).await.fails(4, "waits in the outbox").object(), offline);
    fs::remove_file(&file).unwrap();
    stack.restart().await;
    tokio::join!(alice.ok(&["recv"]), alice.ok(&["ping"]));
    let events = bob.json(&["recv"]).await;
    assert_eq!(
        events.iter().map(|event| &event["id"]).collect::<Vec<_>>(),
        [&during["id"], &offline["id"]]
    );
    for event in events {
        bob.ok(&["download", event["id"].as_str().unwrap(), "--output", file.to_str().unwrap()])
            .await;
        assert!(fs::read(&file).unwrap() == bytes);
        fs::remove_file(&file).unwrap();
    }
}

#[tokio::test]
async fn a_listener_sends_waiting_files_or_says_why_not_and_a_file_that_changes_is_not_sent() {
    let settings = Stack::builder().split().env("QPC_CACHE_ACCOUNT_QUOTA", "11MiB");
    let (stack, _blobs) = Blobs::start(settings).await;
    let (alice, bob) = tokio::join!(register(&stack, "alice"), register(&stack, "bob"));
    let (file, to) = (stack.path("log"), alice.direct("bob").unwrap());

    fs::write(&file, noise("log", 9 * MIB)).unwrap();
    let change = |_| fs::write(&file, noise("other", 9 * MIB)).unwrap();
    let changed = alice.send_file(&to, &file, "", change).await;
    assert!(matches!(&changed, Err(Error::File(text)) if text.contains("changed")), "{changed:?}");

    stack.stop_service(Service::Cache).await;
    for (text, size) in [("too much", 3 * MIB), ("fits", MIB), ("again", 9)] {
        fs::write(&file, noise(text, size)).unwrap();
        assert!(matches!(
            alice.send_file(&to, &file, text, |_| {}).await,
            Err(Error::Queued { .. })
        ));
    }
    assert_eq!(alice.outbox_len().await.unwrap(), 3);
    stack.start_service(Service::Cache).await;
    eventually("the gateway to find the cache", async || {
        stack.user("any").run(&["health"]).await.code == 0
    })
    .await;

    let again = alice.send_file(&to, &file, "again", |_| {}).await.unwrap();
    assert_eq!(alice.outbox_len().await.unwrap(), 2);
    let (mut own, mut events) = (alice.events(), bob.events());
    let Some(Ok(Event::Undelivered { message, reason })) = patiently("a refusal", own.next()).await
    else {
        panic!()
    };
    assert!(message.text == "too much" && reason.contains("quota"), "{reason}");
    assert!(
        matches!(patiently("a file", events.next()).await, Some(Ok(Event::Message(it))) if it.id == again)
    );
    let Some(Ok(Event::Message(message))) = patiently("a file", events.next()).await else {
        panic!()
    };
    let saved = bob.download(&message, stack.path("copy"), Overwrite::No, |_| {}).await.unwrap();
    assert!(message.text == "fits" && fs::read(saved).unwrap() == noise("fits", MIB));
    eventually("the outbox to empty", async || alice.outbox_len().await.unwrap() == 0).await;
    let home = stack.path("alice/state.db");
    eventually("the home to shrink", async || fs::metadata(&home).unwrap().len() < MIB as u64)
        .await;
}
