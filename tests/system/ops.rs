//! What an operator does: `qpc-ops init`, `doctor` and `smoke`, and a roll-out.

mod doctor;
mod init;
mod smoke;
mod users;

use std::sync::Arc;

use qpc_tests::{Cluster, Flow, Program};
use quinn::crypto::rustls::QuicServerConfig;
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
};

#[tokio::test]
async fn a_rolling_restart_of_every_service_fails_no_send() {
    let mut cluster = Cluster::start().await;
    let users = [cluster.user("alice", 0), cluster.user("bob", 1).with("QPC_TRANSPORT", "tcp")];
    for user in &users {
        user.ok(&["register", &user.name]).await;
    }
    let flow = Flow::between(users);
    for service in Cluster::SERVICES {
        flow.goes_on().await;
        for number in 0..Cluster::REPLICAS {
            cluster.restart(service, number).await;
        }
    }
    flow.goes_on().await;
    flow.finish().await;
}

#[tokio::test]
async fn a_command_whose_handshake_a_stopping_gateway_cuts_short_dials_again() {
    let (stack, port) = (qpc_tests::Stack::start().await, qpc_tests::Port::free());
    let (balancer, gateway) = (TcpListener::bind(port.address).await.unwrap(), stack.address());
    tokio::spawn(async move {
        for _ in 0..2 {
            drop(balancer.accept().await.unwrap());
        }
        let (mut client, _) = balancer.accept().await.unwrap();
        copy_bidirectional(&mut client, &mut TcpStream::connect(gateway).await.unwrap()).await
    });
    stack
        .user("alice")
        .with("QPC_SERVER", port.address)
        .with("QPC_TRANSPORT", "tcp")
        .ok(&["health"])
        .await;
}

#[tokio::test]
async fn a_command_whose_quic_handshake_a_stopping_gateway_refuses_dials_again() {
    let stack = qpc_tests::Stack::start().await;
    let files = ["gateway.pem", "gateway-key.pem"].map(|name| stack.dir().join("tls").join(name));
    let identity = qpc_tls::ReloadingIdentity::read(&files[0], &files[1]).unwrap();
    let tls =
        qpc_tls::server_builder().with_no_client_auth().with_cert_resolver(Arc::new(identity));
    let config =
        quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).unwrap()));
    let stopping = quinn::Endpoint::server(config, "127.0.0.1:0".parse().unwrap()).unwrap();
    let balancer = qpc_tests::Relay::to(stopping.local_addr().unwrap()).await;
    let alice = stack.user("alice").with("QPC_SERVER", balancer.address);
    let alice = alice.with("QPC_TRANSPORT", "quic");

    // One handshake may come in several packets, so only another id shows a second one.
    let refuse_the_first = async {
        let mut first = None;
        while let Some(incoming) = stopping.accept().await {
            let id = incoming.orig_dst_cid();
            if *first.get_or_insert(id) != id {
                incoming.ignore();
                return balancer.switch_to(stack.address());
            }
            incoming.refuse();
        }
    };
    tokio::join!(alice.ok(&["health"]), refuse_the_first);
}

#[tokio::test]
async fn each_program_writes_a_manual_page_for_itself_and_for_its_commands() {
    let folder = tempfile::tempdir().unwrap();
    for (program, page, option) in [
        (Program::client(), "qpc-send.1", "lines"),
        (Program::server(), "qpc-server-all.1", "QPC_TLS_CERT"),
        (Program::ops(), "qpc-ops-cache-key-create.1", "project"),
    ] {
        program.arg("manual").arg(folder.path().join("new")).run().await.ok();
        assert!(
            std::fs::read_to_string(folder.path().join("new").join(page)).unwrap().contains(option)
        );
    }
}

#[tokio::test]
async fn a_target_that_is_unclear_or_unsafe_is_refused() {
    for (arguments, cause) in [
        (&["doctor", "--namespace", "chat"][..], "give --release too"),
        (&["smoke", "--release", "a,b=c"], "small letters"),
        (&["--release", "chat", "smoke", "--data-dir", "x"], "one of"),
        (&["--config", "x.toml", "init", "--secrets-dir", "x", "--database", "db:5432"], "one of"),
        (&["init", "--release", "chat", "--domain", "a.example"], "chart's values"),
    ] {
        Program::ops().args(arguments).env("KUBECONFIG", "none").run().await.fails(2, cause);
    }
}

#[tokio::test]
async fn no_error_shows_the_credentials_of_a_kubeconfig() {
    let (folder, nobody) = (tempfile::tempdir().unwrap(), qpc_tests::Port::free());
    let file = folder.path().join("config");
    let plugin = |script: &str| {
        format!(
            "exec: {{apiVersion: client.authentication.k8s.io/v1, command: sh, args: [-c, '{script}']}}"
        )
    };
    for (user, code, cause) in [
        ("token: [hush-hush".to_owned(), 2, "not valid YAML"),
        (plugin("echo hush-hush"), 3, "no credentials"),
        (plugin("echo hush-hush; exit 1"), 3, "no credentials"),
        ("token: hush-hush".to_owned(), 4, "kubectl reaches"),
    ] {
        let config = format!(
            "current-context: c\ncontexts: [{{name: c, context: {{cluster: c, user: u}}}}]\n\
             clusters: [{{name: c, cluster: {{server: 'https://{}', insecure-skip-tls-verify: true}}}}]\n\
             users:\n- name: u\n  user:\n    {user}\n",
            nobody.address
        );
        std::fs::write(&file, config).unwrap();
        let output = Program::ops()
            .args(["smoke", "--release", "chat"])
            .env("KUBECONFIG", &file)
            .run()
            .await;
        assert!(!output.fails(code, cause).stderr.contains("hush"), "{user}");
    }
}
