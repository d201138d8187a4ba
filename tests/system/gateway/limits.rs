//! Limits, slow clients, logins that run out, and shutdown.

use futures::{StreamExt, future::join_all, stream::FuturesUnordered};
use nix::sys::signal::Signal;
use qpc_tests::{RawAccount, Stack, Transport, Wire, eventually, eventually_some};
use qpc_wire::{ErrorCode, Log, Method, WireError, frame, pb};
use quinn::ConnectionError;
use tokio::net::{TcpStream, UdpSocket};

use super::{create, header, ping, refusal, say};

const BUFFERED: &str = "qpc_gateway_buffered_bytes";

/// Delivery answers it with `NoSuchChannel`, once it has all of it.
fn append(size: usize) -> pb::AppendRequest {
    pb::AppendRequest {
        channel: vec![1; 16].into(),
        after_commit: 1,
        capability: vec![2; 32].into(),
        messages: vec![vec![3; size].into()],
    }
}

async fn assert_reaches_delivery(wire: &Wire, size: usize) {
    assert_eq!(wire.call(append(size)).await.unwrap_err().code(), ErrorCode::NoSuchChannel);
}

async fn assert_limited(stack: &Stack, error: &WireError, limit: &str) {
    assert_eq!(error.code(), ErrorCode::RateLimited, "{error}");
    assert!(error.retry_after().is_some());
    assert!(stack.metric(&format!(r#"qpc_rate_limit_hit_total{{limit="{limit}"}}"#)).await >= 1.0);
}

async fn first_limited(mut call: impl AsyncFnMut() -> Option<WireError>) -> WireError {
    let limited = async || call().await.filter(|error| error.code() == ErrorCode::RateLimited);
    eventually_some("a rate limit", limited).await
}

async fn until_metric(stack: &Stack, selector: &str, holds: fn(f64) -> bool) {
    eventually(selector, async || holds(stack.metric(selector).await)).await;
}

#[tokio::test]
async fn a_client_past_a_connection_limit_is_told_so_and_gets_in_once_there_is_room() {
    for limit in ["max_connections", "max_connections_per_source"] {
        let stack = Stack::builder().config(&format!("[gateway]\n{limit} = 2")).start().await;
        let (first, second) =
            (stack.connect(Transport::Quic).await, stack.connect(Transport::Tcp).await);
        let alice = RawAccount::new("alice@localhost");
        first.call(alice.start_registration(&first).await.unwrap()).await.unwrap();
        tokio::join!(alice.authenticate(&first), alice.authenticate(&second));
        for transport in Transport::ALL {
            let refused = stack.connect(transport).await;
            assert_limited(&stack, &ping(&refused).await.unwrap_err(), limit).await;
            refused.closed().await;
        }
        assert_eq!(stack.metric(r#"qpc_gateway_connections{transport="quic"}"#).await, 1.0);
        drop(second);
        until_metric(&stack, r#"qpc_gateway_connections{transport="tcp"}"#, |open| open == 0.0)
            .await;
        ping(&stack.connect(Transport::Quic).await).await.unwrap();
        ping(&first).await.unwrap();
    }
}

#[tokio::test]
async fn connections_with_no_login_cannot_keep_a_gateway_full() {
    let stack = Stack::builder().env("QPC_GATEWAY_MAX_CONNECTIONS", "2").start().await;
    let squatters = [stack.connect(Transport::Quic).await, stack.connect(Transport::Tcp).await];
    let mut newcomers = Vec::new();
    for squatter in &squatters {
        ping(squatter).await.unwrap();
    }
    // The gateway may have counted either first, since its end of a QUIC handshake finishes last.
    for _ in &squatters {
        let gets_in = async || {
            let wire = stack.connect(Transport::Quic).await;
            ping(&wire).await.ok().map(|_| wire)
        };
        newcomers.push(eventually_some("a place", gets_in).await);
    }
    for squatter in &squatters {
        squatter.closed().await;
    }
}

#[tokio::test]
async fn a_flood_of_connections_is_limited() {
    let stack = Stack::builder().env("QPC_GATEWAY_CONNECTION_RATE", "1").start().await;
    for transport in Transport::ALL {
        let error = first_limited(async || ping(&stack.connect(transport).await).await.err()).await;
        assert_limited(&stack, &error, "connection_rate").await;
    }
}

#[tokio::test]
async fn a_flood_of_calls_is_limited_on_its_own_connection_and_only_for_a_while() {
    let stack = Stack::builder().env("QPC_GATEWAY_REQUEST_RATE", "1").start().await;
    for transport in Transport::ALL {
        let wire = stack.connect(transport).await;
        let error = first_limited(async || ping(&wire).await.err()).await;
        assert_limited(&stack, &error, "request_rate").await;
        ping(&stack.connect(transport).await).await.unwrap();
        eventually("the limit to lift", async || ping(&wire).await.is_ok()).await;
    }
}

#[tokio::test]
async fn a_flood_of_logins_is_limited_across_connections_and_other_calls_go_on() {
    let stack = Stack::builder().env("QPC_GATEWAY_LOGIN_RATE", "1").start().await;
    for transport in Transport::ALL {
        let login = async || {
            stack.connect(transport).await.call(pb::StartLoginRequest::default()).await.err()
        };
        assert_limited(&stack, &first_limited(login).await, "login_rate").await;
        ping(&stack.connect(transport).await).await.unwrap();
    }
}

#[tokio::test]
async fn a_slow_upload_that_fills_the_anonymous_share_holds_up_no_small_call_and_no_login() {
    let config =
        "[gateway]\nbuffer_size = '16MiB'\n[limits]\nmessage_size = '4MiB'\ncommit_size = '4MiB'";
    let stack = Stack::builder().config(config).start().await;
    let large = frame::request(1, &append(3 << 20));
    let (begun, rest) = large.split_at(large.len() - 1);
    let alice = RawAccount::register(&stack, "alice").await;
    for transport in Transport::ALL {
        let (mut slow, other) =
            (stack.connect_raw(transport).await, stack.connect(transport).await);
        slow.send(begun).await.unwrap();
        until_metric(&stack, BUFFERED, |bytes| bytes > 3e6).await;

        assert_limited(&stack, &other.call(append(3 << 20)).await.unwrap_err(), "buffer_size")
            .await;
        assert_reaches_delivery(&other, 60_000).await;
        assert_reaches_delivery(&alice.connect_by(&stack, transport).await, 3 << 20).await;

        slow.send(rest).await.unwrap();
        assert_eq!(refusal(&mut slow).await, ErrorCode::NoSuchChannel);
        assert_reaches_delivery(&other, 3 << 20).await;
        assert_eq!(stack.metric(BUFFERED).await, 0.0);
    }
}

#[tokio::test]
async fn headers_with_no_body_take_no_room() {
    let stack = Stack::start().await;
    let (wire, mut streams) = (stack.connect(Transport::Quic).await, Vec::new());
    for _ in 0..32 {
        let mut stream = wire.open_stream().await.unwrap();
        stream.send(&header(Method::Append, 4 << 20)).await.unwrap();
        streams.push(stream);
    }
    assert_reaches_delivery(&wire, 4 << 20).await;
    assert_eq!(stack.metric(BUFFERED).await, 0.0);
}

#[tokio::test]
async fn the_reads_of_an_account_take_turns_and_leave_the_database_to_others() {
    let stack = Stack::builder().env("QPC_INTERNAL_TIMEOUT", "60s").start().await;
    let (alice, bob) =
        (RawAccount::register(&stack, "alice").await, RawAccount::register(&stack, "bob").await);
    let mut devices = vec![alice.connect(&stack).await];
    let channel = create(&devices[0], &[&alice]).await;
    for _ in 1..10 {
        devices.push(alice.add_device(&stack).await.connect(&stack).await);
    }
    let reads = |each| {
        let wires = devices.iter().flat_map(move |wire| std::iter::repeat_n(wire, each));
        wires.map(move |wire| wire.call(pb::GetGroupInfoRequest { channel: channel.into() }))
    };
    assert!(join_all(reads(20)).await.iter().all(Result::is_ok));

    let mut blocker = stack.sql().await.begin().await.unwrap();
    sqlx::query("LOCK TABLE delivery.channels").execute(&mut *blocker).await.unwrap();
    let mut stuck: FuturesUnordered<_> = reads(2).collect();
    while stuck.len() > 4 {
        assert_limited(&stack, &stuck.next().await.unwrap().unwrap_err(), "account_calls").await;
    }
    let inbox = pb::FetchRequest { log: Some(Log::Inbox(bob.device).into()), after: 0 };
    bob.connect(&stack).await.call(inbox).await.unwrap();
    blocker.rollback().await.unwrap();
    assert!(stuck.all(async |read| read.is_ok()).await);
}

#[tokio::test]
async fn a_flood_of_refused_appends_is_limited_and_a_sender_at_the_same_address_goes_on() {
    let stack = Stack::start().await;
    let alice = RawAccount::register(&stack, "alice").await;
    let honest = alice.connect(&stack).await;
    let channel = create(&honest, &[&alice]).await;
    // No one connection is refused often enough to be limited alone.
    let flood = async || {
        let wire = stack.connect(Transport::Tcp).await;
        let refusals = join_all((0..50).map(|_| wire.call(append(1)))).await;
        refusals.into_iter().filter_map(Result::err).find(|error| error.retry_after().is_some())
    };
    assert_limited(&stack, &first_limited(flood).await, "refused_appends").await;
    join_all((0..300).map(|_| say(&honest, channel))).await;
}

#[tokio::test]
async fn clients_that_stall_or_never_read_do_not_hold_up_another() {
    let stack = Stack::start().await;
    let _no_handshake = TcpStream::connect(stack.address()).await.unwrap();
    let mut deaf = stack.connect_raw(Transport::Tcp).await;
    deaf.send(&header(Method::Hello, 0).repeat(5000)).await.unwrap();
    for transport in Transport::ALL {
        let mut stalled = stack.connect_raw(transport).await;
        stalled.send(&header(Method::Append, 5 << 20)).await.unwrap();
        assert_reaches_delivery(&stack.connect(transport).await, 5 << 20).await;
    }
}

#[tokio::test]
async fn a_stalled_request_and_an_idle_connection_are_ended() {
    let stack = Stack::builder().env("QPC_GATEWAY_IDLE_TIMEOUT", "3s").start().await;
    let idle = [stack.connect(Transport::Quic).await, stack.connect(Transport::Tcp).await];
    let mut stalled = stack.connect_raw(Transport::Tcp).await;
    stalled.send(&header(Method::Append, 1 << 20)).await.unwrap();
    assert_eq!(refusal(&mut stalled).await, ErrorCode::Unavailable);
    assert_eq!(stack.metric(BUFFERED).await, 0.0);
    for wire in idle {
        wire.closed().await;
    }
}

#[tokio::test]
async fn handshakes_that_never_finish_cost_their_source_nothing_and_bring_on_retries() {
    let stack = Stack::builder().env("QPC_GATEWAY_MAX_CONNECTIONS_PER_SOURCE", "1").start().await;
    // Passes packets on and never an answer back, which is how a forged address behaves.
    let one_way = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let (entrance, exit) = (one_way.local_addr().unwrap(), stack.address());
    tokio::spawn(async move {
        let mut packet = [0; 2048];
        while let Ok((length, sender)) = one_way.recv_from(&mut packet).await {
            if sender != exit {
                one_way.send_to(&packet[..length], exit).await.unwrap();
            }
        }
    });
    for _ in 0..100 {
        let trust = stack.trust();
        tokio::spawn(
            async move { Wire::connect(Transport::Quic, entrance, "localhost", &trust).await },
        );
    }
    until_metric(&stack, "qpc_gateway_quic_retry_total", |retries| retries > 0.0).await;
    ping(&stack.connect(Transport::Quic).await).await.unwrap();
}

#[tokio::test]
async fn a_listener_whose_token_expires_is_told_and_logs_in_again() {
    let stack = Stack::builder().env("QPC_AUTH_SESSION_LIFETIME", "3s").start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let mut listener = bob.spawn(&["recv", "--follow"]);
    let refused = r#"qpc_gateway_calls_total{status="NOT_AUTHENTICATED"}"#;
    until_metric(&stack, refused, |calls| calls > 0.0).await;
    alice.send("bob", "still there?").await;
    listener.wait_for("still there?").await;
}

#[tokio::test]
async fn stopping_finishes_calls_in_flight_and_closes_every_connection() {
    let mut stack = Stack::builder().env("QPC_SHUTDOWN_TIMEOUT", "60s").start().await;
    let (quic, tcp) = (stack.connect(Transport::Quic).await, stack.connect(Transport::Tcp).await);
    ping(&quic).await.and(ping(&tcp).await).unwrap();
    let request = frame::request(1, &append(100_000));
    let mut busy =
        [stack.connect_raw(Transport::Quic).await, stack.connect_raw(Transport::Tcp).await];
    for stream in &mut busy {
        stream.send(&request[..90_000]).await.unwrap();
    }
    until_metric(&stack, BUFFERED, |bytes| bytes > 200_000.0).await;

    stack.process().signal(Signal::SIGTERM);
    tokio::join!(quic.closed(), tcp.closed());
    let Some(ConnectionError::ApplicationClosed(close)) = quic.quic().unwrap().1.close_reason()
    else {
        panic!("the gateway did not close the connection");
    };
    assert_eq!(close.error_code.into_inner(), ErrorCode::Unavailable as u64);
    for stream in &mut busy {
        stream.send(&request[90_000..]).await.unwrap();
        assert_eq!(refusal(stream).await, ErrorCode::NoSuchChannel);
    }
    stack.process().wait().await.ok();
}
