//! Settings that a server refuses, and `check-config`.

use std::{fs, net::TcpListener};

use qpc_tests::{Port, Program};
use serde_json::json;
use tempfile::TempDir;

use super::Listeners;

/// Settings that are fit for production, but for a database that is not there.
struct Deployment {
    listeners: Listeners,
    database: Port,
    files: TempDir,
}

impl Deployment {
    fn new() -> Self {
        let files = tempfile::tempdir().unwrap();
        for name in ["own", "other"] {
            let pem = qpc_tls::self_signed(&["localhost"]).unwrap();
            fs::write(files.path().join(format!("{name}.pem")), pem.certificate).unwrap();
            fs::write(files.path().join(format!("{name}.key")), pem.key).unwrap();
        }
        Self { listeners: Listeners::new(), database: Port::free(), files }
    }

    fn all(&self) -> Program {
        let url = format!("postgres://qpc:hunter2@{}/qpc", self.database.address);
        self.listeners.all(&url).current_dir(&self.files).envs([
            ("QPC_PRODUCTION", "1"),
            ("QPC_AUTH_TOKEN", "a token of our own"),
            ("QPC_DB_KEY", "a database key of our own"),
            ("QPC_TLS_CERT", "own.pem"),
            ("QPC_TLS_KEY", "own.key"),
            ("QPC_DATABASE_STARTUP_TIMEOUT", "1ms"),
        ])
    }
}

#[tokio::test]
async fn production_refuses_each_setting_that_is_only_fit_for_a_trial() {
    let deployment = Deployment::new();
    let all = || deployment.all();
    all().env("QPC_AUTH_TOKEN", "devtoken").run().await.fails(2, "devtoken");
    all().env_remove("QPC_AUTH_TOKEN").run().await.fails(2, "devtoken");
    all().env("QPC_AUTH_TOKEN", "").run().await.fails(2, "QPC_AUTH_TOKEN is empty");
    all().env("QPC_DB_KEY", "").run().await.fails(2, "QPC_DB_KEY");
    let bare = all().env_remove("QPC_TLS_CERT").env_remove("QPC_TLS_KEY");
    bare.run().await.fails(2, "generates no certificate");
    assert!(!deployment.files.path().join("qpc-data").exists());
}

#[tokio::test]
async fn a_missing_or_mismatched_certificate_is_named() {
    let deployment = Deployment::new();
    let all = || deployment.all();
    all().env("QPC_TLS_CERT", "absent.pem").run().await.fails(2, "cannot read absent.pem");
    all().env("QPC_TLS_KEY", "other.key").run().await.fails(2, "other.key does not match");
    all().env_remove("QPC_TLS_KEY").run().await.fails(2, "needs its key");
}

#[tokio::test]
async fn a_port_in_use_is_named_with_its_setting() {
    let deployment = Deployment::new();
    let Listeners { gateway, metrics } = &deployment.listeners;
    for (port, setting) in [(gateway, "gateway.listen"), (metrics, "metrics.listen")] {
        let _squatter = TcpListener::bind(port.address).unwrap();
        let output = deployment.all().env("QPC_DATABASE_STARTUP_TIMEOUT", "1h").run().await;
        output.fails(1, &format!("{} is already in use", port.address)).fails(1, setting);
    }
}

#[tokio::test]
async fn a_database_that_is_down_at_the_start_exits_4_without_showing_its_password() {
    let deployment = Deployment::new();
    let cause = format!("cannot reach the database at {}", deployment.database.address);
    let output = deployment.all().run().await.fails(4, &cause);
    assert!(!output.stderr.contains("hunter2"));
}

#[tokio::test]
async fn sigterm_while_waiting_for_the_database_exits_cleanly() {
    let deployment = Deployment::new();
    let mut server = deployment.all().env("QPC_DATABASE_STARTUP_TIMEOUT", "1h").spawn();
    server.wait_for("waiting for the database").await;
    let metrics = deployment.listeners.metrics.address;
    assert_eq!(qpc_tests::get(metrics, "/healthz").await.unwrap().0, 200);
    assert_eq!(qpc_tests::get(metrics, "/readyz").await.unwrap().0, 503);
    server.stop().await.ok();
}

#[tokio::test]
async fn check_config_reads_files_as_windows_saves_them_and_reports_every_mistake() {
    let folder = tempfile::tempdir().unwrap();
    let check = async |name: &str, text: &str, arguments: &[&str]| {
        fs::write(folder.path().join(name), format!("\u{feff}{}", text.replace('\n', "\r\n")))
            .unwrap();
        let command = Program::server().args(["check-config", "--config", name]).args(arguments);
        command.current_dir(&folder).run().await
    };

    let toml = "[database]\nurl = 'postgres://qpc@localhost/qpc'\n";
    assert!(check("a.toml", toml, &[]).await.ok().stdout.starts_with("ok"));
    check("a.toml", toml, &["auth"]).await.fails(2, "QPC_INTERNAL_CERT");
    let yaml = "database:\n  url: postgres://qpc@localhost/qpc\n";
    let report = check("a.yaml", yaml, &["--json"]).await.ok().object();
    assert_eq!((&report["ok"], &report["errors"]), (&json!(true), &json!([])));
    assert!(report["warnings"].to_string().contains("devtoken"));

    let wrong = "[delivery]\nretension = '1d'\n[limits]\nmessage_size = 'big'\n";
    let output = check("b.toml", wrong, &["--json"]).await;
    let report = output.fails(2, "did you mean `delivery.retention`").object();
    assert_eq!(report["ok"], false);
    assert_eq!(report["errors"].as_array().unwrap().len(), 2);
}
