//! What `dev` does when it, or a part of it, is killed.

use std::fs;

use nix::sys::signal::Signal;
use qpc_tests::{Program, Running, Service, Stack, Transport, eventually, is_running, signal};
use qpc_wire::pb;

async fn assert_healthy(stack: &Stack) {
    let wire = stack.connect(Transport::Tcp).await;
    eventually("health", async || wire.call(pb::HealthRequest {}).await.is_ok()).await;
}

#[tokio::test]
async fn whatever_dies_in_a_split_stack_is_started_again() {
    let stack = Stack::builder().split().start().await;
    for service in Service::ALL {
        let pid = stack.pid(service).await;
        stack.kill_service(service).await;
        stack.wait_until_ready().await;
        assert_ne!(stack.pid(service).await, pid);
    }
    let pid = stack.postgres_pid().await;
    stack.kill_postgres().await;
    stack.wait_until_ready().await;
    assert_ne!(stack.postgres_pid().await, pid);
    assert_healthy(&stack).await;
}

#[tokio::test]
async fn after_sigkill_the_next_start_recovers_and_spares_strangers() {
    let mut stack = Stack::builder().split().start().await;
    let env = stack.env().clone();
    sqlx::raw_sql("CREATE TABLE kept AS SELECT 7 AS n").execute(&stack.sql().await).await.unwrap();

    let children = stack.children();
    assert_eq!(children.len(), Service::ALL.len() + 1);
    // A paused connection keeps PostgreSQL from following `dev` at once, so an orphan holds the data.
    let pool = stack.sql().await;
    let backend: i32 =
        sqlx::query_scalar("SELECT pg_backend_pid()").fetch_one(&pool).await.unwrap();
    signal(backend.cast_unsigned(), Signal::SIGSTOP);
    stack.process().kill().await;
    stack.restart().await;
    assert!(!children.into_iter().any(is_running));
    assert_healthy(&stack).await;

    stack.kill().await;
    let mut stranger = Program::new("cat").spawn();
    for file in ["run/postgres.pid", "run/gateway.pid", "postgres/data/postmaster.pid"] {
        fs::write(stack.dir().join(file), format!("{}\n", stranger.pid())).unwrap();
    }
    stack.restart().await;
    assert!(!stranger.has_ended());
    assert_eq!(stack.env(), &env);
    let kept = sqlx::query_scalar::<_, i32>("SELECT n FROM kept");
    assert_eq!(kept.fetch_one(&stack.sql().await).await.unwrap(), 7);
    assert_healthy(&stack).await;
}

#[tokio::test]
async fn a_first_start_that_is_cut_short_does_not_wedge_the_folder() {
    let mut stack = Stack::builder().prepare();
    for (how, code) in [(Signal::SIGTERM, 0), (Signal::SIGKILL, 137)] {
        let mut dev = stack.command().spawn();
        let has_begun = async |_: &Running| {
            let mut entries = fs::read_dir(stack.dir().join("postgres")).ok()?.flatten();
            entries.any(|entry| entry.path().join("PG_VERSION").exists()).then_some(())
        };
        dev.wait_until("initdb's first files", has_begun).await;
        let children = stack.children();
        dev.signal(how);
        let output = dev.wait().await;
        assert_eq!(output.code, code, "{}", output.stderr);
        if how == Signal::SIGTERM {
            assert!(!children.into_iter().any(is_running));
        }
    }
    stack.restart().await;
    assert_healthy(&stack).await;
}
