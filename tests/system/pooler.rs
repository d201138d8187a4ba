//! PgBouncer in transaction mode. `scripts/test-full pooler` runs every other test through it too.

use futures::future::join_all;
use qpc_tests::{Program, Service, Stack, eventually};

#[tokio::test]
async fn migrations_chats_and_pushes_work_through_pgbouncer() {
    let stack = Stack::builder().pooled().start().await;
    let (alice, bob) = tokio::join!(stack.register("alice"), stack.register("bob"));
    let mut listening = bob.spawn(&["--json", "recv", "--follow"]);
    let mut sender = alice.spawn(&["--json", "send", "bob", "--lines"]);
    let mut exchange = async |numbers: std::ops::Range<usize>| {
        for number in numbers {
            sender.write(format!("{number}\n")).await;
            let shown = listening.wait_for_json(number + 1).await;
            assert_eq!(shown[number]["text"], number.to_string());
        }
    };
    exchange(0..5).await;
    let fetches = async || stack.metric(r#"qpc_gateway_calls_total{method="Fetch"}"#).await;
    let fetched = fetches().await;
    exchange(5..25).await;
    assert!(fetches().await - fetched < 5.0, "they came by cursor, not by push");

    let roles = stack.pooler().roles().await;
    for role in ["qpc_auth", "qpc_delivery", "qpc_key_transparency"] {
        assert!(roles.contains(&role.to_owned()), "{role} is not among {roles:?}");
    }
    assert!(!stack.log().contains("a call failed"));
}

#[tokio::test]
async fn replicas_that_migrate_start_together_through_pgbouncer() {
    let stack = Stack::builder().split().pooled().start().await;
    let (direct, pooled) = (stack.sql().await.connect_options(), stack.database_address());
    let owner = stack
        .owner_url()
        .replace(&format!(":{}/", direct.get_port()), &format!(":{}/", pooled.port()));
    let start = |_| stack.replica(Service::Delivery).env("QPC_DATABASE_URL", &owner).start();
    join_all((0..4).map(start)).await;

    let wrong = stack.role_url(Service::Delivery).replacen('@', "wrong@", 1);
    let guessing = stack.replica(Service::Delivery).env("QPC_DELIVERY_DATABASE_URL", wrong);
    guessing.command().run().await.fails(2, "refused the role qpc_delivery");
}

#[tokio::test]
async fn a_migration_sees_the_schema_that_another_made_while_it_waited() {
    let stack = Stack::builder().split().pooled().start().await;
    let sql = stack.sql().await;
    let (direct, pooled) = (sql.connect_options().get_port(), stack.database_address().port());
    let owner = stack.owner_url().replace(&format!(":{direct}/"), &format!(":{pooled}/"));
    let migrate = || Program::server().arg("migrate").env("QPC_DATABASE_URL", &owner).run();
    migrate().await.ok();
    stack.run_sql("ALTER SCHEMA auth RENAME TO away").await;
    let early = stack.replica(Service::Auth).env("QPC_AUTH_DATABASE_URL", &owner);
    early.command().run().await.fails(1, "run `qpc-server migrate`");

    let mut other = sql.begin().await.unwrap();
    let lock =
        sqlx::query("SELECT pg_advisory_xact_lock($1)").bind(i64::from_be_bytes(*b"qpc_migr"));
    lock.execute(&mut *other).await.unwrap();
    let finish_first = async {
        let waits =
            "SELECT EXISTS (SELECT FROM pg_locks WHERE locktype = 'advisory' AND NOT granted)";
        eventually("it to wait", async || {
            sqlx::query_scalar(waits).fetch_one(&mut *other).await.unwrap()
        })
        .await;
        sqlx::query("ALTER SCHEMA away RENAME TO auth").execute(&mut *other).await.unwrap();
        other.commit().await.unwrap();
    };
    tokio::join!(migrate(), finish_first).0.ok();
}
