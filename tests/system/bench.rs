//! `qpc-bench`, against a stack on the default settings. No figure of speed is judged here.

use qpc_tests::{Program, Service, Stack};
use serde_json::Value;

fn bench(stack: &Stack, arguments: &str) -> Program {
    Program::bench().envs(stack.env()).arg("--json").args(arguments.split(' '))
}

fn assert_whole(report: &Value, figure: &str) {
    assert!(report[figure].as_f64() > Some(0.0), "{report}");
    assert!(["lost", "doubled", "damaged"].iter().all(|fault| report[fault] == 0), "{report}");
}

#[tokio::test]
async fn every_workload_delivers_all_of_its_messages_and_leaves_no_account() {
    let stack = Stack::start().await;
    let watch = format!("--watch server={}", stack.env()["QPC_METRICS_URL"]);
    for (load, figure) in [
        ("pairs --pairs 3 --seconds 2", "messages_per_second"),
        ("pairs --pairs 2 --seconds 1 --rate 50 --transport tcp", "p99_ms"),
        ("pairs --pairs 2 --seconds 0.5 --rate 1000000 --transport quic", "unsent"),
        ("fan-out --devices 5 --senders 2 --seconds 1 --rate 20", "p50_ms"),
        ("idle --connections 3 --seconds 0.1", "memory_mb"),
        ("storm --connections 4", "all_back_seconds"),
        ("logins --accounts 1 --seconds 1 --rate 3", "p50_ms"),
        ("catch-up --readers 1 --messages 600", "messages_per_second"),
    ] {
        assert_whole(&bench(&stack, &format!("{load} {watch}")).run().await.ok().object(), figure);
    }
    let users = stack.ops(&["--json", "user", "list"]).await.ok().json();
    assert!(users.iter().all(|user| user["state"] == "deleted"), "{users:?}");
}

#[tokio::test]
async fn a_server_that_loses_what_it_acknowledged_fails_the_run() {
    let stack = Stack::start().await;
    stack
        .run_sql(
            "CREATE FUNCTION spoil() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.body = ''spoilt''; RETURN NEW; END';
             CREATE TRIGGER spoil BEFORE INSERT ON delivery.entries FOR EACH ROW WHEN (NEW.position = 7) EXECUTE FUNCTION spoil()",
        )
        .await;
    let run = bench(&stack, "catch-up --readers 1 --messages 10").run().await;
    let report = run.fails(1, "1 did not arrive").object();
    assert_eq!((&report["lost"], &report["damaged"]), (&1.into(), &1.into()));
}

#[tokio::test]
async fn mistakes_get_their_exit_codes_and_a_storm_waits_for_the_gateway() {
    let stack = Stack::builder().split().start().await;
    bench(&stack, "pairs --pairs 0").run().await.fails(2, "--pairs");
    bench(&stack, "pairs --seconds NaN").run().await.fails(2, "seconds from 0.1");
    bench(&stack, "pairs --watch gone=4194305").run().await.fails(2, "no process");
    bench(&stack, "pairs").env_remove("QPC_SERVER").run().await.fails(2, "QPC_SERVER");
    bench(&stack, "pairs --auth-token wrong").run().await.fails(3, "--auth-token");
    bench(&stack, "pairs --server-name other.example").run().await.fails(5, "--server-name");
    let closed = qpc_tests::Port::free();
    let nowhere = format!("pairs --transport tcp --server {}", closed.address);
    bench(&stack, &nowhere).run().await.fails(4, "cannot reach");

    let mut storm = bench(&stack, "storm --connections 4 --await-restart --transport tcp").spawn();
    storm.wait_for("waiting for the gateway").await;
    stack.kill_service(Service::Gateway).await;
    assert_whole(&storm.wait().await.ok().object(), "all_back_seconds");
}
