//! `backup list`, `prune`, `run` and `restored`.

use std::fs;

use qpc_tests::{Output, Stack};

use super::{METRIC, Safe, contents, count, on_folder, until_count};

fn names(output: Output) -> Vec<String> {
    let name = |row: &serde_json::Value| {
        row["archive"].as_str().unwrap().rsplit('/').next().unwrap().to_owned()
    };
    output.ok().json().iter().map(name).collect()
}

#[tokio::test]
async fn pruning_spares_the_newest_the_last_verified_and_whatever_is_not_this_servers_backup() {
    let (stack, safe) = tokio::join!(Stack::start(), Safe::new());
    let folder = safe.path("out");
    for name in ["a", "b", "c", "d"] {
        let verify = (name == "b").then_some("--verify");
        on_folder(stack.dir())
            .args(safe.create(&format!("{folder}/{name}")))
            .args(verify)
            .run()
            .await
            .ok();
    }
    let (old, foreign) =
        ("qpc-localhost-20200101T000000Z.tar.age", "qpc-b.example-20200102T000000Z.tar.age");
    for name in [old, foreign, "notes"] {
        fs::write(format!("{folder}/{name}"), "notes").unwrap();
    }
    let backup =
        async |arguments: &[&str]| stack.ops(&[&["--json", "backup"], arguments].concat()).await;
    assert_eq!(names(backup(&["list"]).await), ["a", "b", "c", "d"]);
    assert_eq!(names(backup(&["list", &folder]).await), [old, foreign, "a", "b", "c", "d"]);

    // Whoever can write to the catalog must not be able to have just any file deleted.
    let (sql, planted) =
        (stack.sql().await, "INSERT INTO auth.backups VALUES ($1, '2019-01-01', 5)");
    sqlx::query(planted).bind(format!("{folder}/notes")).execute(&sql).await.unwrap();
    assert!(names(backup(&["prune"]).await).is_empty());
    backup(&["prune", "--keep", "0", "--yes"]).await.fails(2, "--keep");
    backup(&["prune", &folder, "--keep", "1"]).await.fails(2, "give --yes");
    assert_eq!(
        names(backup(&["prune", &folder, "--keep", "1", "--older-than", "1d", "--dry-run"]).await),
        ["notes", old]
    );
    assert_eq!(contents(&folder).len(), 7);
    assert_eq!(names(backup(&["prune", &folder, "--keep", "1", "--yes"]).await), [old, "a", "c"]);
    let left =
        contents(&folder).into_keys().map(|path| path.file_name().unwrap().display().to_string());
    assert_eq!(Vec::from_iter(left), ["b", "d", "notes", foreign]);
    assert_eq!(
        count(&sql, "SELECT count(*) FROM auth.operations WHERE action = 'backup prune'").await,
        3
    );

    // The newest lacks files that an older one has.
    for name in ["e", "f"] {
        let archive = format!("{folder}/{name}");
        on_folder(stack.dir()).args(safe.create(&archive)).arg("--verify").run().await.ok();
    }
    sqlx::query("UPDATE auth.backups SET lost_blobs = 5 WHERE location ~ '/[ef]$'")
        .execute(&sql)
        .await
        .unwrap();
    assert_eq!(names(backup(&["prune", "--keep", "1", "--yes"]).await), ["d", "e"]);
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_schedule_keeps_verified_backups_with_no_identity_and_a_restart_adds_none() {
    let (stack, safe) = tokio::join!(Stack::start(), Safe::new());
    let folder = safe.path("out");
    let schedule = |period| {
        let run = on_folder(stack.dir())
            .args(["--json", "backup", "run", "--output", &folder, "--keep", "1"]);
        run.args(["--every", period]).env("QPC_BACKUP_RECIPIENT", &safe.recipient).spawn()
    };
    let mut often = schedule("1s");
    let lines = often.wait_for_json(3).await;
    often.stop().await.ok();
    assert!(lines[1]["verified_at"].is_string() && lines[2]["archive"] == lines[0]["archive"]);
    assert!(stack.metric(METRIC).await > 0.0);

    let (before, mut daily) = (contents(&folder), schedule("24h"));
    daily.wait_for("the next backup is at").await;
    assert!(daily.stop().await.ok().stdout.is_empty() && contents(&folder) == before);
}

#[tokio::test]
async fn a_database_that_went_back_by_other_means_gets_a_new_generation_only_with_consent() {
    let stack = Stack::start().await;
    let (sql, packages) = (stack.sql().await, "SELECT count(body) FROM auth.single_use_packages");
    stack.register("alice").await;
    stack.ops(&["backup", "restored"]).await.fails(2, "give --yes");
    assert!(count(&sql, packages).await > 0);
    let done = stack.ops(&["--json", "backup", "restored", "--yes"]).await.ok().object();
    until_count(&sql, packages, 0).await;
    let entry = stack.ops(&["--json", "audit", "--last", "1"]).await.ok().object();
    assert_eq!(
        (&entry["action"], &entry["subject"]),
        (&"backup restored".into(), &format!("generation {}", done["generation"]).into())
    );
}
