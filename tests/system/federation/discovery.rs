//! Open federation. Every name ends in `.localhost`, and so leads to the test's own web server.

use std::{
    collections::HashMap,
    fs,
    sync::{Arc, Mutex},
};

use axum::{
    Router,
    http::{HeaderMap, StatusCode},
    routing::get,
};
use qpc_runtime::http::Terms;
use qpc_tests::{Port, Stack};
use qpc_tls::{Authority, Identity};
use rustls::sign::SingleCertAndKey;
use tokio::net::TcpListener;

/// The document of each host, and the hosts that were asked for.
#[derive(Default)]
struct Site {
    documents: HashMap<String, String>,
    asked: Vec<String>,
}

async fn serve(port: &Port, authority: &Authority) -> Arc<Mutex<Site>> {
    let pem = authority
        .issue(&[
            "a.localhost",
            "b.localhost",
            "liar.localhost",
            "none.localhost",
            "far.localhost",
            "x.spam.localhost",
        ])
        .unwrap();
    let identity = Identity::parse(
        ("site".as_ref(), pem.certificate.as_bytes()),
        ("site".as_ref(), pem.key.as_bytes()),
    )
    .unwrap();
    let tls = qpc_tls::server_builder()
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity.0)));
    let site = Arc::<Mutex<Site>>::default();
    let served = site.clone();
    let document = async move |headers: HeaderMap| {
        let (host, mut site) =
            (headers["host"].to_str().unwrap().split(':').next().unwrap(), served.lock().unwrap());
        site.asked.push(host.into());
        site.documents.get(host).cloned().ok_or(StatusCode::NOT_FOUND)
    };
    let terms = Terms {
        connections: 64,
        connections_per_source: 64,
        buffer_bytes: 16_384,
        lifetime: None,
        tls: Some(tls.into()),
    };
    let (listener, routes) = (
        TcpListener::bind(port.address).await.unwrap(),
        Router::new().route("/.well-known/qpc-federation", get(document)),
    );
    tokio::spawn(terms.serve(listener, routes, std::future::pending()));
    site
}

#[tokio::test]
async fn open_domains_find_each_other_and_nothing_leads_to_a_private_address_unasked() {
    let (port, authority, folder) =
        (Port::free(), Authority::generate("web").unwrap(), tempfile::tempdir().unwrap());
    let (site, ca) = (serve(&port, &authority).await, folder.path().join("ca.pem"));
    fs::write(&ca, &authority.pem().certificate).unwrap();
    let config = |more: &str| {
        format!(
            "[federation]\ndiscovery_port = {}\nfederation_ca = {ca:?}\n{more}",
            port.address.port()
        )
    };
    let start = |domain, more: &str| Stack::builder().domain(domain).config(&config(more)).start();
    let (mut a, b) = tokio::join!(
        start("a.localhost", "open = true"),
        start("b.localhost", "allow = ['a.localhost']\nprivate_networks = ['127.0.0.1']")
    );
    let (alice, bob) = tokio::join!(a.register("alice"), b.register("bob"));
    let (card, trap) =
        (b.card().await, TcpListener::bind("127.0.0.2:0").await.unwrap().into_std().unwrap());
    let mut far = card.clone();
    (far["domain"], far["address"]) =
        ("far.localhost".into(), trap.local_addr().unwrap().to_string().into());
    let documents = [
        ("a.localhost", a.card().await),
        ("b.localhost", card.clone()),
        ("liar.localhost", card),
        ("far.localhost", far),
    ];
    site.lock()
        .unwrap()
        .documents
        .extend(documents.map(|(host, card)| (host.to_owned(), card.to_string())));

    alice
        .run(&["send", "bob@b.localhost", "x"])
        .await
        .fails(1, "no server of b.localhost was found");
    assert!(a.log().contains("federation.private_networks"));
    bob.run(&["send", "x@none.localhost", "x"]).await.fails(1, "does not federate");
    a.reconfigure(|settings| {
        settings.config(&config(
            "open = true\nprivate_networks = ['127.0.0.1/32']\nblock = ['*.spam.localhost']",
        ))
    });
    a.restart().await;
    alice.run(&["send", "x@x.spam.localhost", "x"]).await.fails(1, "does not federate");
    assert_eq!(site.lock().unwrap().asked, [""; 0]);

    alice.send("bob@b.localhost", "found you").await;
    bob.receives(&["found you"]).await;
    b.await_peer("a.localhost", |peer| peer["origin"] == "discovered").await;
    for domain in ["liar.localhost", "none.localhost", "unnamed.localhost"] {
        alice.run(&["check-key", &format!("x@{domain}")]).await.fails(1, "was found");
    }
    alice.run(&["check-key", "x@far.localhost"]).await.fails(4, "cannot be reached");
    a.await_peer_error("far.localhost", "only private addresses").await;
    assert_eq!(trap.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);

    // A member's domain that cannot be found for now is waited for, and nothing of it is lost.
    let carol = a.register("carol").await;
    alice.ok(&["group", "create", "team", "carol", "bob@b.localhost"]).await;
    super::post(&bob, "team", "from afar").await;
    b.ops(&["peer", "block", "a.localhost"]).await.ok();
    a.ops(&["peer", "remove", "b.localhost"]).await.ok();
    let document = site.lock().unwrap().documents.remove("b.localhost").unwrap();
    a.restart().await;
    let events = carol.json(&["recv"]).await;
    assert!(
        events.iter().all(|it| it["type"] != "gap")
            && events.iter().any(|it| it["type"] == "warning"),
        "{events:#?}"
    );
    site.lock().unwrap().documents.insert("b.localhost".into(), document);
    a.restart().await;
    b.ops(&["peer", "unblock", "a.localhost"]).await.ok();
    carol.receives(&["from afar"]).await;

    // With the list full of peers that are down, one gives way.
    a.ops(&["peer", "block", "far.localhost"]).await.ok();
    b.ops(&["peer", "block", "a.localhost"]).await.ok();
    a.ops(&["peer", "remove", "b.localhost"]).await.ok();
    let fill = "INSERT INTO federation.peers SELECT 'n' || n || '.localhost', address, origin, keys
                FROM federation.peers, generate_series(1, 1000) AS n WHERE domain = 'far.localhost'";
    a.run_sql(fill).await;
    a.await_peer_error("n1000.localhost", "only private addresses").await;
    b.ops(&["peer", "unblock", "a.localhost"]).await.ok();
    alice.send("bob@b.localhost", "found again").await;
    let peers = a.ops(&["--json", "peer", "list"]).await.ok().json();
    assert_eq!(peers.iter().filter(|peer| peer["state"] != "blocked").count(), 1000);

    a.reconfigure(|settings| settings.config(&config("")));
    a.restart().await;
    alice.run(&["send", "bob@b.localhost", "x"]).await.fails(1, "does not federate");
}
