//! Each pod has only its own secrets, and hears only from its callers.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
};

use qpc_tests::Service;
use serde_json::Value;

use crate::{
    helm::{Helm, VALUE_SETS, checkout},
    manifests::{Manifests, container, entries, items, secret_files, selects, text, texts},
};

#[tokio::test]
async fn each_pod_mounts_only_its_own_secrets() {
    let manifests = Helm::Four.render(&[]).await;
    let mut readers = BTreeMap::<_, BTreeSet<_>>::new();
    for (component, pod) in manifests.pods() {
        for (secret, key, _) in secret_files(pod) {
            readers.entry(format!("{secret}/{key}")).or_default().insert(component);
        }
        assert!(!container(pod).to_string().contains("secretKeyRef"), "{component}");
    }

    let mut expected = BTreeMap::new();
    let mut expect = |file: &str, components: &[&'static str]| {
        expected.insert(format!("chat-{file}"), BTreeSet::from_iter(components.iter().copied()));
    };
    expect("db-key/key", &["auth", "key-transparency", "federation"]);
    expect("sign-up/token", &["auth", "test"]);
    expect("database/url", &["migrate"]);
    expect("database/password", &["postgresql"]);
    expect("tls/tls.crt", &["gateway", "test"]);
    expect("tls/tls.key", &["gateway"]);
    for service in Service::ALL {
        for key in ["ca.crt", "tls.crt", "tls.key"] {
            expect(&format!("{service}-tls/{key}"), &[service.name()]);
        }
    }
    for service in Service::BEHIND_GATEWAY {
        expect(&format!("{service}-database/database-url"), &[service.name(), "migrate"]);
    }
    assert_eq!(readers, expected);
}

#[tokio::test]
async fn every_secret_that_a_pod_waits_for_is_made_by_someone() {
    for values in VALUE_SETS {
        let manifests = Helm::Four.render(&["--values", values]).await;
        let (layout, given) = (manifests.layout(), fs::read_to_string(checkout(values)).unwrap());
        let generated = entries(&layout["secrets"]).filter(|(_, it)| it["generate"] == true);
        let issued = manifests.all("Certificate").map(|it| &it["spec"]["secretName"]);
        let mut made = Vec::from_iter(generated.map(|(_, it)| &it["name"]).chain(issued).map(text));
        made.extend(manifests.all("Cluster").map(|_| "chat-postgresql-app"));
        for (secret, ..) in manifests.pods().flat_map(|(_, pod)| secret_files(pod)) {
            let is_operators = given.split([' ', ',', '\n', '}']).any(|word| word == secret);
            assert!(made.contains(&secret) != is_operators, "{secret} with {values}");
        }
    }
}

#[tokio::test]
async fn the_databases_authority_goes_to_its_clients_and_to_qpc_ops() {
    let manifests = Helm::Four.render(&["--values", "tests/chart/values/everything.yaml"]).await;
    assert_eq!(
        manifests.layout()["secrets"]["database-ca"],
        serde_json::json!({"name": "database-ca"})
    );
    let file = ("database-ca", "ca.crt", "/run/qpc/database-ca.crt".to_owned());
    for (component, pod) in manifests.pods() {
        let is_client = !["gateway", "init", "test"].contains(&component);
        assert_eq!(secret_files(pod).contains(&file), is_client, "{component}");
    }
}

#[tokio::test]
async fn every_root_is_read_only_and_only_init_and_a_restore_have_a_token() {
    for values in VALUE_SETS {
        for (component, pod) in Helm::Four.render(&["--values", values]).await.pods() {
            assert_eq!(container(pod)["securityContext"]["readOnlyRootFilesystem"], true);
            assert_eq!(
                pod["spec"]["automountServiceAccountToken"],
                ["init", "restore"].contains(&component)
            );
            assert_eq!(pod["spec"]["serviceAccountName"] == "chat-init", component == "init");
            assert_eq!(pod["spec"]["enableServiceLinks"], false);
        }
    }
}

