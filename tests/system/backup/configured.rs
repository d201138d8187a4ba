//! A server with a configuration, as the package and compose have it.

use std::{fs, path::PathBuf};

use qpc_tests::{Port, Program, Running, Stack};
use sqlx::PgPool;

use super::{Safe, contents, count, new_database, noise, until_count};

/// The folders of one machine. All have the same ports, as if the domain's address moved along.
struct Machine<'a> {
    root: PathBuf,
    ports: &'a [Port; 2],
}

impl Machine<'_> {
    fn run(&self, program: Program, arguments: &[&str]) -> Program {
        (program.args(arguments).arg("--config").arg(self.root.join("etc/server.toml")))
            .env("QPC_GATEWAY_LISTEN", self.ports[0].address.to_string())
            .env("QPC_METRICS_LISTEN", self.ports[1].address.to_string())
            .env("QPC_DATA_DIR", self.root.join("data"))
    }

    fn ops(&self, arguments: &[&str]) -> Program {
        self.run(Program::ops(), arguments)
    }

    async fn init(&self, owner: &str) {
        self.ops(&["init", "--domain", "chat.example"])
            .env("QPC_DATABASE_URL", owner)
            .run()
            .await
            .ok();
    }

    async fn serve(&self) -> Running {
        let mut server = self.run(Program::server(), &["all"]).spawn();
        server.wait_for(r#""message":"ready""#).await;
        server
    }

    fn secret(&self, name: &str) -> String {
        fs::read_to_string(self.root.join("etc/secrets").join(name)).unwrap()
    }
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_server_moves_to_a_bare_machine_or_to_one_with_other_keys_and_a_killed_restore_is_never_served()
 {
    let (stack, safe, ports) =
        (Stack::start().await, Safe::new().await, [Port::free(), Port::free()]);
    let [old, bare, other] =
        ["old", "bare", "other"].map(|name| Machine { root: stack.path(name), ports: &ports });
    old.init(&new_database(&stack, "one").await).await;
    let mut server = old.serve().await;
    let user = |name| {
        (stack.user(name).with("QPC_SERVER", ports[0].address).without("QPC_SERVER_NAME"))
            .with("QPC_CA_CERT", old.root.join("etc/secrets/tls/ca.crt").display())
            .with("QPC_AUTH_TOKEN", old.secret("sign-up/token"))
    };
    let (alice, bob, plans) = (user("alice"), user("bob"), noise("plans", 1000));
    tokio::join!(alice.ok(&["register", "alice"]), bob.ok(&["register", "bob"]));
    fs::write(safe.path("plans"), &plans).unwrap();
    let sent = alice.json(&["send", "bob", "see this", "--file", &safe.path("plans")]).await;
    let archive = safe.path("one.age");
    let created = old.ops(&safe.create(&archive)).arg("--verify").run().await.ok();
    assert!(
        created.object()["verified_at"].is_string() && !created.stderr.contains("warning"),
        "{created:?}"
    );
    server.stop().await.ok();

    // The archive's own URL leads to the old database, which is in use.
    let restore = safe.open("restore", &archive);
    bare.ops(&restore).run().await.fails(1, "the database is not empty");
    assert!(!bare.root.exists());
    let owner = new_database(&stack, "two").await;
    bare.ops(&restore).env("QPC_DATABASE_URL", &owner).run().await.ok();
    assert_eq!(bare.secret("database/url"), owner);
    let mut server = bare.serve().await;
    assert_eq!(qpc_tests::User::texts(&bob.recv_events(1).await), ["see this"]);
    bob.ok(&["download", sent[0]["id"].as_str().unwrap(), "--output", &safe.path("copy")]).await;
    assert!(fs::read(safe.path("copy")).unwrap() == plans);
    server.stop().await.ok();

    // Other keys, as after `init` on a new machine or a rotation on the old one.
    let owner = new_database(&stack, "three").await;
    other.init(&owner).await;
    let (before, own_key) = (contents(&other.root), other.secret("db-key/key"));
    other.ops(&restore).run().await.fails(2, "db-key/key");
    assert_eq!(contents(&other.root), before);

    // pg_restore waits for this transaction, which is making one of its schemas.
    let sql = PgPool::connect(&owner).await.unwrap();
    let mut obstacle = sql.begin().await.unwrap();
    sqlx::query("CREATE SCHEMA delivery").execute(&mut *obstacle).await.unwrap();
    let waiting = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'qpc-restore' AND wait_event_type = 'Lock'";
    let start = async || {
        let running = other.ops(&restore).arg("--yes").spawn();
        until_count(&sql, waiting, 1).await;
        running
    };
    let mut interrupted = start().await;
    other.ops(&restore).arg("--yes").run().await.fails(1, "another restore");
    interrupted.stop().await.fails(1, "interrupted");
    assert_eq!(contents(other.root.join("etc")), before);
    start().await.kill().await;
    obstacle.rollback().await.unwrap();
    other.run(Program::server(), &["all"]).run().await.fails(1, "a restore has not finished");
    assert_eq!(count(&sql, "SELECT count(*) FROM pg_roles WHERE rolname = 'three_auth'").await, 0);

    other.ops(&restore).run().await.fails(2, "the cache's store has files of this server");
    other.ops(&restore).arg("--yes").run().await.ok();
    for name in ["db-key/key", "sign-up/token", "tls/tls.key", "authorities/tls-ca/tls.key"] {
        assert_eq!(other.secret(name), old.secret(name));
    }
    assert_eq!(other.secret("database/url"), owner);
    assert!(
        contents(other.root.join("etc/secrets/db-key"))
            .values()
            .any(|bytes| bytes == own_key.as_bytes())
    );
    let _server = other.serve().await;
    user("alice").ok(&["login", "alice"]).await;
}
