//! Files between people.

use std::{fs, os::unix::fs::symlink, path::Path};

use qpc_tests::{Blobs, Stack, User};
use serde_json::json;

use super::{MIB, count, noise};

/// Gives the message's id.
pub(super) async fn send(user: &User, to: &[&str], file: &Path) -> String {
    let arguments = [&["send"], to, &["--file", file.to_str().unwrap()]].concat();
    user.json(&arguments).await[0]["id"].as_str().unwrap().to_owned()
}

pub(super) fn names_in(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[tokio::test]
async fn blind_a_file_arrives_whole_and_neither_the_server_nor_an_api_key_learns_of_it() {
    let (stack, blobs) =
        Blobs::start(Stack::builder().env("QPC_LIMITS_ATTACHMENT_SIZE", "2MiB")).await;
    let (alice, bob) = tokio::join!(stack.register("alice"), stack.register("bob"));
    let bob = bob.with("QPC_TRANSPORT", "tcp");
    let (plans, empty, copy) =
        (stack.path("secret-plans.pdf"), stack.path("nothing"), stack.path("copy"));
    let bytes = "attack at dawn! ".repeat(2 * MIB / 16).into_bytes();
    fs::write(&plans, &bytes).unwrap();
    fs::write(&empty, "").unwrap();
    alice.ok(&["group", "create", "team", "bob"]).await;
    let ids = [
        send(&alice, &["bob", "see page 2"], &plans).await,
        send(&alice, &["--group", "team"], &empty).await,
    ];

    // Before `recv`, which must still show both.
    let saved = bob.json(&["download", &ids[0], "--output", copy.to_str().unwrap()]).await;
    assert!(fs::read(&copy).unwrap() == bytes && saved[0]["path"] == copy.to_str().unwrap());
    let events = bob.json(&["recv"]).await;
    let shown = |id: &str| {
        let event = events.iter().find(|event| event["id"] == id).unwrap();
        json!([event["group"], event["text"], event["attachment"]])
    };
    assert_eq!(
        shown(&ids[0]),
        json!([null, "see page 2", {"name": "secret-plans.pdf", "size": 2 * MIB}])
    );
    assert_eq!(shown(&ids[1]), json!(["team", "", {"name": "nothing", "size": 0}]));
    alice.ok(&["download", &ids[1], "--output", copy.to_str().unwrap(), "--force"]).await;
    assert_eq!(fs::read(&copy).unwrap(), b"");

    stack
        .assert_blind_to(&["secret-plans", "attack at dawn", &blake3::hash(&bytes).to_string()])
        .await;
    let names = blobs.names().await;
    assert_eq!(names.len(), 3);
    let (curl, sql) = (stack.build_machine(&["ci"]).await, stack.sql().await);
    for name in &names {
        assert!(!blobs.read(name).await.windows(6).any(|bytes| bytes == b"attack"));
        let name = name.rsplit('/').next().unwrap();
        curl.download(name).await.is(404);
        curl.download(&name[..64]).await.is(404);
    }
    let query = sqlx::query_scalar("SELECT encode(attachment, 'hex') FROM cache.files");
    for id in query.fetch_all(&sql).await.unwrap() as Vec<String> {
        curl.download(&id).await.is(404);
        curl.delete(&id).await.is(404);
    }

    fs::write(&plans, [&bytes[..], b"!"].concat()).unwrap();
    let folder = stack.dir().to_str().unwrap();
    for (to, file, code, cause) in [
        ("bob", plans.to_str().unwrap(), 1, "the limit is 2097152"),
        ("bob", "missing", 1, "cannot read missing"),
        ("bob", folder, 2, "not a plain file"),
        ("nobody", empty.to_str().unwrap(), 1, "nobody"),
    ] {
        alice.run(&["send", to, "--file", file]).await.fails(code, cause);
    }
    assert_eq!(count(&sql, "SELECT count(*) FROM cache.files").await, 2);

    alice.ok(&["account", "burn", "--yes"]).await;
    assert_eq!(count(&sql, "SELECT count(account) FROM cache.files").await, 0);
    bob.ok(&["download", &ids[0], "--output", copy.to_str().unwrap()]).await;
    assert!(fs::read(&copy).unwrap() == bytes);
}

#[tokio::test]
async fn a_download_overwrites_nothing_and_leaves_nothing_of_a_file_that_was_tampered_with() {
    let (stack, blobs) = Blobs::start(Stack::builder()).await;
    let (alice, bob) = tokio::join!(stack.register("alice"), stack.register("bob"));
    let (file, inbox) = (stack.path("..\\.bashrc\u{1b}[2J"), stack.path("inbox"));
    fs::create_dir(&inbox).unwrap();
    let bytes = noise("a", MIB + 1);
    fs::write(&file, &bytes).unwrap();
    let id = send(&alice, &["bob"], &file).await;
    let shown = bob.ok(&["recv"]).await.stdout;
    assert!(shown.contains(&format!(r#""..\\.bashrc\u{{1b}}[2J" (1.00 MiB, id {id})"#)), "{shown}");
    let download = async |output: &Path, more: &[&str]| {
        bob.run(&[&["download", &id, "--output", output.to_str().unwrap()], more].concat()).await
    };

    download(&inbox, &[]).await.ok();
    let name = format!("{}-bashrc__2J", &id[..8]);
    assert!(names_in(&inbox) == [&name[..]] && fs::read(inbox.join(&name)).unwrap() == bytes);
    download(&inbox, &[]).await.ok();
    let mine = inbox.join(&name);
    fs::write(&mine, "mine").unwrap();
    symlink(&mine, stack.path("link")).unwrap();
    download(&inbox, &["--force"]).await.fails(1, "exists already");
    download(&mine, &[]).await.fails(1, "--force");
    download(&stack.path("link"), &["--force"]).await.fails(1, "not a plain file");
    download(&inbox.join("no/such"), &[]).await.fails(1, "no folder");
    bob.run(&["download", &"0".repeat(32), "--output", "x"]).await.fails(1, "no message");

    // A server that changes a part, and its index to match.
    let sql = stack.sql().await;
    let query = "SELECT encode(hash, 'hex') FROM cache.parts JOIN cache.blobs ON id = blob WHERE number = 1";
    let hash: String = sqlx::query_scalar(query).fetch_one(&sql).await.unwrap();
    let last = blobs.names().await.into_iter().find(|name| name.contains(&hash)).unwrap();
    let sound = blobs.read(&last).await;
    blobs.flip_a_bit(&last).await;
    download(&mine, &["--force"]).await.fails(1, "damaged");
    blobs.write(&last, sound).await;
    let swap = "UPDATE cache.parts SET blob = (SELECT blob FROM cache.parts WHERE number = 0)";
    sqlx::query(swap).execute(&sql).await.unwrap();
    download(&mine, &["--force"]).await.fails(5, "not what its sender sealed");
    sqlx::query("UPDATE cache.files SET state = 'removed'").execute(&sql).await.unwrap();
    download(&mine, &["--force"]).await.fails(1, "no longer has this file");
    assert!(names_in(&inbox) == [name] && fs::read(mine).unwrap() == b"mine");
}
