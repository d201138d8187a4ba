//! The runbooks' commands for compose, under traffic.

use std::{fs, path::PathBuf};

use qpc_tests::{Runbooks, eventually};
use serde_json::Value;

use crate::project::Project;

async fn drill(
    project: &Project,
    runbooks: &Runbooks,
    pages: &[PathBuf],
    more: &str,
) -> Vec<Value> {
    let commands = format!(
        r#"docker compose cp gateway:/secrets/tls/ca.crt ca.crt >&2
        QPC_AUTH_TOKEN=$(docker compose exec -T auth cat /secrets/sign-up/token) \
          qpc-ops --json drill --yes --deployment compose --server {} --ca-cert ca.crt {more} "$@""#,
        project.client_port.address
    );
    let drill = runbooks.prepare(project.shell(&commands).arg("bash").args(pages));
    let results = Runbooks::finish(drill).await.ok().json();
    println!("{results:#?}");
    assert_eq!(results.len(), pages.len());
    results
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Docker"]
async fn every_key_rotates_by_its_page_and_the_schedule_makes_a_verified_backup() {
    let runbooks = Runbooks::new("/backups/").await;
    let recipient = format!("BACKUP_RECIPIENT={}", runbooks.recipient);
    let project = Project::new(&["COMPOSE_PROFILES=backup", &recipient], &[]).await;
    project.sh("docker compose up --wait").await;
    let is_logged = "docker compose logs backup | grep 'wrote and verified'";
    eventually("a scheduled backup", async || project.shell(is_logged).run().await.code == 0).await;

    let offline = project.register("away", "quic").await;
    drill(&project, &runbooks, &Runbooks::on_keys(), "").await;
    project
        .sh("docker compose down; docker compose up --wait; docker compose run --rm ops doctor")
        .await;
    project.register("newcomer", "tcp").await.send("away", "after every key").await;
    offline.receives(&["after every key"]).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Docker"]
async fn the_pages_on_backup_failover_restore_and_disaster_lose_no_message() {
    let project = Project::new(&["BACKUP_DIR=./backups"], &[]).await;
    fs::create_dir(project.path("backups")).unwrap();
    project.sh("chmod a+rwx backups; docker compose up --wait").await;
    let runbooks = Runbooks::new("/backups/qpc.tar.age").await;
    let mut pages =
        ["backup.md", "database-failover.md", "restore.md"].map(Runbooks::page).to_vec();
    pages.push(
        runbooks.after("docker compose --profile '*' down --volumes", "disaster-recovery.md"),
    );

    let results = drill(&project, &runbooks, &pages, "--allow-outage").await;
    assert_eq!(Vec::from_iter(results.iter().map(|it| &it["restores"])), [0, 1, 1, 1]);
}
