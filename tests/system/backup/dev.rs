//! A `dev` stack is backed up while it works, lost, and restored.

use std::fs;

use nix::sys::signal::Signal;
use qpc_tests::{Flow, Program, Stack, eventually};

use super::{METRIC, MIB, Safe, contents, count, noise, on_folder, until_count};

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn all_that_a_stack_held_under_load_is_served_again_at_its_old_addresses() {
    let (mut stack, safe) = tokio::join!(Stack::start(), Safe::new());
    let (alice, bob, carol, dave, builder) = tokio::join!(
        stack.register("alice"),
        stack.register("bob"),
        stack.register("carol"),
        stack.register("dave"),
        stack.build_machine(&["ci"]),
    );
    let (plans, app) = (noise("plans", 2 * MIB + 5), noise("app", MIB + 7));
    fs::write(safe.path("plans"), &plans).unwrap();
    alice.ok(&["group", "create", "team", "bob"]).await;
    let sent =
        alice.json(&["send", "--group", "team", "see this", "--file", &safe.path("plans")]).await;
    builder.upload("app", &app).await.is(201);
    fs::write(stack.dir().join("tls/of-a-later-release"), "carried").unwrap();

    let (flow, archive) = (Flow::between([carol, dave]), safe.path("one.age"));
    flow.goes_on().await;
    let created = stack.ops(&safe.create(&archive)).await.ok();
    assert_eq!(created.stderr, "writing the archive\n");
    flow.goes_on().await;
    flow.finish().await;

    // Only a verified backup counts, and by the time of its snapshot.
    assert_eq!(stack.metrics().await.value(METRIC), Some(0.0));
    let verified = stack.ops(&safe.open("verify", &archive)).await.ok().object();
    assert_eq!(
        (&verified["accounts"], &verified["blobs"], &verified["lost_blobs"]),
        (&4.into(), &5.into(), &0.into())
    );
    let taken_at =
        humantime::parse_rfc3339(created.object()["taken_at"].as_str().unwrap()).unwrap();
    assert_eq!(
        stack.metric(METRIC).await,
        taken_at.duration_since(std::time::UNIX_EPOCH).unwrap().as_secs_f64()
    );
    assert_eq!(
        count(
            &stack.sql().await,
            "SELECT count(*) FROM pg_database WHERE datname LIKE 'qpc_verify%'"
        )
        .await,
        0
    );
    let actions = async |stack: &Stack| {
        Vec::from_iter(
            stack
                .ops(&["--json", "audit"])
                .await
                .ok()
                .json()
                .into_iter()
                .map(|mut entry| entry["action"].take()),
        )
    };
    assert!(actions(&stack).await.ends_with(&["backup create".into(), "backup verify".into()]));

    let pg_restore = stack.postgres_programs().await.join("pg_restore");
    let script = format!(
        "mkdir by-hand; age -d -i key one.age | tar -xC by-hand; cat by-hand/database/* | '{}' -f -",
        pg_restore.display()
    );
    assert!(safe.shell(&script).await.contains("alice@localhost"));
    assert_eq!(
        fs::read_to_string(safe.path("by-hand/files/settings/db_key")).unwrap(),
        stack.db_key()
    );

    let (env, authority) = (stack.env().clone(), fs::read(&stack.env()["QPC_CA_CERT"]).unwrap());
    stack.kill().await;
    fs::remove_dir_all(stack.dir()).unwrap();
    let restored = stack.ops(&safe.open("restore", &archive)).await.ok().object();
    assert!(
        restored["generation"].as_u64() > Some(0) && restored["taken_at"] == verified["taken_at"]
    );
    stack.restart().await;
    assert_eq!((stack.env(), fs::read(&env["QPC_CA_CERT"]).unwrap()), (&env, authority));
    assert_eq!(fs::read(stack.dir().join("tls/of-a-later-release")).unwrap(), b"carried");

    assert_eq!(qpc_tests::User::texts(&bob.recv_events(1).await), ["see this"]);
    bob.ok(&["download", sent[0]["id"].as_str().unwrap(), "--output", &safe.path("copy")]).await;
    assert!(fs::read(safe.path("copy")).unwrap() == plans);
    builder.download("app").await.holds(&app);
    stack.log_in("alice").await;
    assert!(actions(&stack).await.contains(&"backup restore".into()));
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_blob_that_is_given_up_during_a_backup_is_in_it_and_a_stopped_backup_leaves_no_archive() {
    let (stack, safe) = tokio::join!(Stack::start(), Safe::new());
    let (builder, sql, folder) =
        (stack.build_machine(&["ci"]).await, stack.sql().await, safe.path("out"));
    builder.upload("old", &noise("old", MIB + 1)).await.is(201);
    let archive = format!("{folder}/one.age");

    // A backup counts each table's rows after its snapshot and before its blobs, and waits here.
    let mut obstacle = sql.begin().await.unwrap();
    sqlx::query("LOCK auth.operations").execute(&mut *obstacle).await.unwrap();
    let waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'auth.operations'::regclass";
    let start = async |number| {
        let running = on_folder(stack.dir()).args(safe.create(&archive)).spawn();
        until_count(&sql, waiting, number).await;
        running
    };
    let mut interrupted = start(1).await;
    interrupted.signal(Signal::SIGINT);
    interrupted.wait().await.fails(1, "interrupted");
    assert!(contents(&folder).is_empty());
    start(2).await.kill().await;
    let [draft] = Vec::from_iter(contents(&folder).into_keys()).try_into().unwrap();
    assert_ne!(draft.to_str().unwrap(), archive);
    fs::write(draft, "as far as it came").unwrap();

    let mut backup = start(3).await;
    builder.delete("old").await.is(204);
    eventually("the collector to take the file", async || {
        sqlx::query("UPDATE cache.files SET held_until = now()").execute(&sql).await.unwrap();
        count(&sql, "SELECT count(*) FROM cache.files").await == 0
    })
    .await;
    // The collector's next round shows that the last one is over.
    builder.upload("new", b"new").await.is(201);
    eventually("another round", async || stack.metric("qpc_cache_stored_bytes").await == 5.0).await;
    obstacle.rollback().await.unwrap();
    let created = backup.wait().await.ok().object();
    assert_eq!((&created["blobs"], &created["lost_blobs"]), (&2.into(), &0.into()));
    assert_eq!(Vec::from_iter(contents(&folder).into_keys()), [std::path::Path::new(&archive)]);
    until_count(&sql, "SELECT count(*) FROM cache.blobs", 1).await;
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_passphrase_and_a_given_key_serve_and_a_lost_blob_is_reported_without_stopping_the_backup()
 {
    let (mut stack, safe) = tokio::join!(
        Stack::builder().env("QPC_DB_KEY", "a key of the operator's own").start(),
        Safe::new()
    );
    let builder = stack.build_machine(&["ci"]).await;
    for name in ["kept", "lost"] {
        builder.upload(name, name.as_bytes()).await.is(201);
    }
    let (lost, _) = contents(stack.dir().join("cache"))
        .into_iter()
        .find(|(_, bytes)| bytes == b"lost")
        .unwrap();
    fs::write(lost, "lust").unwrap();

    let (archive, passphrase) = (safe.path("one.age"), "QPC_BACKUP_PASSPHRASE");
    let folder = stack.dir().to_owned();
    let create = || on_folder(&folder).args(["--json", "backup", "create", "--output", &archive]);
    create().run().await.fails(2, "always encrypted");
    create().args(["--recipient", "AGE-SECRET-KEY-1HUSH"]).run().await.fails(2, "public keys");
    create().args(["--recipient", &safe.recipient]).run().await.fails(2, "the server's QPC_DB_KEY");
    let created =
        create().env(passphrase, "open sesame").env("QPC_DB_KEY", stack.db_key()).run().await.ok();
    assert!(
        created.stderr.contains("missing from the store, or damaged")
            && created.object()["lost_blobs"] == 1
    );
    let before = fs::read(&archive).unwrap();
    create().env(passphrase, "other").run().await.fails(2, "would be replaced");
    assert!(fs::read(&archive).unwrap() == before);
    stack.stop().await.ok();
    create().env(passphrase, "other").arg("--yes").run().await.fails(4, "is not running");

    // With no server at all, it runs a PostgreSQL of its own, and leaves nothing of it.
    fs::write(safe.path("passphrase"), "open sesame\n").unwrap();
    fs::create_dir(safe.path("tmp")).unwrap();
    let verify =
        || Program::ops().args(["backup", "verify", &archive]).env("TMPDIR", safe.path("tmp"));
    verify()
        .env(passphrase, "open barley")
        .run()
        .await
        .fails(1, "does not open with this passphrase");
    verify()
        .args(["--identity", &safe.identity])
        .run()
        .await
        .fails(1, "is encrypted to a passphrase");
    let verified =
        verify().env("QPC_BACKUP_PASSPHRASE_FILE", safe.path("passphrase")).run().await.ok();
    assert!(verified.stderr.contains("had lost before this backup: 1"));
    assert_eq!(fs::read_dir(safe.path("tmp")).unwrap().count(), 0);
}
