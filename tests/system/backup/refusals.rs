//! What cannot be restored is refused, and the target stays as it was.

use std::{fs, path::Path};

use qpc_tests::{Program, Stack};
use sqlx::PgPool;

use super::{METRIC, Safe, contents, count, new_database, on_folder};

/// `forge NAME COMMAND [TAR'S OPTIONS]` packs the archive anew, after COMMAND has run among its entries.
/// Anyone who knows the recipient can do that.
const FORGE: &str = r#"
    age -d -i key good > plain.tar
    forge() {
        mkdir "$1.d"; tar -xC "$1.d" -f plain.tar; tar -tf plain.tar > "$1.d/list"
        (cd "$1.d"; eval "$2"; tar -cP --format=ustar "${@:3}" -T list) | age -r "$RECIPIENT" > "$1"
    }
    forge repacked true
    forge newer 'sed -i "s/\"format\": 1/\"format\": 2/" header.json'
    forge later 'sed -i "s/\"auth\": [0-9]*/\"auth\": 9999/" header.json'
    forge dump 'sed -i s/localhost/localhoax/ database/*'
    forge keys 'echo other > files/settings/db_key'
    forge blob 'echo other > blobs/*/*'
    forge short 'sed -i /^blobs/d list'
    forge endless 'sed -i /^manifest/d list'
    forge upwards true --transform 's,tls/ca.pem,../escaped,'
    forge rooted true --transform "s,^files/dev/tls/ca.pem,$PWD/escaped,"
    forge link 'ln -sf ../../../key files/dev/tls/ca.pem'
    forge rows 'sed -i "s/\"cache.files\": 1/\"cache.files\": 2/" manifest.json'
    tar -c key | age -r "$RECIPIENT" > foreign
"#;

#[tokio::test]
async fn a_bad_archive_a_wrong_key_or_a_target_in_use_is_refused_and_nothing_changes() {
    let (stack, safe, stranger) = tokio::join!(Stack::start(), Safe::new(), Safe::new());
    stack.build_machine(&["ci"]).await.upload("app", b"app").await.is(201);
    let good = safe.path("good");
    stack.ops(&safe.create(&good)).await.ok();
    safe.shell(FORGE).await;
    let bytes = fs::read(&good).unwrap();
    let flipped = |at: usize| [&bytes[..at], &[bytes[at] ^ 1], &bytes[at + 1..]].concat();
    for (name, bytes) in [
        ("empty", Vec::new()),
        ("half", bytes[..bytes.len() / 2].to_vec()),
        ("nearly", bytes[..bytes.len() - 1].to_vec()),
        ("longer", [&bytes[..], b"\n"].concat()),
        ("flipped", flipped(bytes.len() / 2)),
        ("last", flipped(bytes.len() - 1)),
    ] {
        fs::write(safe.path(name), bytes).unwrap();
    }

    let (owner, folder, machine) =
        (new_database(&stack, "own").await, safe.path("new"), safe.path("machine"));
    let on_database = || {
        let variables = [
            ("QPC_DB_KEY_FILE", format!("{machine}/key")),
            ("QPC_DATA_DIR", format!("{machine}/data")),
        ];
        Program::ops().envs(variables).env("QPC_DATABASE_URL", &owner)
    };
    let sql = PgPool::connect(&owner).await.unwrap();
    let assert_untouched = async || {
        assert!(
            ![&folder, &machine, &safe.path("escaped")].iter().any(|path| Path::new(path).exists())
        );
        assert_eq!(
            count(
                &sql,
                "SELECT count(*) FROM pg_namespace WHERE nspname !~ '^(pg_|public|information_)'"
            )
            .await,
            0
        );
    };
    let cut = "cut short or altered";
    for (name, key, cause) in [
        ("good", &stranger, "does not open with this identity"),
        ("absent", &safe, "there is no"),
        ("empty", &safe, "does not begin as an age file"),
        ("half", &safe, cut),
        ("nearly", &safe, cut),
        ("longer", &safe, cut),
        ("flipped", &safe, cut),
        ("last", &safe, cut),
        ("foreign", &safe, "is no backup"),
        ("newer", &safe, "has format 2, which is newer"),
        ("later", &safe, "tables of a newer release"),
        ("dump", &safe, "do not match the checksums"),
        ("keys", &safe, "do not match the checksums"),
        ("blob", &safe, "fails its checksum"),
        ("short", &safe, "do not match the checksums"),
        ("endless", &safe, "ends before its manifest"),
        ("upwards", &safe, "is no plain file inside it"),
        ("rooted", &safe, "is no plain file inside it"),
        ("link", &safe, "is no plain file inside it"),
    ] {
        for target in [on_folder(&folder), on_database()] {
            let refused =
                target.args(key.open("restore", &safe.path(name))).run().await.fails(1, cause);
            assert!(
                !refused.stderr.contains("restoring") && refused.stdout.is_empty(),
                "{name}: {refused:?}"
            );
            assert_untouched().await;
        }
    }

    // Only loading this one shows what is wrong, and then all is taken back.
    on_folder(&folder)
        .args(safe.open("restore", &safe.path("rows")))
        .run()
        .await
        .fails(1, "cache.files does not have the rows");
    assert_untouched().await;

    let restore = safe.open("restore", &good);
    on_database()
        .env("QPC_DOMAIN", "other.example")
        .env_remove("QPC_DB_KEY_FILE")
        .args(restore)
        .run()
        .await
        .fails(2, "set its domain to localhost");
    on_database()
        .env("QPC_DB_KEY", "another key")
        .env_remove("QPC_DB_KEY_FILE")
        .args(restore)
        .run()
        .await
        .fails(2, "is not the archive's");
    Program::ops()
        .args(["--release", "chat"])
        .args(restore)
        .run()
        .await
        .fails(2, "restore.archive");
    assert_untouched().await;
    sqlx::query("CREATE TABLE notes ()").execute(&sql).await.unwrap();
    on_database().args(restore).run().await.fails(1, "the database is not empty");
    on_database()
        .env("QPC_DATABASE_URL", stack.owner_url())
        .args(restore)
        .run()
        .await
        .fails(1, "the database is not empty");
    stack.ops(&restore).await.fails(1, "is not empty");
    assert_untouched().await;
    let own = contents(stranger.folder.path());
    on_folder(stranger.folder.path()).args(restore).run().await.fails(1, "is not empty");
    assert_eq!(contents(stranger.folder.path()), own);

    // An archive that rots no longer counts.
    let repacked = safe.path("repacked");
    stack.ops(&safe.open("verify", &repacked)).await.ok();
    assert!(stack.metric(METRIC).await > 0.0);
    fs::copy(safe.path("last"), &repacked).unwrap();
    stack.ops(&safe.open("verify", &repacked)).await.fails(1, cut);
    assert_eq!(stack.metric(METRIC).await, 0.0);
}
