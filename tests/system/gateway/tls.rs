//! Key exchange, certificates, and QUIC packets that reach the wrong gateway.

use std::{fs, path::Path, process::Command, sync::Arc};

use qpc_tests::{Service, Stack, Transport, eventually, patiently};
use qpc_tls::{Trust, read_certificates};
use qpc_wire::{ALPN, pb};
use quinn::{ConnectionError, crypto::rustls::QuicClientConfig};
use rustls::{
    ClientConfig, RootCertStore,
    crypto::{CryptoProvider, aws_lc_rs::kx_group::X25519MLKEM768},
    pki_types::CertificateDer,
};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::ping;

const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";

#[tokio::test]
async fn the_hybrid_key_exchange_is_negotiated_and_another_protocol_is_refused() {
    let stack = Stack::start().await;
    let mut roots = RootCertStore::empty();
    roots
        .add_parsable_certificates(read_certificates(stack.env()["QPC_CA_CERT"].as_ref()).unwrap());
    let provider =
        CryptoProvider { kx_groups: vec![X25519MLKEM768], ..(*qpc_tls::provider()).clone() };
    let mut tls = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&[&rustls::version::TLS13])
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    for transport in Transport::ALL {
        tls.alpn_protocols = vec![ALPN.to_vec()];
        handshake(&stack, transport, tls.clone()).await.unwrap();
        tls.alpn_protocols = vec![b"h2".to_vec()];
        assert!(handshake(&stack, transport, tls.clone()).await.is_err());
    }
    // A client that offers classical groups as well gets the hybrid too.
    ping(&stack.connect(Transport::Tcp).await).await.unwrap();
    let hybrid = stack.metric(r#"qpc_gateway_key_exchange_total{group="X25519MLKEM768"}"#).await;
    assert!(hybrid >= 1.0 && hybrid == stack.metric("qpc_gateway_key_exchange_total").await);
}

#[tokio::test]
async fn every_key_format_is_picked_up_while_open_connections_stay_up() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    for (name, key) in
        [("pkcs8", "ed25519"), ("sec1", P256), ("pkcs1", "rsa:2048"), ("der", P256), ("ca", P256)]
    {
        issue(folder, name, key);
    }
    openssl(folder, "ec -in sec1.key -out sec1.old");
    openssl(folder, "rsa -traditional -in pkcs1.key -out pkcs1.old");
    openssl(folder, "pkey -in der.key -outform DER -out key.der");
    openssl(folder, "x509 -in der.crt -outform DER -out crt.der");
    issue(folder, "leaf", &format!("{P256} -CA ca.crt -CAkey ca.key"));
    let chain = ["leaf.crt", "ca.crt"].map(|name| fs::read(folder.join(name)).unwrap());
    fs::write(folder.join("chain.crt"), chain.concat()).unwrap();

    install(folder, "pkcs8.crt", "pkcs8.key");
    let stack = start(folder).await;
    let open = [stack.connect(Transport::Quic).await, stack.connect(Transport::Tcp).await];
    for (certificate, key) in [
        ("sec1.crt", "sec1.old"),
        ("pkcs1.crt", "pkcs1.old"),
        ("crt.der", "key.der"),
        ("chain.crt", "leaf.key"),
    ] {
        install(folder, certificate, key);
        eventually(certificate, async || serves(&stack, &folder.join(certificate)).await).await;
        for wire in &open {
            ping(wire).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_bad_pair_leaves_the_old_one_serving() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    ["old", "new"].into_iter().for_each(|name| issue(folder, name, P256));
    install(folder, "old.crt", "old.key");
    let stack = start(folder).await;

    install(folder, "new.crt", "old.key");
    eventually("a warning", async || stack.log().contains("previous certificate stays in use"))
        .await;
    assert!(serves(&stack, &folder.join("old.crt")).await);

    install(folder, "new.crt", "new.key");
    eventually("the mended pair", async || serves(&stack, &folder.join("new.crt")).await).await;
}

#[tokio::test]
async fn a_gateway_resets_a_connection_that_another_process_accepted() {
    let stack = Stack::builder().split().start().await;
    let wire = stack.connect(Transport::Quic).await;
    ping(&wire).await.unwrap();
    stack.kill_service(Service::Gateway).await;
    stack.wait_until_ready().await;
    assert!(wire.try_call(pb::PingRequest {}).await.is_none());
    assert_eq!(wire.quic().unwrap().1.close_reason(), Some(ConnectionError::Reset));
}

/// Returns the chain that the gateway showed.
async fn handshake(
    stack: &Stack,
    transport: Transport,
    tls: ClientConfig,
) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    if transport == Transport::Tcp {
        let stream = TcpStream::connect(stack.address()).await?;
        let stream = TlsConnector::from(Arc::new(tls)).connect("localhost".try_into()?, stream);
        let stream = patiently("a handshake", stream).await?;
        return Ok(stream.get_ref().1.peer_certificates().expect("a chain").to_vec());
    }
    let config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
    let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into())?;
    let connection = endpoint.connect_with(config, stack.address(), "localhost")?.await?;
    Ok(*connection.peer_identity().and_then(|chain| chain.downcast().ok()).expect("a chain"))
}

/// Whether both transports show the whole of this chain, and hold its key.
async fn serves(stack: &Stack, chain: &Path) -> bool {
    let chain = read_certificates(chain).expect("a chain");
    let tls = Trust::Certificates(chain.clone()).client_config(ALPN);
    let shown = Transport::ALL.map(|transport| handshake(stack, transport, tls.clone()));
    futures::future::try_join_all(shown)
        .await
        .is_ok_and(|shown| shown.iter().all(|one| *one == chain))
}

async fn start(folder: &Path) -> Stack {
    let builder = Stack::builder().env("QPC_TLS_CERT", folder.join("served.crt"));
    builder.env("QPC_TLS_KEY", folder.join("served.key")).start().await
}

fn install(folder: &Path, certificate: &str, key: &str) {
    for (from, to) in [(certificate, "served.crt"), (key, "served.key")] {
        fs::copy(folder.join(from), folder.join(to)).expect("a copy");
    }
}

/// Makes `NAME.key` and `NAME.crt`.
fn issue(folder: &Path, name: &str, key: &str) {
    let files = format!("-keyout {name}.key -out {name}.crt");
    let names = format!("-subj /CN={name} -addext subjectAltName=DNS:localhost");
    openssl(folder, &format!("req -x509 -nodes -newkey {key} {files} {names}"));
}

fn openssl(folder: &Path, arguments: &str) {
    let output = Command::new("openssl").current_dir(folder).args(arguments.split(' ')).output();
    let output = output.expect("openssl is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}
