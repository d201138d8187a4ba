//! Witnesses: what they cosign and refuse, and clients that require them.

use futures::future::join_all;
use qpc_tests::{Program, Stack, User, Witness, eventually, get, post};
use sha2::{Digest, Sha256};
use tokio::net::TcpStream;

use super::{friends, witnessed};

fn requiring(user: User, witnesses: &[Witness]) -> User {
    let keys: Vec<_> = witnesses.iter().map(|witness| &witness.key[..]).collect();
    user.with("QPC_WITNESSES", keys.join(","))
}

async fn reaches(witness: &Witness, size: u32) {
    eventually("a cosignature", async || {
        witness.metric("qpc_witness_log_size").await == f64::from(size)
    })
    .await;
}

#[tokio::test]
async fn a_client_takes_an_answer_only_if_k_of_n_witnesses_vouch_for_it_and_lately() {
    let (stack, mut witnesses) = witnessed(["one.example", "two.example", "three.example"]).await;
    let alice = requiring(stack.user("alice"), &witnesses);
    alice.ok(&["register", "alice"]).await;
    // From here on the home remembers them.
    let alice = alice.without("QPC_WITNESSES");

    witnesses[0].kill().await;
    let bob = stack.register("bob").await;
    alice.send("bob", "two of three").await;
    witnesses[1].kill().await;
    let carol = stack.register("carol").await;
    alice
        .run(&["send", "bob", "one of three"])
        .await
        .fails(5, "1 of 3 witnesses have cosigned the key directory's epoch 3, and 2 must");
    // More than the least age has passed in that wait.
    let strict = ["--max-checkpoint-age", "2s", "check-key", "bob"];
    alice.run(&strict).await.fails(5, "in the last 2s, and 2 must; they are down, or it is frozen");
    // An invitation that cannot be checked holds up no chat that needs no proof.
    carol.send("alice", "from a stranger").await;
    bob.send("alice", "still heard").await;
    let read = alice.run(&["recv"]).await.fails(5, "witnesses have cosigned");
    assert!(read.stdout.contains("still heard"), "{}", read.stdout);
    assert!(
        stack
            .metric(
                r#"qpc_directory_witness_failures_total{witness="two.example",cause="unavailable"}"#
            )
            .await
            > 0.0
    );

    witnesses[1].follow(&stack.directory_get("key").await, stack.directory_address()).await;
    reaches(&witnesses[1], 3).await;
    alice.ok(&["--max-checkpoint-age", "1h", "send", "bob", "two again"]).await;
    assert_eq!(bob.recv().await, ["two of three", "two again"]);
    assert_eq!(alice.recv().await, ["from a stranger"]);
    alice.run(&["--witness-quorum", "4", "whoami"]).await.fails(2, "which is 3");
    alice
        .run(&["--witnesses", &stack.directory_get("key").await, "whoami"])
        .await
        .fails(2, "a witness's key");
}

#[tokio::test]
async fn a_witness_cosigns_one_history_across_a_crash_and_keeps_evidence_of_another() {
    let (stack, [mut witness]) = witnessed(["witness.example"]).await;
    let (_, bob) = friends(&stack).await;
    let other = stack.view().await;
    tokio::join!(stack.publish_any(), other.publish_any());
    reaches(&witness, 3).await;
    witness
        .command()
        .env("QPC_WITNESS_LOGS", format!("{} http://127.0.0.1:1", stack.directory_get("key").await))
        .run()
        .await
        .fails(1, "another witness runs");
    witness.follow(&stack.directory_get("key").await, other.http.address).await;

    let of_other = async |path: &str| {
        get(other.http.address, &format!("/v1/directory/{path}")).await.unwrap().1
    };
    let add = async |body: String| post(witness.address(), "/add-checkpoint", &body).await.unwrap();
    let rival = of_other("checkpoint/3").await;
    assert_eq!(
        add(format!("old 2\n{}\n{rival}", of_other("consistency/2/3").await)).await,
        (409, "3\n".into())
    );
    assert_eq!(
        add(format!("old 3\n\n{rival}")).await,
        (409, "the log has signed another history of size 3\n".into())
    );
    other.publish_any().await;
    let longer =
        format!("old 3\n{}\n{}", of_other("consistency/3/4").await, of_other("checkpoint").await);
    for (body, status) in [
        (longer.clone(), 422),
        (longer.replace("old 3", "old 5"), 400),
        (longer.replace("old 3", "old 03"), 400),
        (longer.replace("\n4\n", "\n5\n"), 403),
        (longer.replace("\nlocalhost/", "\nb.example/"), 404),
        (longer.repeat(200), 413),
    ] {
        assert_eq!(add(body.clone()).await.0, status, "{body:.300}");
    }

    let id = hex::encode(Sha256::digest("localhost/qpc/directory"));
    let evidence = witness.dir().join(format!("witness/{id}-evidence.json"));
    assert!(
        Program::client()
            .args(["directory", "verify"])
            .arg(evidence)
            .run()
            .await
            .ok()
            .stdout
            .contains("proved")
    );
    let (_, shown) = get(witness.address(), &format!("/{id}/checkpoint")).await.unwrap();
    assert!(
        shown.lines().take(5).eq(stack.directory_get("checkpoint").await.lines().take(5)),
        "{shown}"
    );

    // Bob is shown the other history, for which no cosignature can be had.
    let bob = requiring(other.shown_to(&bob), &[witness]);
    bob.run(&["send", "alice", "secret"]).await.fails(5, "0 of 1 witnesses");
}

