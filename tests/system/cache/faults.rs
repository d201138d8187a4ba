//! A store that is damaged, full or away, and a service that dies in the middle of an upload.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    time::SystemTime,
};

use qpc_tests::{Blobs, Bucket, Program, Service, Stack, eventually};

use super::{MIB, api::begin_upload, noise, wait_until_tidy};

#[tokio::test]
async fn a_damaged_artifact_is_never_served_whole_and_an_upload_mends_it() {
    let (stack, blobs) = Blobs::start(Stack::builder()).await;
    let (curl, bytes) = (stack.build_machine(&["ci"]).await, noise("a", 2 * MIB + 5));
    let (first, last) = (&bytes[..MIB], &bytes[2 * MIB..]);
    for damage in ["bit", "short", "long", "missing", "later"] {
        curl.upload("a", &bytes).await.is(201);
        let name = blobs.name_of(if damage == "later" { last } else { first }).await;
        match damage {
            "short" => blobs.write(&name, first[1..].into()).await,
            "long" => blobs.write(&name, bytes.clone()).await,
            "missing" => blobs.delete(&name).await,
            _ => blobs.flip_a_bit(&name).await,
        }
        let answer = curl.download("a").await;
        if damage == "later" {
            assert!(
                answer.code != 0 && answer.body.len() <= 2 * MIB && bytes.starts_with(&answer.body)
            );
        } else {
            answer.fails(500, "damaged");
        }
        curl.call("artifacts/a", &[]).await.is(404);
    }
    assert_eq!(stack.metric(r#"qpc_cache_store_errors_total{cause="damaged"}"#).await, 5.0);

    // A blob that was found sound a moment ago, and is then changed where it lies.
    if let Some(folder) = blobs.folder() {
        curl.upload("a", &bytes).await.is(201);
        let file =
            File::options().write(true).open(folder.join(blobs.name_of(first).await)).unwrap();
        let written = file.metadata().unwrap().modified().unwrap();
        eventually("the blob to settle", async || written.elapsed().unwrap().as_millis() > 1100)
            .await;
        curl.download("a").await.holds(&bytes);
        file.write_all_at(&[!first[9]], 9).and_then(|()| file.set_modified(written)).unwrap();
        curl.download("a").await.fails(500, "damaged");
    }

    curl.upload("a", &bytes).await.is(201);
    blobs.flip_a_bit(&blobs.name_of(last).await).await;
    curl.upload("b", &bytes).await.is(201);
    curl.download("a").await.holds(&bytes);
}

#[tokio::test]
async fn while_the_folder_is_away_the_cache_says_so_and_chat_goes_on() {
    let (stack, blobs) = Blobs::start(Stack::builder()).await;
    survives_an_outage(stack, blobs).await;
}

#[tokio::test]
async fn while_the_bucket_is_away_the_cache_says_so_and_chat_goes_on() {
    let (stack, blobs) = Blobs::start_on_bucket(Stack::builder().split()).await;
    survives_an_outage(stack, blobs).await;
}

async fn survives_an_outage(mut stack: Stack, blobs: Blobs) {
    let (curl, bytes) = (stack.build_machine(&["ci"]).await, noise("a", MIB + 1));
    curl.upload("a", &bytes).await.is(201);
    let before = blobs.names().await;
    assert_eq!(before.len(), 2);

    blobs.go_away();
    curl.download("a").await.fails(503, "file store is not available");
    curl.upload("a", b"newer").await.fails(503, "file store is not available");
    stack.restart().await;
    eventually("the health check to fail", async || curl.call("health", &[]).await.status == 503)
        .await;
    let (alice, file) = (stack.register("alice").await, stack.path("file"));
    fs::write(&file, "attached").unwrap();
    let send = alice.run(&["--json", "send", "alice", "--file", file.to_str().unwrap()]).await;
    let id = send.fails(4, "file store is not available").object()["id"].clone();
    assert!(alice.ok(&["send", "alice", "text"]).await.stderr.contains("a file still waits"));

    blobs.come_back();
    curl.download("a").await.holds(&bytes);
    assert_eq!(blobs.names().await, before);
    alice.ok(&["recv"]).await;
    assert_eq!(alice.history("alice").await, ["text", ""]);
    alice
        .ok(&["download", id.as_str().unwrap(), "--output", stack.path("copy").to_str().unwrap()])
        .await;
    assert_eq!(fs::read(stack.path("copy")).unwrap(), b"attached");
    stack.assert_blind_to(&[Bucket::SECRET_KEY]).await;
}

#[tokio::test]
async fn a_full_disk_refuses_an_upload_and_keeps_the_earlier_artifact() {
    let stack = Stack::builder().split().start().await;
    let (curl, replica) = (stack.build_machine(&["ci"]).await, stack.replica(Service::Cache));
    curl.upload("a", b"earlier").await.is(201);
    // No file may grow past 256 or 512 KiB, which needs no privilege to arrange.
    let mut cramped = Program::new("sh")
        .args(["-c", r#"trap '' XFSZ; ulimit -f 512; exec "$0" cache"#])
        .arg(Program::built("qpc-server"))
        .envs(replica.variables())
        .spawn();
    cramped.wait_for(r#""message":"ready""#).await;

    let curl = curl.at(&replica.cache_url());
    curl.upload("a", &noise("a", 2 * MIB + 1)).await.fails(507, "disk is full");
    curl.download("a").await.holds(b"earlier");
    let files =
        Program::new("find").arg(stack.dir().join("cache")).args(["-type", "f"]).run().await;
    assert_eq!(files.ok().stdout.lines().count(), 1);
}

#[tokio::test]
async fn durable_what_a_crash_leaves_is_swept_and_what_was_acknowledged_stays() {
    let (mut stack, blobs) = Blobs::start(Stack::builder()).await;
    let curl = stack.build_machine(&["ci"]).await;
    curl.upload("a", b"earlier").await.is(201);
    let kept = blobs.name_of(b"earlier").await;
    let _upload = begin_upload(&curl, "a", 4 * MIB, &noise("cut", 2 * MIB + 100)).await;
    eventually("half of it to be stored", async || {
        blobs.names().await.iter().filter(|name| !name.contains('#')).count() == 3
    })
    .await;
    stack.kill().await;

    // A crash between a row's deletion and its object's, and one in the middle of a write.
    blobs.write(&format!("{kept}99"), b"stray".into()).await;
    if let Some(folder) = blobs.folder() {
        let draft = File::create(folder.join(format!("{kept}#1"))).unwrap();
        draft.set_modified(SystemTime::UNIX_EPOCH).unwrap();
    }
    let foreign = kept.replace("v1-", "v1-another-") + "99";
    blobs.write(&foreign, b"not ours".into()).await;
    stack.restart().await;
    curl.download("a").await.holds(b"earlier");
    eventually("the stray to go", async || !blobs.names().await.contains(&format!("{kept}99")))
        .await;
    assert_eq!(blobs.read(&foreign).await, b"not ours");
    blobs.delete(&foreign).await;
    wait_until_tidy(&stack, &blobs).await;
    assert_eq!(blobs.names().await, [kept]);
}

#[tokio::test]
async fn durable_a_copy_of_the_database_deletes_nothing_until_it_adopts_the_store() {
    let (stack, blobs) = Blobs::start(Stack::builder().split()).await;
    let curl = stack.build_machine(&["ci"]).await;
    curl.upload("older", b"older").await.is(201);
    let (dump, copy) = (stack.dump().await, format!("{}_copy", stack.owner_url()));
    sqlx::raw_sql("CREATE DATABASE qpc_copy").execute(&stack.sql().await).await.unwrap();
    let restore = Program::new(stack.postgres_programs().await.join("psql")).args([
        "-qX",
        "-vON_ERROR_STOP=1",
        &copy,
    ]);
    restore.run_with_input(dump).await.ok();
    curl.upload("newer", b"newer").await.is(201);

    let replica = stack.replica(Service::Cache).env("QPC_CACHE_DATABASE_URL", &copy);
    let (drill, mut replica) = (curl.at(&replica.cache_url()), replica.start().await);
    replica.process.wait_for("this database is a copy").await;
    drill.download("older").await.holds(b"older");
    drill.delete("older").await.is(204);
    curl.download("older").await.holds(b"older");
    curl.download("newer").await.holds(b"newer");

    let adopt = Program::new(Program::built("qpc-ops")).args(["cache", "adopt", "--yes"]);
    adopt.env("QPC_DATABASE_URL", &copy).run().await.ok();
    replica.restart().await;
    eventually("the sweep", async || blobs.names().await.is_empty()).await;
}
