//! How `qpc` gets through to its server, and whom it believes to be that server.

use qpc_tests::{Program, Relay, Service, Stack, User, eventually};

#[tokio::test]
async fn a_pinned_certificate_from_a_plain_openssl_req_connects() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["server", "other"] {
        let request = format!(
            "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout {name}.key -out {name}.pem"
        );
        Program::new("openssl").args(request.split(' ')).current_dir(&folder).run().await.ok();
    }
    let file = |name: &str| folder.path().join(name);
    let stack = Stack::builder()
        .env("QPC_TLS_CERT", file("server.pem"))
        .env("QPC_TLS_KEY", file("server.key"))
        .start()
        .await;
    let pem = std::fs::read_to_string(file("server.pem")).unwrap();
    std::fs::write(
        file("mailed.pem"),
        format!("\u{feff}Here is our certificate:\n\n{pem}").replace('\n', "\r\n"),
    )
    .unwrap();
    for transport in ["quic", "tcp"] {
        let pinning = |name: &str| {
            stack
                .user("alice")
                .with("QPC_TRANSPORT", transport)
                .with("QPC_CA_CERT", file(name).display())
        };
        pinning("mailed.pem").ok(&["health"]).await;
        pinning("other.pem").run(&["health"]).await.fails(5, "not trusted");
    }
}

#[tokio::test]
async fn a_certificate_that_does_not_check_out_stops_the_client_unless_it_is_told_otherwise() {
    let stack = Stack::start().await;
    for transport in ["auto", "tcp"] {
        let user = stack.user("alice").with("QPC_TRANSPORT", transport);
        user.run(&["health", "--server-name", "other.example"])
            .await
            .fails(5, "not valid for name");
        user.run(&["health", "--ca-cert", "missing.pem"]).await.fails(2, "missing.pem");
        user.without("QPC_CA_CERT").run(&["register", "alice"]).await.fails(5, "--ca-cert");
    }
    let careless = stack.user("alice").without("QPC_CA_CERT");
    for command in [&["register", "alice"][..], &["whoami"]] {
        let output =
            careless.command(command).arg("--danger-accept-invalid-certs").run().await.ok();
        assert!(output.stderr.starts_with("warning: the server's certificate is not checked"));
    }
    careless.run(&["recv"]).await.fails(5, "not trusted");
}

#[tokio::test]
async fn a_network_that_drops_udp_in_silence_is_crossed_on_tcp() {
    let stack = Stack::start().await;
    let relay = Relay::to(stack.address()).await;
    let alice = stack.user("alice").with("QPC_SERVER", relay.address);
    alice.ok(&["register", "alice"]).await;
    let bob = stack.register("bob").await;
    let mut listening = alice.spawn(&["--json", "recv", "--follow"]);
    bob.send("alice", "before").await;
    listening.wait_for_json(1).await;

    relay.drop_udp();
    assert_eq!(alice.json(&["ping"]).await[0]["transport"], "tcp");
    bob.send("alice", "after").await;
    let (_, forced) =
        tokio::join!(listening.wait_for_json(2), alice.run(&["ping", "--transport", "quic"]));
    forced.fails(4, "no answer");
}

#[tokio::test]
async fn a_client_whose_packets_reach_another_gateway_is_reset_and_reconnects() {
    let stack = Stack::builder().split().start().await;
    let other = stack.replica(Service::Gateway).start().await;
    let relay = Relay::to(stack.address()).await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    let behind_a_balancer = bob.with("QPC_SERVER", relay.address).with("QPC_TRANSPORT", "quic");
    let mut listening = behind_a_balancer.spawn(&["--json", "recv", "--follow"]);
    alice.send("bob", "before").await;
    listening.wait_for_json(1).await;

    relay.switch_to(other.address());
    alice.send("bob", "after").await;
    assert_eq!(User::texts(&listening.wait_for_json(2).await), ["before", "after"]);
    // A reset comes at the first packet; without it the cause would be a timeout.
    listening.wait_for("reset by peer").await;
}

#[tokio::test]
async fn pushes_cross_replicas_and_outlive_them() {
    let stack = Stack::builder().split().start().await;
    let mut second = stack.replica(Service::Delivery).start().await;
    let both = [stack.service_address(Service::Delivery), second.address()];
    let readers_gateway =
        stack.replica(Service::Gateway).calling(Service::Delivery, &both).start().await;
    let senders_gateway =
        stack.replica(Service::Gateway).calling(Service::Delivery, &both).start().await;
    let alice = stack.register("alice").await.with("QPC_SERVER", senders_gateway.address());
    let bob = stack.register("bob").await.with("QPC_SERVER", readers_gateway.address());
    let mut listening = bob.spawn(&["--json", "recv", "--follow"]);
    let mut sender = alice.spawn(&["--json", "send", "bob", "--lines"]);
    let mut count = 0;
    let mut exchange = async |messages: usize| {
        for _ in 0..messages {
            count += 1;
            sender.write(format!("{count}\n")).await;
            assert_eq!(listening.wait_for_json(count).await[count - 1]["text"], count.to_string());
        }
    };
    exchange(5).await;
    let fetches =
        async || readers_gateway.metric(r#"qpc_gateway_calls_total{method="Fetch"}"#).await;
    let (fetched, stored) = (fetches().await, second.metric("qpc_enqueue_total").await);
    exchange(20).await;
    let by_second = second.metric("qpc_enqueue_total").await - stored;
    assert!(0.0 < by_second && by_second < 20.0, "one replica stored them all");
    assert!(fetches().await - fetched < 5.0, "they came by cursor, not by push");

    second.process.kill().await;
    exchange(5).await;
    second.restart().await;
    eventually("the gateway to follow both again", async || {
        readers_gateway.metric("qpc_gateway_follow_streams").await == 2.0
    })
    .await;
    exchange(5).await;
}
