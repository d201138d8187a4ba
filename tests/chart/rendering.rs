//! The chart renders valid objects, and always the same ones.

use std::{collections::BTreeSet, fs};

use qpc_tests::Program;
use serde_json::json;

use crate::{
    helm::{Helm, VALUE_SETS, checkout, tool},
    manifests::{COMPONENT, Manifests, container, items, name, named, text},
};

#[tokio::test]
async fn both_helms_lint_every_value_set_and_render_it_the_same() {
    for values in VALUE_SETS {
        let mut rendered = Vec::new();
        for helm in Helm::BOTH {
            let lint = helm.command().current_dir(checkout(""));
            lint.args(["lint", "--strict", "helm", "--values", values]).run().await.ok();
            rendered.push(helm.render(&["--values", values]).await);
        }
        assert!(rendered[0] == rendered[1], "{values} renders in two ways");
    }
}

#[tokio::test]
async fn the_package_renders_the_same_text_away_from_the_checkout() {
    let version = env!("CARGO_PKG_VERSION");
    for helm in Helm::BOTH {
        let folder = tempfile::tempdir().unwrap();
        let away = || helm.command().current_dir(&folder);
        away().arg("package").arg(checkout("helm")).run().await.ok();
        let values = "helm/examples/production.yaml";
        let package = format!("quicprochat-{version}.tgz");
        let template = away().args(["template", "chat", &package, "--namespace=ns", "--values"]);
        let packaged = template.arg(checkout(values)).run().await.ok().stdout;
        assert!(packaged == helm.template("chat", &["--values", values]).await.ok().stdout);

        let manifests = Manifests::parse(&packaged);
        assert_eq!(container(manifests.pod("auth"))["image"], format!("quicprochat:{version}"));
    }
}

#[tokio::test]
async fn every_object_fits_the_schemas_of_the_oldest_and_the_newest_kubernetes() {
    let mut objects = BTreeSet::new();
    for values in VALUE_SETS {
        for object in Helm::Four.render(&["--values", values]).await.0 {
            let labels = &object["metadata"]["labels"];
            assert!(
                labels["app.kubernetes.io/instance"] == "chat" && labels[COMPONENT].is_string()
            );
            let operators = ["cert-manager.io/", "monitoring.coreos.com/", "postgresql.cnpg.io/"];
            if !operators.iter().any(|group| text(&object["apiVersion"]).starts_with(group)) {
                objects.insert(format!("--- {object}\n"));
            }
        }
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, objects.iter().map(String::as_str).collect::<String>()).unwrap();
    let output = Program::new("python3")
        .env("PYTHONPATH", tool("kubernetes-validate", "kubernetes_validate"))
        .args(["-m", "kubernetes_validate", "--strict", "-k", "1.27", "-k", "1.37"])
        .arg(file.path())
        .run()
        .await;
    // It only warns of a kind that it does not know.
    let (passed, others): (Vec<_>, Vec<_>) =
        output.stdout.lines().partition(|line| line.starts_with("INFO"));
    assert_eq!((passed.len(), others), (2 * objects.len(), vec![]), "{}", output.stderr);
}

#[tokio::test]
async fn the_longest_release_name_gives_names_that_fit() {
    let everything = ["--values", "tests/chart/values/everything.yaml"];
    for arguments in [&[][..], &everything] {
        let output = Helm::Four.template(&"a".repeat(39), arguments).await.ok();
        let manifests = Manifests::parse(&output.stdout);
        // A Job's revision may grow to five digits, and a StatefulSet's pods are labelled with a hash.
        for (kind, most) in [("Service", 63), ("Job", 59), ("StatefulSet", 52), ("CronJob", 52)] {
            manifests.all(kind).for_each(|it| assert!(name(it).len() <= most, "{}", name(it)));
        }
    }
}

#[tokio::test]
async fn numbers_and_switches_become_text_where_kubernetes_wants_text() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("values.yaml");
    fs::write(&file, "image: {tag: 20261224}\ntraces: {OTEL_BSP_MAX_QUEUE_SIZE: 1000000}").unwrap();
    let set = "--set=pod.annotations.a=true,gateway.service.annotations.b=60";
    for helm in Helm::BOTH {
        let manifests = helm.render(&["--values", file.to_str().unwrap(), set]).await;
        let gateway = manifests.pod("gateway");
        assert_eq!(container(gateway)["image"], "quicprochat:20261224");
        assert_eq!(
            named(&container(gateway)["env"], "OTEL_BSP_MAX_QUEUE_SIZE")["value"],
            "1000000"
        );
        assert_eq!(gateway["metadata"]["annotations"]["a"], "true");
        assert_eq!(manifests.get("Service", "chat-gateway")["metadata"]["annotations"]["b"], "60");
    }
}

