//! Blobs and archives on an S3 server.

use std::fs;

use qpc_tests::{Bucket, Stack};

use super::{MIB, Safe, noise, on_folder};

#[tokio::test]
async fn blobs_go_from_a_bucket_into_an_archive_of_several_parts_in_a_bucket_and_back() {
    let (bucket, safe) = tokio::join!(Bucket::start(), Safe::new());
    let mut stack = bucket.attach(Stack::builder()).start().await;
    let (builder, app) = (stack.build_machine(&["ci"]).await, noise("app", 9 * MIB));
    builder.upload("app", &app).await.is(201);

    let (dir, folder) = (stack.dir().to_owned(), "s3://qpc-test/backups/");
    let ops = || on_folder(&dir).envs(bucket.for_backups());
    let with_store = |store: &str| {
        let caches =
            bucket.for_backups().map(|(name, value)| (name.replace("BACKUP", "CACHE"), value));
        on_folder(&dir).envs(caches).env("QPC_CACHE_STORE", format!("s3://qpc-test/{store}"))
    };
    stack.ops(&safe.create(folder)).await.fails(2, "needs credentials");
    ops().args(safe.create(folder)).run().await.fails(1, "the server's `cache.store`");
    with_store("wrong")
        .args(safe.create(folder))
        .run()
        .await
        .fails(1, "none of this server's files");
    let run = [
        "--json",
        "backup",
        "run",
        "--output",
        folder,
        "--keep",
        "1",
        "--recipient",
        &safe.recipient,
    ];
    let first = with_store("some/prefix").args(safe.create(folder)).run().await.ok().object();
    let [second, pruned] =
        with_store("some/prefix").args(run).run().await.ok().json().try_into().unwrap();
    assert_eq!((&second["blobs"], &pruned["archive"]), (&9.into(), &first["archive"]));
    let listed = ops().args(["--json", "backup", "list", folder]).run().await.ok().object();
    assert!(listed["archive"] == second["archive"] && listed["verified_at"].is_string());

    stack.stop().await.ok();
    fs::remove_dir_all(&dir).unwrap();
    let restore = safe.open("restore", listed["archive"].as_str().unwrap());
    with_store("some/prefix")
        .args(restore)
        .run()
        .await
        .fails(2, "no other database may still use it");
    assert!(!dir.exists());
    with_store("new").args(restore).run().await.ok();
    stack.reconfigure(|settings| settings.env("QPC_CACHE_STORE", "s3://qpc-test/new"));
    stack.restart().await;
    builder.download("app").await.holds(&app);
}
