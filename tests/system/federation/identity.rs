//! How a domain proves itself: by a certificate or by its key, and a directory by its own.

use std::{fs, path::Path};

use qpc_identity::DomainKey;
use qpc_keyring::Key;
use qpc_tests::{Port, Stack};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
};

type Authority = (Issuer<'static, KeyPair>, String);

fn authority(name: &str, parent: Option<&Authority>) -> Authority {
    let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
    params.distinguished_name.push(DnType::CommonName, name);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let certificate = parent
        .map_or_else(|| params.self_signed(&key), |(parent, _)| params.signed_by(&key, parent));
    (Issuer::new(params, key), certificate.unwrap().pem())
}

/// Good for servers only, as a public CA's are. The one file holds the key too.
fn issue(path: &Path, name: &str, issuer: &Authority, chain: &str) {
    let (mut params, key) =
        (CertificateParams::new([name.to_owned()]).unwrap(), KeyPair::generate().unwrap());
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    fs::write(
        path,
        params.signed_by(&key, &issuer.0).unwrap().pem() + chain + &key.serialize_pem(),
    )
    .unwrap();
}

#[tokio::test]
async fn peers_in_the_file_are_known_by_a_ca_or_a_key_and_a_bad_certificate_is_explained() {
    let (folder, root) = (tempfile::tempdir().unwrap(), authority("Test Root", None));
    let (intermediate, ports) =
        (authority("Test Intermediate", Some(&root)), [Port::free(), Port::free()]);
    let file = |name: &str| folder.path().join(name);
    fs::write(file("ca.pem"), &root.1).unwrap();
    issue(&file("a.example"), "a.example", &root, "");
    issue(&file("b.example"), "b.example", &intermediate, "");
    let config = |own: usize, more: &str| {
        let domains = ["a.example", "b.example"];
        format!(
            "[federation]\nenabled = true\ndomain = '{}'\nlisten = '{}'\nfederation_cert = {pair:?}\nfederation_key = {pair:?}\nfederation_ca = {:?}\n\n\
             [[federation.peers]]\ndomain = '{}'\naddress = '{}'\n{more}",
            domains[own],
            ports[own].address,
            file("ca.pem"),
            domains[1 - own],
            ports[1 - own].address,
            pair = file(domains[own]),
        )
    };
    let (mut a, b) = tokio::join!(
        Stack::builder().config(&config(0, "")).start(),
        Stack::builder().config(&config(1, "")).start()
    );
    // Each operator is told, the one whose certificate it is too.
    for (stack, peer) in [(&a, "b.example"), (&b, "a.example")] {
        let listed = stack
            .await_peer_error(peer, "if that is an intermediate, it is missing from the chain")
            .await;
        assert!(
            listed["last_error"].as_str().unwrap().contains("CN=Test Intermediate"),
            "{listed}"
        );
    }
    issue(&file("b.example"), "c.example", &intermediate, &intermediate.1);
    b.await_peer_error("a.example", "is for another name").await;
    issue(&file("b.example"), "b.example", &intermediate, &(root.1.repeat(6) + &intermediate.1));
    b.await_peer_error("a.example", "too many intermediates").await;
    a.ops(&["peer", "remove", "b.example"]).await.fails(1, "`federation.peers`");

    issue(&file("b.example"), "b.example", &intermediate, &intermediate.1);
    b.await_link("a.example").await;
    a.restart().await;
    let (alice, bob) = tokio::join!(a.register("alice"), b.register("bob"));
    bob.send("alice@a.example", "by certificate").await;
    alice.receives(&["by certificate"]).await;

    // With its key known, no CA has a say.
    issue(&file("b.example"), "c.example", &authority("Another", None), "");
    let key = format!("key = {}", b.card().await["key"]);
    a.reconfigure(|settings| settings.config(&config(0, &key)));
    a.restart().await;
    alice.send("bob@b.example", "by key").await;
    bob.receives(&["by key"]).await;
}

#[tokio::test]
async fn a_new_domain_key_follows_from_the_old_and_what_that_vouched_for_still_holds() {
    let [a, mut b] = Stack::federated(["a.example", "b.example"]).await;
    let (alice, bob) = tokio::join!(a.register("alice"), b.register("bob"));
    bob.send("alice@a.example", "under the old key").await;
    let (old, new) = (b.card().await, DomainKey::generate());
    let wrapped = Key::derive(b.db_key().as_bytes(), "qpc database key v1")
        .seal(b"federation/federation/2", new.expose());
    let sql = b.sql().await;
    let mut rotation = sql.begin().await.unwrap();
    sqlx::query("UPDATE federation.keyring SET state = 'previous'")
        .execute(&mut *rotation)
        .await
        .unwrap();
    let insert =
        sqlx::query("INSERT INTO federation.keyring VALUES ('federation', 2, 'current', $1)");
    insert.bind(wrapped).execute(&mut *rotation).await.unwrap();
    rotation.commit().await.unwrap();
    let new = hex::encode(new.public().0);
    qpc_tests::eventually("the new key to be published", async || b.card().await["key"] == new)
        .await;
    sqlx::query("DELETE FROM federation.keyring WHERE version = 1").execute(&sql).await.unwrap();
    b.restart().await;

    a.await_peer("b.example", |peer| peer["key"] == new && peer["state"] == "established").await;
    bob.send("alice@a.example", "under the new").await;
    alice.receives(&["under the old key", "under the new"]).await;
    a.ops(&["peer", "remove", "b.example"]).await.ok();
    a.add_peer(&old).await.ok();
    alice.send("bob@b.example", "by the old export").await;
    bob.receives(&["by the old export"]).await;
}

#[tokio::test]
async fn accountable_another_domains_false_directory_stops_only_what_goes_there() {
    let [a, b] = Stack::federated(["a.example", "b.example"]).await;
    let (alice, _) = tokio::join!(a.register("alice"), b.register("bob"));
    alice.send("bob@b.example", "to the real one").await;
    drop(b);

    let impostor = Stack::builder().domain("b.example").start().await;
    let (false_bob, mut card) = (impostor.register("bob").await, impostor.card().await);
    impostor.add_peer(&a.card().await).await.ok();
    impostor
        .await_peer_error("a.example", "the key of b.example is not the one that a.example knows")
        .await;
    let true_key = std::mem::replace(
        &mut card["key"],
        a.await_peer("b.example", |_| true).await["key"].clone(),
    );
    a.add_peer(&card).await.ok();
    a.await_peer_error("b.example", "if it was installed afresh").await;

    // The operator is taken in, and the client is not.
    card["key"] = true_key;
    assert!(a.add_peer(&card).await.ok().stdout.contains("another key"));
    alice.run(&["send", "bob@b.example", "x"]).await.fails(5, "in b.example,");
    alice.send("alice", "a note to myself").await;
    let alarms =
        alice.run(&["--json", "directory", "check"]).await.fails(5, "to that domain").json();
    assert!(alarms.len() == 1 && alarms[0]["domain"] == "b.example", "{alarms:?}");
    assert_eq!(false_bob.recv().await.len(), 0);
}
