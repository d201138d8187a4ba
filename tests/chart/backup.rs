//! The CronJob that backs a release up, and the Job that restores one.

use std::{collections::BTreeSet, fs, path::Path};

use qpc_tests::{Program, Stack};
use serde_json::{Value, json};

use crate::{
    helm::Helm,
    isolation::admitted,
    manifests::{container, items, named, secret_files, selects, text, texts},
};

const ENABLED: &str = "--set=backup.enabled=true,backup.passphraseSecret=phrase";
const RESTORING: [&str; 2] = ["--values", "tests/chart/values/restoring.yaml"];

#[tokio::test]
async fn the_cronjobs_own_command_variables_and_files_make_a_verified_backup() {
    let (stack, root) = (Stack::start().await, tempfile::tempdir().unwrap());
    let recipient = "age1fwhs6fwjxfzm9yk064ecdrnxus53n0p7mlk340pjxuffdppxl5rsv9rzvd";
    let manifests = Helm::Four
        .render(&[&format!("--set=backup.enabled=true,backup.recipients={{{recipient}}}")])
        .await;
    let pod = manifests.pod("backup");
    let rooted = |text: &str| {
        if text.starts_with('/') { format!("{}{text}", root.path().display()) } else { text.into() }
    };
    let write = |path: &str, content: &str| {
        fs::create_dir_all(Path::new(&rooted(path)).parent().unwrap()).unwrap();
        fs::write(rooted(path), content).unwrap();
    };
    write(
        "/etc/qpc/qpc-server.yaml",
        &manifests.config().replace("/var/lib/qpc/cache", &rooted("/cache")),
    );
    for (secret, _, path) in secret_files(pod) {
        write(
            &path,
            &if secret == "chat-database" { stack.owner_url().into() } else { stack.db_key() },
        );
    }
    let variables = items(&container(pod)["env"])
        .iter()
        .map(|it| (text(&it["name"]), rooted(text(&it["value"]))));
    let run = Program::ops()
        .arg("--json")
        .args(texts(&container(pod)["args"]).into_iter().map(rooted))
        .envs(variables);
    let done = run.run().await.ok();
    assert!(
        done.object()["verified_at"].is_string() && !done.stderr.contains("warning"),
        "{done:?}"
    );
    assert_eq!(fs::read_dir(rooted("/backups")).unwrap().count(), 1);
}

#[tokio::test]
async fn a_backup_reads_what_it_must_carry_beside_the_cache_and_nothing_may_call_it() {
    assert_eq!(Helm::Four.render(&[]).await.all("CronJob").count(), 0);
    let manifests = Helm::Four.render(&[ENABLED]).await;
    let pod = manifests.pod("backup");
    let secrets = BTreeSet::from_iter(secret_files(pod).into_iter().map(|(secret, ..)| secret));
    assert_eq!(
        Vec::from_iter(secrets),
        ["chat-database", "chat-db-key", "chat-sign-up", "chat-tls", "chat-tls-ca", "phrase"]
    );
    assert_eq!(named(&container(pod)["volumeMounts"], "cache")["readOnly"], true);
    let beside = &pod["spec"]["affinity"]["podAffinity"]["requiredDuringSchedulingIgnoredDuringExecution"]
        [0];
    assert!(
        selects(&beside["labelSelector"], manifests.pod("cache"))
            && !selects(&beside["labelSelector"], pod)
    );
    assert_eq!(manifests.get("CronJob", "chat-backup")["spec"]["concurrencyPolicy"], "Forbid");
    assert_eq!(
        manifests.get("PersistentVolumeClaim", "chat-backup")["metadata"]["annotations"]["helm.sh/resource-policy"],
        "keep"
    );

    for (manifests, component) in
        [(manifests, "backup"), (Helm::Four.render(&RESTORING).await, "restore")]
    {
        let port = &manifests.get("Service", "chat-postgresql")["spec"]["ports"][0];
        assert!(admitted(&manifests, "postgresql", port).contains(component));
        let closed = &manifests.get("NetworkPolicy", "chat-jobs")["spec"];
        assert!(
            selects(&closed["podSelector"], manifests.pod(component))
                && closed["ingress"].is_null()
        );
    }
}

#[tokio::test]
async fn during_a_restore_nothing_else_uses_the_database_and_only_the_generated_keys_may_change() {
    let manifests = Helm::Four.render(&RESTORING).await;
    assert!(manifests.all("Deployment").all(|it| it["spec"]["replicas"] == 0));
    assert!(manifests.pods().all(|(component, _)| !["migrate", "backup"].contains(&component)));
    let arguments = texts(&container(manifests.pod("restore"))["args"]);
    assert_eq!(arguments[2], "/backups/qpc-localhost-20261224T031700Z.tar.age");
    Program::ops()
        .args(arguments)
        .run()
        .await
        .fails(2, "cannot use the identity /run/qpc/identity");

    let changeable = async |more: &[&str]| {
        let manifests = Helm::Four.render(&[&RESTORING, more].concat()).await;
        let rules = items(&manifests.get("Role", "chat-restore")["rules"]);
        assert!(rules.iter().all(|rule| !items(&rule["resourceNames"]).is_empty()));
        let changing = rules.iter().filter(|rule| rule["verbs"] != json!(["get"]));
        Value::from_iter(changing.flat_map(|rule| texts(&rule["resourceNames"])))
    };
    assert_eq!(
        changeable(&[]).await,
        json!(["chat-db-key", "chat-sign-up", "chat-tls", "chat-tls-ca"])
    );
    let own = "--set=dbKey.existingSecret=own,signUpToken.existingSecret=own,tls.source=existing,tls.existingSecret=own";
    assert_eq!(changeable(&[own]).await, json!([]));
}