#[tokio::test]
async fn the_network_policies_admit_exactly_the_callers_that_the_services_do() {
    let manifests = Helm::Four.render(&[]).await;
    for service in Service::BEHIND_GATEWAY {
        let port = &manifests.get("Service", &format!("chat-{service}"))["spec"]["ports"][0];
        assert_eq!(admitted(&manifests, service.name(), port), callers(service), "to {service}");
    }

    let port = &manifests.get("Service", "chat-postgresql")["spec"]["ports"][0];
    let clients = Service::BEHIND_GATEWAY.map(Service::name).into_iter().chain(["migrate"]);
    assert_eq!(admitted(&manifests, "postgresql", port), clients.collect());
}

#[tokio::test]
async fn the_network_policies_close_no_port_that_a_service_offers() {
    for values in VALUE_SETS {
        let manifests =
            Helm::Four.render(&["--values", values, "--set=networkPolicy.enabled=true"]).await;
        for service in manifests.all("Service") {
            let selector = serde_json::json!({"matchLabels": service["spec"]["selector"]});
            let pods = Vec::from_iter(manifests.pods().filter(|(_, pod)| selects(&selector, pod)));
            assert!(!pods.is_empty(), "{service} selects nothing");
            for (component, pod) in pods {
                for port in items(&service["spec"]["ports"]) {
                    let is_it = |it: &Value| {
                        it["containerPort"] == port["targetPort"]
                            && it["protocol"] == port["protocol"]
                    };
                    assert!(
                        items(&container(pod)["ports"]).iter().any(is_it),
                        "{component} {port}"
                    );
                    assert!(!rules(&manifests, component, port).is_empty(), "{component} {port}");
                }
            }
        }
    }
}

#[tokio::test]
async fn cert_manager_issues_each_service_its_own_name_for_both_ends() {
    let manifests = Helm::Four.render(&["--set=internalTls.source=certManager"]).await;
    for service in Service::ALL {
        let spec = &manifests.get("Certificate", &format!("chat-{service}-certificate"))["spec"];
        assert_eq!(texts(&spec["dnsNames"]), [service.certificate_name()]);
        assert_eq!(texts(&spec["usages"]), ["digital signature", "server auth", "client auth"]);
        let issuer = manifests.get("Issuer", text(&spec["issuerRef"]["name"]));
        let authority = manifests.get("Certificate", text(&issuer["spec"]["ca"]["secretName"]));
        assert_eq!(authority["spec"]["isCA"], true);
    }
}

/// The ingress rules that open a Service's `port` of a component.
fn rules<'a>(manifests: &'a Manifests, component: &str, port: &Value) -> Vec<&'a Value> {
    let policies = manifests.all("NetworkPolicy").map(|policy| &policy["spec"]);
    let is_it = |it: &Value| it["port"] == port["targetPort"] && it["protocol"] == port["protocol"];
    policies
        .filter(|policy| selects(&policy["podSelector"], manifests.pod(component)))
        .flat_map(|policy| items(&policy["ingress"]))
        .filter(|rule| rule["ports"].is_null() || items(&rule["ports"]).iter().any(is_it))
        .collect()
}

/// The components that may connect there.
pub(crate) fn admitted<'a>(
    manifests: &'a Manifests,
    component: &str,
    port: &Value,
) -> BTreeSet<&'a str> {
    let rules = rules(manifests, component, port);
    let admits = |rule: &Value, pod| {
        let peers = items(&rule["from"]);
        peers.is_empty() || peers.iter().any(|peer| selects(&peer["podSelector"], pod))
    };
    let pods = manifests.pods().filter(|(_, pod)| rules.iter().any(|rule| admits(rule, pod)));
    pods.map(|(component, _)| component).collect()
}

/// Those that may call any of the service's gRPC methods.
fn callers(service: Service) -> BTreeSet<&'static str> {
    let (mut callers, mut interface) = (BTreeSet::new(), String::new());
    let own = format!("{}service", service.name().replace('-', ""));
    for file in fs::read_dir(checkout("proto/qpc/v1")).unwrap() {
        for line in fs::read_to_string(file.unwrap().path()).unwrap().lines() {
            match line.trim().split([' ', '(']).collect::<Vec<_>>()[..] {
                ["service", name, ..] => name.clone_into(&mut interface),
                ["rpc", method, ..] if interface.eq_ignore_ascii_case(&own) => {
                    let rule = qpc_rpc::method_rule(&format!("/qpc.v1.{interface}/{method}"));
                    callers.extend(rule.unwrap().1.iter().map(|caller| caller.name()));
                }
                _ => {}
            }
        }
    }
    callers
}
