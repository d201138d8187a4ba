//! The chart's `config` and the server's settings stay in step.

use std::{collections::BTreeSet, fs, path::Path};

use qpc_runtime::config::{SETTINGS, Setting};
use qpc_tests::{Program, Service};
use qpc_tls::Authority;
use serde_json::{Value, json};

use crate::{
    helm::{Helm, VALUE_SETS, checkout},
    manifests::{Manifests, container, entries, items, secret_files, text},
};

/// The beginnings of the keys that follow from other values, or that no pod has a use for.
const CHART_OWNED: [&str; 18] = [
    "domain",
    "production",
    "data_dir",
    "shutdown_timeout",
    "tls.",
    "cache.store",
    "cache.tls_",
    "cache.s3_",
    "federation.enabled",
    "federation.domain",
    "federation.federation_",
    "federation.internal_listen",
    "witness.",
    "database.await_migration",
    "internal.ca",
    "internal.cert",
    "internal.key",
    "metrics.listen",
];

#[test]
fn the_schema_lists_every_setting_that_is_neither_secret_nor_the_charts() {
    let schema = fs::read_to_string(checkout("helm/values.schema.json")).unwrap();
    let schema: Value = serde_json::from_str(&schema).unwrap();
    let mut listed = BTreeSet::new();
    for (section, keys) in entries(&schema["properties"]["config"]["properties"]) {
        if keys["type"] != "object" {
            listed.insert(section.to_string());
        }
        listed.extend(entries(&keys["properties"]).map(|(key, _)| format!("{section}.{key}")));
    }
    let settings = BTreeSet::from_iter(operators_settings().map(|it| it.key.to_owned()));
    let differing = Vec::from_iter(listed.symmetric_difference(&settings));
    assert!(differing.is_empty(), "helm/values.schema.json and SETTINGS differ in {differing:?}");
}

#[tokio::test]
async fn the_schema_takes_every_default_as_the_docs_spell_it() {
    let sets = operators_settings().filter(|setting| !setting.default.is_empty());
    let sets = Vec::from_iter(sets.map(|it| format!("--set=config.{}={}", it.key, it.default)));
    let mut arguments = vec!["--set=cache.volume.size=1Ti"];
    arguments.extend(sets.iter().map(String::as_str));
    check_config(&Helm::Four.render(&arguments).await).await;
}

#[tokio::test]
async fn every_service_accepts_its_configuration_variables_and_files() {
    for values in VALUE_SETS {
        check_config(&Helm::Four.render(&["--values", values]).await).await;
    }
}

#[tokio::test]
async fn the_cache_is_kept_smaller_than_its_volume() {
    for (set, size) in
        [("cache.volume.size=10Gi", "6144MiB"), ("config.cache.max_size=21GB", "21GB")]
    {
        let manifests = Helm::Four.render(&["--set", set]).await;
        let config: Value = serde_yaml::from_str(manifests.config()).unwrap();
        assert_eq!(config["cache"]["max_size"], json!(size));
    }
}

fn operators_settings() -> impl Iterator<Item = &'static Setting> {
    SETTINGS.iter().filter(|Setting { key, secret, .. }| {
        !secret
            && !CHART_OWNED.iter().any(|start| key.starts_with(start))
            && ![".listen", ".http_listen", ".address"].iter().any(|end| key.ends_with(end))
    })
}

/// Runs `check-config` for each service, in a folder that stands for its container's root.
async fn check_config(manifests: &Manifests) {
    let authority = Authority::generate("test CA").unwrap();
    for deployment in manifests.all("Deployment") {
        let pod = &deployment["spec"]["template"];
        let name = text(&container(pod)["args"][0]);
        let service = Service::ALL.into_iter().find(|it| it.name() == name).unwrap();
        let identity = authority.issue(&[&service.certificate_name()]).unwrap();

        let root = tempfile::tempdir().unwrap();
        let rooted = |path: &str| format!("{}{path}", root.path().display());
        let write = |path: &str, content: &str| {
            fs::create_dir_all(Path::new(&rooted(path)).parent().unwrap()).unwrap();
            fs::write(rooted(path), content).unwrap();
        };
        write("/etc/qpc/qpc-server.yaml", manifests.config());
        for (_, key, path) in secret_files(pod) {
            let content = match key {
                "ca.crt" => &authority.pem().certificate,
                "tls.crt" => &identity.certificate,
                "tls.key" => identity.key.as_str(),
                "database-url" => "postgres://role:password@database.example/qpc",
                _ => "0123456789abcdef0123456789abcdef",
            };
            write(&path, content);
        }

        let mut program = Program::server().args(["check-config", name]);
        for variable in items(&container(pod)["env"]) {
            let (name, value) = (text(&variable["name"]), variable["value"].as_str());
            let is_known =
                |it: &Setting| [it.variable(), it.variable() + "_FILE"].contains(&name.into());
            let is_read = name == "QPC_CONFIG" || SETTINGS.iter().any(is_known);
            assert!(is_read || !name.starts_with("QPC_"), "the server would ignore {name}");
            program = match value {
                Some(path) if path.starts_with('/') => program.env(name, rooted(path)),
                value => program.env(name, value.unwrap_or("from a Secret")),
            };
        }
        program.run().await.ok();
    }
}
