//! `qpc-ops keys` on a release.

use std::cell::Cell;

use qpc_tests::User;

use crate::{cluster::Cluster, helm::Helm, person::Person};

/// The stand-in for a kubelet does not update a mounted Secret, so each step replaces the pods.
#[tokio::test]
#[ignore = "needs Docker and a Kubernetes control plane"]
async fn every_key_of_a_release_rotates_under_traffic() {
    let cluster = &Cluster::start().await;
    cluster.helm(Helm::Four, "install chat helm --wait").await.ok();
    let (alice, bob) =
        (Person::register(cluster, "ann").await, Person::register(cluster, "ben").await);
    let (authority, count, is_done) =
        (cluster.secret("chat-tls", "ca.crt").await, Cell::new(0), Cell::new(false));

    let send = async {
        while !is_done.get() {
            alice.qpc(&["send", "ben", &count.get().to_string()]).run().await.ok();
            count.set(count.get() + 1);
        }
    };
    let rotate = async {
        for (kind, secret) in [
            ("auth-token", Some(("chat-sign-up", "token"))),
            ("session", None),
            ("tls", Some(("chat-tls", "tls.key"))),
            ("internal-ca", Some(("chat-auth-tls", "ca.crt"))),
            ("federation", None),
            ("db-key", Some(("chat-db-key", "key"))),
            ("db-password", Some(("chat-delivery-database", "database-url"))),
        ] {
            let read = async || match secret {
                Some((name, key)) => cluster.secret(name, key).await,
                None => String::new(),
            };
            let before = read().await;
            for verb in ["rotate", "retire"] {
                cluster.ops(&format!("keys {verb} {kind} --restart")).await.ok();
            }
            assert!(secret.is_none() || !read().await.contains(before.trim()), "{kind}");
            let mut listed = cluster.ops("--json keys list").await.ok().json();
            listed.retain(|line| line["kind"] == kind);
            assert!(listed.len() == 1 && listed[0]["version"] == 2, "{listed:?}");
        }
        is_done.set(true);
    };
    tokio::join!(send, rotate);

    let sent = Vec::from_iter((0..count.get()).map(|number: usize| number.to_string()));
    assert_eq!(User::texts(&bob.qpc(&["recv"]).run().await.ok().json()), sent);
    assert_eq!(cluster.secret("chat-tls", "ca.crt").await, authority);

    // The Jobs of an upgrade take the Secrets as they are now.
    cluster.helm(Helm::Four, "upgrade chat helm --wait --wait-for-jobs --reuse-values").await.ok();
    cluster.settle().await;
    Person::register(cluster, "cy").await.reaches("ben", &bob, "with the new token").await;
    cluster.ops("doctor").await.ok();
}
