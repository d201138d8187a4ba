//! The runbooks' commands for Kubernetes, under traffic.

use std::{env, fs, os::unix::fs::symlink, path::PathBuf};

use qpc_tests::{Program, Runbooks};
use serde_json::json;

use crate::{
    cluster::{Cluster, NAMESPACE, kubernetes_tool},
    helm::{Helm, checkout},
    manifests::text,
};

/// All but the claim that holds the archives.
const DISASTER: &str = "helm uninstall $RELEASE -n $NS --wait
kubectl -n $NS delete persistentvolumeclaim $RELEASE-cache data-$RELEASE-postgresql-0
kubectl -n $NS delete secret --selector app.kubernetes.io/instance=$RELEASE";

#[tokio::test]
#[ignore = "needs Docker and a Kubernetes control plane"]
async fn the_pages_on_backup_failover_restore_and_disaster_lose_no_message() {
    let (cluster, runbooks) = (&Cluster::start().await, Runbooks::new("").await);
    let folder = tempfile::tempdir().unwrap();
    let values = json!({
        "image": {"repository": "qpc-test/quicprochat", "tag": "latest"},
        "postgresql": {"bundled": {"image": "qpc-test/postgres:latest"}},
        "shutdown": {"drainSeconds": 1},
        "backup": {"enabled": true, "recipients": [runbooks.recipient]},
    });
    let file = folder.path().join("values.yaml");
    fs::write(&file, values.to_string()).unwrap();
    symlink(Helm::Four.path(), folder.path().join("helm")).unwrap();
    symlink(kubernetes_tool("kubectl"), folder.path().join("kubectl")).unwrap();
    let install = format!("install chat helm --wait --wait-for-jobs -f {}", file.display());
    cluster.helm(Helm::Four, &install).await.ok();
    cluster.ops("smoke").await.ok();

    let drill = async |pages: &[PathBuf], archive: &str| {
        let drill = Program::ops()
            .args(["--namespace", NAMESPACE, "--release", "chat", "--json", "drill", "--yes"])
            .args(["--allow-outage", "--server", &cluster.gateway.address.to_string()])
            .args(pages);
        let drill = (runbooks.prepare(drill).current_dir(&folder))
            .env("PATH", format!("{}:{}", folder.path().display(), env::var("PATH").unwrap()))
            .env("CHART", checkout("helm"))
            .env("ARCHIVE", archive);
        let results = cluster.run(drill).await.ok().json();
        println!("{results:#?}");
        Vec::from_iter(results.iter().map(|it| it["restores"].clone()))
    };
    assert_eq!(drill(&["backup.md"].map(Runbooks::page), "").await, [0]);
    let listed = cluster.ops("--json backup list").await.ok().object();
    assert!(listed["verified_at"].is_string());

    // The drill's own accounts are newer than the archive, and must come back too.
    let archive = text(&listed["archive"]).trim_start_matches("/backups/");
    let mut pages = ["database-failover.md", "restore.md"].map(Runbooks::page).to_vec();
    pages.push(runbooks.after(DISASTER, "disaster-recovery.md"));
    assert_eq!(drill(&pages, archive).await, [1, 1, 1]);
}
