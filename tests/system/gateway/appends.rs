//! Appends of many clients, which share calls to delivery.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use axum::http::Request;
use futures::future::join_all;
use qpc_tests::{Port, RawAccount, Service, Stack, Transport, eventually};
use qpc_wire::{ErrorCode, pb};
use tonic::{
    Status,
    body::Body,
    transport::{Identity, Server, ServerTlsConfig, server::TcpIncoming},
};
use tower::ServiceExt;

use super::{CAPABILITY, create, say};

#[tokio::test]
async fn appends_that_share_a_call_get_their_own_answers_and_none_waits_for_anothers_log() {
    let stack = Stack::start().await;
    let alice = RawAccount::register(&stack, "alice").await;
    let wire = alice.connect(&stack).await;
    let (busy, free) = (create(&wire, &[&alice]).await, create(&wire, &[&alice]).await);
    let sql = stack.sql().await;
    let mut slow = sql.begin().await.unwrap();
    let lock = sqlx::query("SELECT FROM delivery.logs WHERE name = $1 FOR UPDATE");
    lock.bind(busy.as_slice()).execute(&mut *slow).await.unwrap();

    let append = async |number: u64| {
        let request = pb::AppendRequest {
            channel: free.into(),
            after_commit: 1 + number % 2,
            capability: CAPABILITY.into(),
            messages: vec![number.to_string().into()],
        };
        wire.call(request).await.map(|stored| stored.position).map_err(|error| error.code())
    };
    let others = async {
        let answers = join_all((0..60).map(append)).await;
        eventually("the busy log's appends to wait", async || {
            stack.metric("qpc_delivery_contended_total").await > 0.0
        })
        .await;
        slow.commit().await.unwrap();
        answers
    };
    let (mut waited, answers) = tokio::join!(join_all((0..20).map(|_| say(&wire, busy))), others);
    waited.sort();
    assert_eq!(waited, Vec::from_iter(2..22));

    let log = Some(qpc_wire::Log::Channel(free).into());
    let entries = wire.call(pb::FetchRequest { log, after: 1 }).await.unwrap().entries;
    assert_eq!(entries.len(), 30);
    for (number, answer) in answers.into_iter().enumerate() {
        let stored = entries.iter().find(|entry| entry.body == number.to_string());
        assert_eq!(answer, stored.map(|entry| entry.position).ok_or(ErrorCode::Stale));
    }
    let shared = r#"qpc_grpc_calls_total{method="DeliveryService/AppendMany"}"#;
    assert!(stack.metric(shared).await > 0.0);
}

#[tokio::test]
async fn a_database_connection_that_broke_while_the_writer_rested_fails_no_append() {
    let stack = Stack::start().await;
    let alice = RawAccount::register(&stack, "alice").await;
    let wire = alice.connect(&stack).await;
    let channel = create(&wire, &[&alice]).await;
    assert_eq!(say(&wire, channel).await, 2);
    let end = "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE usename = 'qpc_delivery'";
    stack.run_sql(end).await;
    // Past the time for which a connection is trusted untested.
    tokio::time::sleep(Duration::from_millis(500)).await;
    assert_eq!(say(&wire, channel).await, 3);
}

#[tokio::test]
async fn appends_go_one_by_one_to_a_replica_that_takes_no_shared_calls() {
    let stack = Stack::builder().split().start().await;
    let (port, refused) = (Port::free(), Arc::new(AtomicUsize::new(0)));
    let (delivery, counter) = (stack.grpc(Service::Delivery, Service::Gateway), refused.clone());
    let earlier = tower::service_fn(move |request: Request<Body>| {
        let (delivery, counter) = (delivery.clone(), counter.clone());
        async move {
            if request.uri().path().ends_with("/AppendMany") {
                counter.fetch_add(1, Ordering::Relaxed);
                return Ok(Status::permission_denied("no caller is listed").into_http());
            }
            delivery.oneshot(request).await
        }
    });
    let pem = |name| std::fs::read(stack.dir().join("internal").join(name)).unwrap();
    let identity = Identity::from_pem(pem("delivery.pem"), pem("delivery-key.pem"));
    let server = Server::builder().tls_config(ServerTlsConfig::new().identity(identity)).unwrap();
    let incoming = TcpIncoming::bind(port.address).unwrap();
    let serving = tokio::spawn(server.serve_with_incoming(earlier, incoming));
    let gateway = stack.replica(Service::Gateway).calling(Service::Delivery, &[port.address]);
    let gateway = gateway.start().await;

    let alice = RawAccount::register(&stack, "alice").await;
    let channel = create(&alice.connect(&stack).await, &[&alice]).await;
    let wire = stack.connect_to(gateway.address(), Transport::Quic).await;
    let mut positions = join_all((0..60).map(|_| say(&wire, channel))).await;
    positions.sort();
    assert_eq!(positions, Vec::from_iter(2..62));
    assert!(refused.load(Ordering::Relaxed) > 0);
    serving.abort();
}
