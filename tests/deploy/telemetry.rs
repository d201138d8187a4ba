//! The stack's own Prometheus, Alertmanager and trace collector.

use std::{net::SocketAddr, time::Duration};

use qpc_tests::{Flow, Service, eventually, eventually_some, eventually_within, get};
use serde_json::Value;

use crate::{
    project::Project,
    query::{empty_queries, has_data, panels, query},
};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Docker"]
async fn prometheus_sees_the_stack_and_a_stopped_service_fires_its_alert_at_alertmanager() {
    let project = Project::new(&[], &[]).await;
    let containers = project.up().await;
    let prometheus = project.address("prometheus", 9090).await;
    let alertmanager = project.address("alertmanager", 9093).await;
    let flow = Flow::between([
        project.register("alice", "quic").await,
        project.register("bob", "tcp").await,
    ]);
    for job in
        Service::ALL.map(|service| format!("qpc-{service}")).into_iter().chain(["node".into()])
    {
        let is_up = format!(r#"up{{job="{job}", stack="qpc"}} == 1"#);
        eventually(&is_up, async || {
            get(prometheus, "/-/ready").await.is_some_and(|(status, _)| status == 200)
                && has_data(prometheus, &is_up).await
        })
        .await;
    }
    project.sh("docker compose run --rm -e QPC_BACKUP_PASSPHRASE='a long passphrase' ops backup create --output /backups/ --verify").await;
    let mut shown = panels();
    shown.retain(|panel| panel.dashboard == "overview");
    let mut empty = Vec::new();
    let is_filled = async || {
        flow.goes_on().await;
        let now = empty_queries(prometheus, "qpc", &shown).await;
        if now != empty {
            println!("still empty: {now:#?}");
            empty = now;
        }
        empty.is_empty()
    };
    eventually("every panel of the overview", is_filled).await;
    flow.finish().await;
    assert!(
        query(prometheus, r#"ALERTS{alertname="QpcServiceDown", alertstate="firing"}"#)
            .await
            .is_empty()
    );

    containers.service("delivery").unwrap().stop().await.unwrap();
    let patience = Duration::from_secs(300);
    let alerts = eventually_within(patience, "the alert", async || {
        Some(down(alertmanager).await).filter(|all| !all.is_empty())
    })
    .await;
    let [alert] = &alerts[..] else { panic!("{alerts:#?}") };
    assert_eq!(
        [&alert["labels"]["job"], &alert["labels"]["severity"]],
        ["qpc-delivery", "critical"]
    );
    assert!(crate::repository(alert["annotations"]["runbook_url"].as_str().unwrap()).is_file());

    containers.service("delivery").unwrap().start().await.unwrap();
    eventually("the alert to end", async || down(alertmanager).await.is_empty()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs Docker"]
async fn one_send_is_one_trace_across_the_gateway_and_delivery() {
    let project =
        Project::new(&["COMPOSE_PROFILES=traces", "TRACES_ENDPOINT=http://traces:4318"], &[]).await;
    let containers = project.up().await;
    let (alice, _bob) =
        (project.register("alice", "quic").await, project.register("bob", "quic").await);
    alice.send("bob", "a traced secret").await;

    let collector = containers.service("traces").unwrap();
    let (log, spans) = eventually_some("the spans of the send", async || {
        let log = String::from_utf8(collector.stdout_to_vec().await.unwrap()).unwrap();
        let spans: Vec<Value> =
            log.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
        let has = |name: &&str| spans.iter().any(|span| span["name"] == *name);
        ["Append", "DeliveryService/Append"].iter().all(has).then_some((log, spans))
    })
    .await;
    let only = |name: &str| {
        let named: Vec<_> = spans.iter().filter(|span| span["name"] == name).collect();
        assert_eq!(named.len(), 1, "{named:#?}");
        named[0]
    };
    let (outer, inner) = (only("Append"), only("DeliveryService/Append"));
    assert!(outer["traceId"].is_string() && outer["spanId"].is_string(), "{outer:#}");
    assert_eq!([&inner["traceId"], &inner["parentSpanId"]], [&outer["traceId"], &outer["spanId"]]);
    assert!(!log.contains("alice") && !log.contains("traced secret"));
}

async fn down(alertmanager: SocketAddr) -> Vec<Value> {
    let (_, body) = get(alertmanager, "/api/v2/alerts").await.unwrap();
    let alerts: Vec<Value> = serde_json::from_str(&body).unwrap();
    alerts.into_iter().filter(|alert| alert["labels"]["alertname"] == "QpcServiceDown").collect()
}
