//! `qpc-ops peer`, and what it says of a link that will not come up.

use std::fs;

use qpc_tests::{Port, Stack};

#[tokio::test]
async fn a_link_needs_both_operators_and_each_change_takes_effect_at_once() {
    let (a, b) = tokio::join!(
        Stack::builder().domain("a.example").start(),
        Stack::builder().domain("b.example").split().start()
    );
    let (alice, bob) = tokio::join!(a.register("alice"), b.register("bob"));
    let (card, send) = (b.card().await, ["send", "bob@b.example", "hello"]);
    alice.run(&send).await.fails(1, "a.example does not federate with b.example");

    let (nowhere, with) = (Port::free(), |field: &str, value: String| {
        let mut card = card.clone();
        card[field] = value.into();
        card
    });
    a.add_peer(&with("address", nowhere.address.to_string())).await.ok();
    a.await_peer_error("b.example", "check that its federation service runs").await;
    a.add_peer(&with("address", b.directory_address().to_string())).await.ok();
    a.await_peer_error("b.example", "check that this is the port of its `federation.listen`").await;
    a.add_peer(&with("domain", "c.example".into())).await.ok();
    a.await_peer_error("c.example", "this is b.example").await;
    a.add_peer(&card).await.ok();
    a.await_peer_error("b.example", "its operator must `peer add` the `peer export` of a.example")
        .await;
    alice.run(&send).await.fails(4, "qpc-ops peer list");

    b.add_peer(&a.card().await).await.ok();
    assert_eq!(alice.recv().await.len(), 0);
    bob.receives(&["hello"]).await;
    a.await_link("b.example").await;
    assert_eq!(
        a.metric(r#"qpc_federation_link_state{peer="b.example",state="established"}"#).await,
        1.0
    );
    let table = a.ops(&["peer", "list"]).await.ok().stdout;
    assert!(
        table.starts_with("DOMAIN")
            && table.lines().nth(1).unwrap().contains("b.example  established"),
        "{table}"
    );

    b.ops(&["peer", "block", "a.example"]).await.ok();
    bob.run(&["send", "alice@a.example", "x"]).await.fails(1, "does not federate");
    b.add_peer(&a.card().await).await.fails(1, "peer unblock a.example");
    alice.send("bob@b.example", "kept for later").await;
    b.await_peer("a.example", |peer| peer["state"] == "blocked").await;
    assert_eq!(bob.recv().await.len(), 0);
    b.ops(&["peer", "unblock", "a.example"]).await.ok();
    bob.receives(&["kept for later"]).await;

    a.ops(&["peer", "remove", "b.example"]).await.ok();
    alice.run(&send).await.fails(1, "does not federate");
    a.ops(&["peer", "remove", "b.example"]).await.fails(1, "is not a peer");
    a.add_peer(&a.card().await).await.fails(2, "own domain");
    a.add_peer(&with("key", "zz".into())).await.fails(2, "64 hexadecimal digits");
    let path = a.path("saved.json");
    let add = ["peer", "add", path.to_str().unwrap()];
    a.ops(&add).await.fails(2, "cannot use");
    let as_windows_saves = format!("\u{feff}{card:#}").replace('\n', "\r\n");
    fs::write(&path, Vec::from_iter(as_windows_saves.encode_utf16().flat_map(u16::to_le_bytes)))
        .unwrap();
    a.ops(&add).await.ok();
    alice.ok(&send).await;
}