#[tokio::test]
async fn a_change_replaces_the_pods_and_jobs_that_it_concerns_even_within_one_revision() {
    let before = Helm::Four.render(&[]).await;
    let changed = async |set| {
        let after = Helm::Four.render(&["--set", set]).await;
        let pods = after.pods().filter(|&(component, pod)| before.pod(component) != pod);
        let pods = pods.map(|(component, _)| component.to_owned()).collect::<BTreeSet<_>>();
        for job in after.all("Job") {
            let is_new = before.all("Job").all(|old| name(old) != name(job));
            assert_eq!(is_new, pods.contains(text(&job["metadata"]["labels"][COMPONENT])), "{set}");
        }
        Vec::from_iter(pods).join(" ")
    };
    assert_eq!(
        changed("config.log.level=debug").await,
        "auth cache delivery federation gateway key-transparency migrate"
    );
    assert_eq!(changed("tls.hosts={chat.example.org}").await, "init");
    assert_eq!(changed("gateway.replicas=3").await, "");
}

#[tokio::test]
async fn the_gateway_is_reached_by_udp_and_tcp_and_sees_its_clients_addresses() {
    for (split, names) in
        [("false", ["chat-gateway"; 2]), ("true", ["chat-gateway-udp", "chat-gateway-tcp"])]
    {
        let set = format!("--set=gateway.service.type=LoadBalancer,gateway.service.split={split}");
        let manifests = Helm::Four.render(&[&set]).await;
        let mut exposed = Vec::new();
        for service in manifests.all("Service").filter(|it| it["spec"]["type"] == "LoadBalancer") {
            assert_eq!(service["spec"]["externalTrafficPolicy"], "Local");
            let ports = items(&service["spec"]["ports"]).iter();
            exposed.extend(ports.map(|it| json!([it["protocol"], it["port"], name(service)])));
        }
        exposed.sort_by_key(ToString::to_string);
        assert_eq!(exposed, [json!(["TCP", 5001, names[1]]), json!(["UDP", 5001, names[0]])]);
    }
}

#[tokio::test]
async fn a_pod_outlasts_stale_dns_unless_its_volume_lets_no_other_start() {
    let manifests = Helm::Four.render(&[]).await;
    for deployment in manifests.all("Deployment") {
        let (strategy, pod) = (&deployment["spec"]["strategy"], &deployment["spec"]["template"]);
        let pre_stop = &container(pod)["lifecycle"]["preStop"]["exec"]["command"];
        if name(deployment) == "chat-cache" {
            assert!(strategy["type"] == "Recreate" && pre_stop.is_null());
        } else {
            assert_eq!(strategy["rollingUpdate"]["maxUnavailable"], 0);
            assert_eq!(*pre_stop, json!(["sleep", "35"]));
            assert!(pod["spec"]["terminationGracePeriodSeconds"].as_u64() > Some(35 + 10));
        }
    }
}

#[tokio::test]
async fn a_cluster_of_cloudnativepg_is_synchronous_and_is_kept() {
    let manifests = Helm::Four.render(&["--set=postgresql.source=cloudNativePG"]).await;
    let cluster = manifests.get("Cluster", "chat-postgresql");
    assert_eq!(cluster["metadata"]["annotations"]["helm.sh/resource-policy"], "keep");
    assert_eq!(cluster["spec"]["postgresql"]["synchronous"]["dataDurability"], "required");
    let owner = json!({"name": "chat-postgresql-app", "key": "uri"});
    assert_eq!(manifests.layout()["secrets"]["database"], owner);

    // With no standby, a synchronous primary would acknowledge nothing.
    let set = "--set=postgresql.source=cloudNativePG,postgresql.cloudNativePG.instances=1";
    let recovery = "--set=postgresql.cloudNativePG.spec.bootstrap.recovery.source=old";
    let manifests = Helm::Four.render(&[set, recovery]).await;
    let spec = &manifests.get("Cluster", "chat-postgresql")["spec"];
    assert!(spec["postgresql"]["synchronous"].is_null());
    assert_eq!(
        spec["bootstrap"],
        json!({"recovery": {"source": "old", "database": "qpc", "owner": "qpc"}})
    );
}

#[tokio::test]
async fn each_service_is_spread_and_has_a_disruption_budget_and_an_autoscaler_owns_the_count() {
    let set = "--set=gateway.replicas=2,gateway.autoscaling.enabled=true,gateway.autoscaling.maxReplicas=5";
    let manifests = Helm::Four.render(&[set]).await;
    assert_eq!(manifests.all("Deployment").count(), qpc_tests::Service::ALL.len());
    for deployment in manifests.all("Deployment") {
        let (own, spec) = (name(deployment), &deployment["spec"]);
        let budget = &manifests.get("PodDisruptionBudget", own)["spec"];
        assert_eq!(
            (&budget["maxUnavailable"], &budget["selector"]),
            (&json!(1), &spec["selector"])
        );
        let spreads = items(&spec["template"]["spec"]["topologySpreadConstraints"]);
        assert!(
            spreads.len() == 2 && spreads.iter().all(|it| it["labelSelector"] == spec["selector"]),
            "{own}"
        );
        assert_eq!(spec["replicas"].is_null(), own == "chat-gateway");
    }
    let scalers: Vec<_> = manifests.all("HorizontalPodAutoscaler").map(|it| &it["spec"]).collect();
    let found: Vec<_> = scalers
        .iter()
        .map(|it| json!([it["scaleTargetRef"]["name"], it["minReplicas"], it["maxReplicas"]]))
        .collect();
    assert_eq!(found, [json!(["chat-gateway", 2, 5])]);
}
