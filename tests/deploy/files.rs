//! What can be seen in the compose files without Docker.

use std::collections::{BTreeMap, BTreeSet};

use qpc_runtime::config::SETTINGS;
use serde_json::Value;

use crate::read;

const FILES: [&str; 2] = ["compose/compose.yaml", "compose/compose.production.yaml"];

#[test]
fn the_example_shows_every_variable_with_its_default_and_the_image_is_this_release() {
    let example = read("compose/.env.example");
    let lines =
        example.lines().filter(|line| !line.starts_with("# ") && !line.starts_with("#COMPOSE_"));
    let shown: BTreeSet<_> =
        lines.filter_map(|line| line.strip_prefix('#')?.split_once('=')).collect();
    let text = FILES.map(read).concat();
    let used = text.split("${").skip(1).filter_map(|rest| rest.split_once('}')?.0.split_once(":-"));
    assert_eq!(used.collect::<BTreeSet<_>>(), shown);
    assert!(shown.contains(&("QPC_IMAGE", concat!("quicprochat:", env!("CARGO_PKG_VERSION")))));
}

#[test]
fn every_setting_exists_and_no_secret_is_given_as_a_value() {
    let name = |setting: &qpc_runtime::config::Setting| {
        setting.variable() + if setting.secret { "_FILE" } else { "" }
    };
    let of_ops = ["QPC_SERVER", "QPC_OPERATOR", "QPC_BACKUP_SECRETS_DIR", "QPC_BACKUP_RECIPIENT"];
    let known: BTreeSet<_> = SETTINGS.iter().map(name).chain(of_ops.map(String::from)).collect();
    for (service, definition) in FILES.into_iter().flat_map(services) {
        for variable in definition["environment"].as_object().into_iter().flat_map(|all| all.keys())
        {
            assert!(
                !variable.starts_with("QPC_") || known.contains(variable),
                "{service} sets {variable}"
            );
            assert!(!variable.ends_with("PASSWORD"), "{service} sets {variable}");
        }
    }
}

#[test]
fn only_the_ports_for_clients_and_peers_are_open_beyond_loopback() {
    for file in FILES {
        let ports = services(file).into_values().flat_map(|service| texts(&service["ports"]));
        let open = ports.filter(|port| !port.contains(":-127.0.0.1:"));
        let inside: BTreeSet<_> =
            open.map(|port| port.rsplit(':').next().unwrap().to_owned()).collect();
        assert_eq!(Vec::from_iter(inside), ["5001/tcp", "5001/udp", "7001"], "{file}");
    }
}

#[test]
fn every_container_is_confined_and_one_that_stays_has_only_its_own_secrets() {
    let mut holders = BTreeMap::<String, Vec<String>>::new();
    for (name, service) in services(FILES[0]) {
        assert!(
            service["read_only"] == true
                && service["cap_drop"][0] == "ALL"
                && service["mem_limit"].is_string(),
            "{name}"
        );
        let secrets =
            texts(&service["volumes"]).into_iter().filter(|volume| volume.contains(":/secrets/"));
        for volume in secrets.filter(|_| service["restart"] != "no") {
            assert!(volume.ends_with(":ro"), "{name} can write to {volume}");
            holders
                .entry(volume.split(":/").next().unwrap().into())
                .or_default()
                .push(name.clone());
        }
    }
    for (volume, holders) in holders {
        let expected = match volume.as_str() {
            "db-key" => "auth backup federation key-transparency",
            "authorities" => "backup",
            "sign-up" => "auth backup",
            "database-secrets" => "backup postgres",
            "${TLS_DIR:-tls}" => "backup gateway",
            own => own.strip_suffix("-secrets").unwrap_or("nobody"),
        };
        assert_eq!(holders.join(" "), expected, "{volume}");
    }
}

fn services(file: &str) -> BTreeMap<String, Value> {
    let mut tree: serde_yaml::Value = serde_yaml::from_str(&read(file)).unwrap();
    // Each pass resolves one level of a merge that brings another with it.
    for _ in 0..3 {
        tree.apply_merge().unwrap();
    }
    serde_yaml::from_value(tree["services"].clone()).unwrap()
}

fn texts(list: &Value) -> Vec<String> {
    list.as_array().into_iter().flatten().map(|item| item.as_str().unwrap().to_owned()).collect()
}

#[test]
fn the_image_is_built_from_a_context_that_holds_every_member_of_the_workspace() {
    let context = tempfile::tempdir().unwrap();
    for path in read(".dockerignore").lines().filter_map(|line| line.strip_prefix('!')) {
        let place = context.path().join(path);
        std::fs::create_dir_all(place.parent().unwrap()).unwrap();
        std::os::unix::fs::symlink(crate::repository(path), place).unwrap();
    }
    let mut cargo = std::process::Command::new(env!("CARGO"));
    cargo.args(["metadata", "--no-deps", "--offline", "--format-version=1"]);
    let loaded = cargo.current_dir(&context).output().unwrap();
    assert!(loaded.status.success(), "{}", String::from_utf8_lossy(&loaded.stderr));
}
