//! A client's link to a real gateway: silence, resumption and rotation, on both transports.

use std::{
    fs,
    net::SocketAddr,
    path::Path,
    time::{Duration, Instant},
};

use qpc_sdk::{
    Client, Error, Event, Home, LinkState, LinkTiming, Listener, Password, Server, Transport, Trust,
};
use qpc_tests::{Relay, Service, Stack, eventually, patiently};

const TRANSPORTS: [Transport; 2] = [Transport::Quic, Transport::Tcp];

fn server(stack: &Stack, address: SocketAddr, transport: Transport) -> Server {
    Server::new(&address.to_string()).unwrap().with_trust(stack.trust()).with_transport(transport)
}

async fn register(stack: &Stack, server: Server, name: &str) -> Client {
    let (home, password) = (Home::at(stack.path(name)).unwrap(), Password::new("secret").unwrap());
    Client::register(home, server, name, &password, "devtoken").await.unwrap()
}

async fn listening(client: &Client) -> Listener {
    let listener = client.listen();
    patiently("the client to catch up", listener.connected()).await.unwrap();
    listener
}

async fn reaches(listener: &Listener, wanted: LinkState) {
    let mut state = listener.link_state();
    while state != wanted {
        state = patiently(&format!("{wanted:?}"), listener.link_changed_from(state)).await;
    }
}

async fn read(listener: &mut Listener) -> Vec<String> {
    let unread = patiently("a message", listener.next()).await.unwrap();
    let text = |event: &Event| match event {
        Event::Message(message) => message.text.clone(),
        other => panic!("{other:?}"),
    };
    let texts: Vec<_> = unread.events().iter().map(text).collect();
    unread.mark_read(texts.len()).await.unwrap();
    texts
}

/// Writes a new certificate and its key, and gives the trust that takes that one alone.
fn new_certificate(folder: &Path) -> Trust {
    let pem = qpc_tls::self_signed(&["127.0.0.1"]).unwrap();
    fs::write(folder.join("key"), &*pem.key).unwrap();
    fs::write(folder.join("cert"), &pem.certificate).unwrap();
    Trust::Certificates(qpc_tls::parse_certificates(pem.certificate.as_bytes()).unwrap())
}

/// The clients know only the gateway's first certificate. Once it serves another, no handshake can
/// succeed but one that resumes.
#[tokio::test]
async fn a_reconnection_resumes_and_a_rotation_checks_the_certificate_again() {
    let folder = tempfile::tempdir().unwrap();
    let (folder, first) = (folder.path(), new_certificate(folder.path()));
    let builder = Stack::builder().env("QPC_TLS_CERT", folder.join("cert"));
    let stack = builder.env("QPC_TLS_KEY", folder.join("key")).start().await;
    let relay = Relay::to(stack.address()).await;
    let pinned = |transport| server(&stack, relay.address, transport).with_trust(first.clone());
    let mut clients = Vec::new();
    for transport in TRANSPORTS {
        let client = register(&stack, pinned(transport), &format!("{transport:?}")).await;
        clients.push((transport, listening(&client).await, client));
    }
    let rotating = pinned(Transport::Quic).with_timing(rotating_often()).unwrap();
    let mut rotating = listening(&register(&stack, rotating, "rotating").await).await;

    let second = new_certificate(folder);
    let up_to_date = pinned(Transport::Quic).with_trust(second);
    eventually("the new certificate", async || up_to_date.ping().await.is_ok()).await;
    for (transport, listener, _) in &clients {
        assert!(matches!(pinned(*transport).ping().await, Err(Error::Certificate(_))));
        assert!(listener.link_state().is_up());
    }
    let ended = patiently("a rotation", rotating.next()).await;
    assert!(matches!(ended, Err(Error::Certificate(_))));
    assert_eq!(rotating.link_state(), LinkState::Failed);

    // The path dies: in silence for QUIC, and with a reset for TCP.
    let nowhere = Relay::to(stack.address()).await;
    nowhere.drop_udp();
    relay.switch_to(nowhere.address);
    patiently("the loss", clients[0].1.changed_from(true)).await.unwrap();
    relay.switch_to(stack.address());
    relay.cut_tcp();
    for (transport, mut listener, client) in clients {
        let other = if transport == Transport::Quic { "tcp" } else { "quic" };
        client.check_key(other).await.unwrap();
        patiently("the return", listener.changed_from(false)).await;
        assert!(futures::poll!(Box::pin(listener.next())).is_pending());
        drop(listener);

        // More often than the gateway gives tickets at once.
        let mut times = Vec::new();
        for _ in 0..21 {
            client.close().await;
            let started = Instant::now();
            let listener = client.listen();
            reaches(&listener, LinkState::Established).await;
            times.push(started.elapsed());
            listener.connected().await.unwrap();
        }
        times.sort();
        println!("{transport:?} resumes in {:?} at the median, {:?} at most", times[10], times[20]);
    }
}