#[tokio::test]
async fn a_forged_key_that_is_erased_again_is_caught_by_the_witness_and_by_every_device() {
    let (stack, [witness]) = witnessed(["witness.example"]).await;
    let (alice, bob) = friends(&stack).await;
    stack.save_tables(&["records", "nodes"]).await;
    stack.forge("alice", vec![qpc_identity::PublicKey([9; 32])]).await;
    reaches(&witness, 3).await;
    bob.run(&["check-key", "alice"]).await.fails(5, "accept-key");

    // The log goes on, and the forged key is gone before its victim looks.
    stack.restore_tables(&["records", "nodes"]).await;
    stack.publish_any().await;
    assert!(super::alarm(&alice, "erasure").await.contains("epoch 4 is not proved to keep"));
    bob.run(&["check-key", "alice"]).await.fails(5, "it has withdrawn it since");

    let refused = r#"qpc_directory_witness_failures_total{cause="refused"}"#;
    eventually("the refusal", async || stack.metric(refused).await > 0.0).await;
    assert!(stack.log().contains("epoch 4 is not proved to keep every earlier entry"));
    assert!(witness.metric("qpc_witness_refusals_total").await > 0.0);
    assert_eq!(stack.metric("qpc_directory_cosigned_size").await, 3.0);
}

#[tokio::test]
async fn a_new_witness_audits_epochs_that_were_stored_without_their_proofs() {
    let mut stack = Stack::builder().split().start().await;
    for _ in 0..12 {
        tokio::join!(stack.publish_any(), stack.publish_any(), stack.publish_any());
    }
    let size = stack.metric("qpc_directory_log_size").await as u32;
    stack.run_sql("UPDATE key_transparency.epochs SET append_only_proof = NULL").await;
    for (path, status) in [
        ("epochs/1", 503),
        ("epochs/0", 400),
        ("checkpoint/99", 404),
        ("consistency/2/1", 400),
        ("inclusion/1/99", 404),
        ("checkpoint/x", 400),
    ] {
        assert_eq!(
            get(stack.directory_address(), &format!("/v1/directory/{path}")).await.unwrap().0,
            status,
            "{path}"
        );
    }

    // One source gets only so many connections. An earlier request may hold a place a moment longer.
    let mut idle = join_all([(); 32].map(|()| TcpStream::connect(stack.directory_address()))).await;
    while get(stack.directory_address(), "/v1/directory/key").await.is_some() {
        idle.push(TcpStream::connect(stack.directory_address()).await);
        assert!(idle.len() < 64);
    }
    drop(idle);
    eventually("room", async || {
        get(stack.directory_address(), "/v1/directory/key").await.is_some()
    })
    .await;

    let mut witness = Witness::new("witness.example").await;
    witness.follow(&stack.directory_get("key").await, stack.directory_address()).await;
    stack.reconfigure(|builder| builder.env("QPC_KEY_TRANSPARENCY_WITNESSES", witness.entry()));
    stack.restart().await;
    reaches(&witness, size).await;
    eventually("the cosignature", async || {
        stack.directory_get("checkpoint").await.contains("— witness.example ")
    })
    .await;
}
