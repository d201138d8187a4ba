//! A real Prometheus scrapes a real stack under load.

use std::{
    collections::BTreeSet,
    fs,
    net::SocketAddr,
    time::{Duration, Instant},
};

use qpc_tests::{Curl, Service, Stack, User, Witness, eventually};
use sqlx::AssertSqlSafe;

use crate::{
    assert_none,
    markdown::pages,
    prometheus::{Prometheus, Target},
    promql::selectors,
    query::{api, empty_queries, has_data, panels, query},
    repository::{exported_metrics, metric_of},
    rules::{compose_files, rules_in},
};

/// The stack with a process for each service, and its peer, which has one for all.
const SPLIT: &str = "split";
const WHOLE: &str = "whole";
/// It only bounds a test that is failing.
const PATIENCE: Duration = Duration::from_secs(90);

#[tokio::test]
async fn every_panel_rule_and_runbook_query_finds_its_series() {
    let mut witness = Witness::new("witness.example").await;
    let (stack, peer) = tokio::join!(
        (Stack::builder().split().domain("a.example"))
            .env("QPC_KEY_TRANSPARENCY_WITNESSES", witness.entry())
            .start(),
        Stack::builder().domain("b.example").start(),
    );
    let target = |name, stack: &Stack, job, service| Target {
        stack: name,
        job: format!("qpc-{job}"),
        address: stack.metrics_address(service),
    };
    let mut targets = Vec::from(Service::ALL.map(|it| target(SPLIT, &stack, it.name(), it)));
    targets.push(target(WHOLE, &peer, "all", Service::Gateway));
    let running = Prometheus::start(targets).await;
    let prometheus = running.address;
    witness.follow(&stack.directory_get("key").await, stack.directory_address()).await;
    let mut load = Load::new(&stack, &peer).await;

    // A rate needs a series to rise between two scrapes, and some begin with the first round.
    let started = Instant::now();
    loop {
        load.round(&stack).await;
        let mut missing = empty_queries(prometheus, SPLIT, &panels()).await;
        missing.extend(missing_series(prometheus).await);
        if missing.is_empty() || started.elapsed() > PATIENCE {
            break assert_none(missing);
        }
    }
    assert_rules_are_healthy(prometheus).await;
    assert_sources_declare_every_metric(prometheus).await;
    run_the_pages_sql(&stack).await;

    // An alert is in ALERTS from its first moment, so nothing here waits out a `for`.
    let outages = async || {
        let names = "QpcServiceDown|QpcReplicaDown|QpcNotScraped|QpcDatabaseDown|QpcCacheStoreDown";
        let alerts = query(prometheus, &format!("ALERTS{{alertname=~{names:?}}}")).await;
        Vec::from_iter(alerts.iter().map(|alert| {
            ["alertname", "stack", "job"]
                .map(|it| alert.labels.get(it).cloned().unwrap_or_default())
        }))
    };
    eventually("no outage to be reported", async || outages().await.is_empty()).await;
    stack.stop_service(Service::Delivery).await;
    let expected = [["QpcServiceDown", SPLIT, "qpc-delivery"]];
    eventually("the one outage to be reported", async || outages().await == expected).await;
}

struct Load {
    alice: User,
    bob: User,
    builder: Curl,
    rounds: usize,
}

impl Load {
    async fn new(stack: &Stack, peer: &Stack) -> Self {
        Stack::federate(&[stack, peer]).await;
        let (alice, bob, _, builder) = tokio::join!(
            stack.register("alice"),
            stack.register("bob"),
            peer.register("carol"),
            stack.build_machine(&["ci"]),
        );
        fs::write(stack.path("plans"), "plans").unwrap();
        let (folder, recipient) = (
            stack.path("backups"),
            "age1fwhs6fwjxfzm9yk064ecdrnxus53n0p7mlk340pjxuffdppxl5rsv9rzvd",
        );
        stack
            .ops(&["backup", "run", "--output", folder.to_str().unwrap(), "--recipient", recipient])
            .await
            .ok();
        Self { alice, bob, builder, rounds: 0 }
    }

    /// Something of all that a server is used for.
    async fn round(&mut self, stack: &Stack) {
        self.rounds += 1;
        let (file, copy) = (stack.path("plans"), stack.path("copy"));
        let chat = async {
            let sent = self.alice.json(&["send", "bob", "--file", file.to_str().unwrap()]).await;
            self.bob.recv().await;
            let id = sent[0]["id"].as_str().unwrap();
            self.bob.ok(&["download", id, "--output", copy.to_str().unwrap()]).await;
        };
        let rest = async {
            let newcomer = stack.register(&format!("user{}", self.rounds)).await;
            newcomer.with("QPC_TRANSPORT", "tcp").send("carol@b.example", "hello").await;
            stack.user("guesser").run(&["login", "alice"]).await.fails(3, "password is wrong");
            self.builder.upload("app", b"app").await.is(201);
            self.builder.download("app").await.holds(b"app");
        };
        tokio::join!(chat, rest);
    }
}

/// A line for each metric or label value that a rule or a page's query names, and no series has.
async fn missing_series(prometheus: SocketAddr) -> Vec<String> {
    let mut expressions = Vec::from_iter(rules_in(&compose_files()).into_iter().map(|it| it.expr));
    for page in pages() {
        for expression in page.blocks_in("promql").into_iter().flat_map(str::lines) {
            query(prometheus, expression).await;
            expressions.push(expression.to_owned());
        }
    }
    let named = expressions.iter().flat_map(|it| selectors(it)).flat_map(|it| it.alternatives());
    let mut missing = Vec::new();
    for selector in BTreeSet::from_iter(named) {
        if !has_data(prometheus, &selector).await {
            missing.push(format!("there is no series {selector}"));
        }
    }
    missing
}

async fn assert_rules_are_healthy(prometheus: SocketAddr) {
    let loaded = api(prometheus, "rules").await.unwrap();
    let groups = loaded["groups"].as_array().unwrap();
    let rules = Vec::from_iter(groups.iter().flat_map(|group| group["rules"].as_array().unwrap()));
    assert_eq!(rules.len(), rules_in(&compose_files()).len());
    let failing = rules.iter().filter(|rule| rule["health"] != "ok");
    assert_none(failing.map(|rule| format!("{} fails: {}", rule["name"], rule["lastError"])));
}

/// The checks of the docs know the metrics from the sources, so these must not hide one.
async fn assert_sources_declare_every_metric(prometheus: SocketAddr) {
    let (scraped, declared) = (api(prometheus, "label/__name__/values").await, exported_metrics());
    let scraped: Vec<String> = serde_json::from_value(scraped.unwrap()).unwrap();
    let hidden =
        scraped.iter().filter(|it| it.starts_with("qpc_") && !declared.contains(metric_of(it)));
    assert_none(hidden.map(|name| format!("{name} is exported, and not found in the sources")));
}

async fn run_the_pages_sql(stack: &Stack) {
    let pool = stack.sql().await;
    for page in pages().iter().filter(|page| page.file.starts_with("ops/runbooks")) {
        for sql in page.blocks_in("sql") {
            let mut undone = pool.begin().await.unwrap();
            let outcome = sqlx::raw_sql(AssertSqlSafe(sql)).execute(&mut *undone).await;
            outcome.unwrap_or_else(|error| panic!("{page}: {error}"));
        }
    }
}