#[tokio::test]
async fn a_gateway_that_stalls_degrades_the_link_and_what_is_sent_meanwhile_arrives() {
    let stack = Stack::builder().split().start().await;
    let timing = LinkTiming { degraded: Duration::from_secs(3600), ..Server::DEFAULT_TIMING };
    let mut clients = Vec::new();
    for (transport, name) in TRANSPORTS.into_iter().zip(["alice", "bob"]) {
        let server = server(&stack, stack.address(), transport).with_timing(timing).unwrap();
        clients.push(register(&stack, server, name).await);
    }
    let [alice, bob] = &clients[..] else { unreachable!() };
    let mut listeners = [listening(alice).await, listening(bob).await];
    alice.send("bob", "before").await.unwrap();
    assert_eq!(read(&mut listeners[1]).await, ["before"]);

    stack.pause_service(Service::Gateway).await;
    tokio::join!(
        reaches(&listeners[0], LinkState::Degraded),
        reaches(&listeners[1], LinkState::Degraded)
    );
    let resume = async { stack.resume_all() };
    let (hers, his, ()) = tokio::join!(biased; alice.send("bob", "from Alice"), bob.send("alice", "from Bob"), resume);
    hers.and(his).unwrap();
    assert_eq!(read(&mut listeners[0]).await, ["from Bob"]);
    assert_eq!(read(&mut listeners[1]).await, ["from Alice"]);
}

#[tokio::test]
async fn a_path_that_dies_behind_a_live_tcp_proxy_is_given_up() {
    let stack = Stack::start().await;
    let relay = Relay::to(stack.address()).await;
    let alice = stack.register("alice").await;
    let bob = register(&stack, server(&stack, relay.address, Transport::Tcp), "bob").await;
    let mut listener = listening(&bob).await;

    relay.drop_tcp_answers();
    reaches(&listener, LinkState::Degraded).await;
    patiently("the loss", listener.changed_from(true)).await.unwrap();
    alice.send("bob", "meanwhile").await;
    relay.cut_tcp();
    assert_eq!(read(&mut listener).await, ["meanwhile"]);
}

/// A rotation comes every few seconds, and has as long again to succeed.
fn rotating_often() -> LinkTiming {
    let (key_life, rotation_window) = (Duration::from_secs(7), Duration::from_millis(6900));
    LinkTiming { key_life, rotation_window, ..Server::DEFAULT_TIMING }
}

#[tokio::test]
async fn keys_rotate_under_traffic_with_nothing_lost_repeated_or_reported() {
    let stack = Stack::start().await;
    let handshakes = async |transport: &str| {
        let selector = format!(r#"qpc_gateway_handshake_seconds_count{{transport="{transport}"}}"#);
        stack.metric(&selector).await
    };
    let mut clients = Vec::new();
    for (transport, name) in TRANSPORTS.into_iter().zip(["alice", "bob"]) {
        let server = server(&stack, stack.address(), transport);
        clients.push(register(&stack, server.with_timing(rotating_often()).unwrap(), name).await);
    }
    let [alice, bob] = &clients[..] else { unreachable!() };
    let (mut hers, mut his) = (listening(alice).await, listening(bob).await);
    let watchers = [alice.listen(), bob.listen()];
    let (on_quic, on_tcp) = (handshakes("quic").await, handshakes("tcp").await);

    alice.send("bob", "this opens the channel").await.unwrap();
    read(&mut his).await;
    let mut sent = stack.metric("qpc_enqueue_total").await;
    let chat = eventually("three rotations on each transport", async || {
        let text = sent.to_string();
        alice.send("bob", &text).await.unwrap();
        assert_eq!(read(&mut his).await, [&*text]);
        bob.send("alice", &text).await.unwrap();
        assert_eq!(read(&mut hers).await, [text]);
        sent += 2.0;
        handshakes("quic").await >= on_quic + 3.0 && handshakes("tcp").await >= on_tcp + 3.0
    });
    tokio::select! {
        () = chat => {}
        cause = watchers[0].changed_from(true) => panic!("{cause:?}"),
        cause = watchers[1].changed_from(true) => panic!("{cause:?}"),
    }
    assert_eq!(stack.metric("qpc_enqueue_total").await, sent);
    eventually("the old connections to close", async || {
        stack.metric("qpc_gateway_connections").await == 2.0
    })
    .await;
}
