//! API keys: what they reach, how they end, their limits and their audit log.

use std::fs;

use qpc_tests::{Blobs, Curl, Program, Service, Stack, eventually, eventually_some};
use qpc_tls::Authority;
use serde_json::json;

#[tokio::test]
async fn a_key_reaches_only_its_project_and_only_while_it_is_valid_and_all_that_is_audited() {
    let (mut stack, _blobs) = Blobs::start(Stack::builder()).await;
    let writer = stack.build_machine(&["writer"]).await;
    let reader = stack.build_machine(&["reader", "--read-only"]).await;
    let other = stack.build_machine(&["other", "--project", "web", "--expires-in", "1h"]).await;
    stack.ops(&["cache-key", "create", "writer"]).await.fails(1, "exists");
    stack.ops(&["cache-key", "create", "a b"]).await.fails(2, "1 to 64");
    stack.ops(&["cache-key", "revoke", "nobody"]).await.fails(1, "no key named nobody");

    for (verb, name) in [("revoke", "writer"), ("create", "spare")] {
        assert!(
            stack
                .ops(&["cache-key", verb, name, "--dry-run"])
                .await
                .ok()
                .stdout
                .starts_with("would")
        );
    }
    writer.upload("a", b"ours").await.is(201);
    reader.download("a").await.holds(b"ours");
    reader.upload("a", b"changed").await.fails(403, "read-only");
    reader.delete("a").await.fails(403, "read-only");
    other.download("a").await.is(404);
    other.delete("a").await.is(404);
    other.upload("a", b"theirs").await.is(201);
    writer.download("a").await.holds(b"ours");

    let expire = "UPDATE cache.keys SET expires_at = expires_at - interval '1 hour'";
    sqlx::query(expire).execute(&stack.sql().await).await.unwrap();
    // By the role's own URL in a file, as on a server that is no dev stack.
    let config = stack.path("server.yaml");
    fs::write(&config, format!("cache:\n  database_url: {}\n", stack.role_url(Service::Cache)))
        .unwrap();
    let by_config = Program::new(Program::built("qpc-ops")).args(["cache-key", "revoke", "writer"]);
    by_config.arg("--config").arg(config).run().await.ok();
    let forged = format!("qpc_cache_{}", "0".repeat(64));
    for key in [&writer.key[..], &other.key, &forged, "", "x"] {
        let answer = Curl::new(&writer.url, key).download("a").await.is(401);
        assert_eq!(answer.json(), json!({"error": "unauthorized"}));
    }
    reader.download("a").await.holds(b"ours");

    let keys = stack.ops(&["--json", "cache-key", "list"]).await.ok().json();
    let states: Vec<_> =
        keys.iter().map(|key| json!([key["name"], key["project"], key["state"]])).collect();
    let expected = json!([
        ["writer", "default", "revoked"],
        ["reader", "default", "active"],
        ["other", "web", "expired"]
    ]);
    assert_eq!(json!(states), expected);
    stack.assert_blind_to(&[&writer.key[10..], &reader.key[10..], &other.key[10..]]).await;

    // What is still in memory is saved on the way down.
    stack.stop().await.ok();
    stack.ops(&["cache-key", "list"]).await.fails(4, "is not running");
    stack.restart().await;
    let entries = stack.ops(&["--json", "cache-key", "audit"]).await.ok().json();
    let times = |key: Option<&str>, action: &str, status: Option<u16>| -> u64 {
        let is_it = |entry: &&serde_json::Value| {
            json!([entry["key"], entry["action"], entry["status"]]) == json!([key, action, status])
        };
        entries.iter().filter(is_it).map(|entry| entry["times"].as_u64().unwrap()).sum()
    };
    assert_eq!(times(Some("writer"), "create-key", None), 1);
    assert_eq!(times(Some("writer"), "upload", Some(201)), 1);
    assert_eq!(times(Some("writer"), "revoke-key", None), 1);
    assert_eq!(times(Some("writer"), "download", Some(401)), 1);
    assert_eq!(times(Some("reader"), "download", Some(200)), 2);
    assert_eq!(times(Some("reader"), "upload", Some(403)), 1);
    assert_eq!(times(None, "download", Some(401)), 3);
    let table = stack.ops(&["cache-key", "audit", "other", "--last", "4"]).await.ok().stdout;
    assert!(
        table.lines().count() == 5 && table.contains("127.0.0.1") && !table.contains("reader"),
        "{table}"
    );

    stack.reconfigure(|settings| settings.env("QPC_CACHE_AUDIT_RETENTION", "1ms"));
    stack.restart().await;
    eventually("old entries to go", async || {
        stack.ops(&["cache-key", "audit"]).await.ok().stdout.is_empty()
    })
    .await;
}

#[tokio::test]
async fn over_tls_a_flood_is_told_when_to_retry_and_stops_no_other_key() {
    let authority = Authority::generate("builds").unwrap();
    let (pem, files) = (authority.issue(&["127.0.0.1"]).unwrap(), tempfile::tempdir().unwrap());
    let write = |name: &str, text: &str| {
        fs::write(files.path().join(name), text).unwrap();
        files.path().join(name).display().to_string()
    };
    let settings = Stack::builder()
        .env("QPC_CACHE_TLS_CERT", write("cert.pem", &pem.certificate))
        .env("QPC_CACHE_TLS_KEY", write("key.pem", &pem.key))
        .env("QPC_CACHE_REQUEST_RATE", "1");
    let (stack, _blobs) = Blobs::start(settings).await;
    let (mut calm, mut busy) =
        (stack.build_machine(&["calm"]).await, stack.build_machine(&["busy"]).await);
    assert_eq!(calm.call("health", &[]).await.code, 60, "curl does not know the CA");
    for machine in [&mut calm, &mut busy] {
        machine.options = vec!["--cacert".into(), write("ca.pem", &authority.pem().certificate)];
    }
    let bytes = super::noise("a", 2 * super::MIB);
    calm.upload("a", &bytes).await.is(201);

    let guesser = Curl { key: format!("qpc_cache_{}", "0".repeat(64)), ..busy.clone() };
    for (machine, cause) in [(busy, "requests with this key"), (guesser, "unknown keys")] {
        // One connection, and many requests on it.
        let path = "artifacts/a?[1-300]";
        let flood = async || {
            let options = ["--no-globoff", "-w", " %{http_code} %header{retry-after}\n"];
            let lines = machine.command(path, &options).run().await.ok().stdout;
            lines.lines().find(|line| line.contains(" 429 ")).map(str::to_owned)
        };
        let refusal = eventually_some("a refusal", flood).await;
        assert!(refusal.contains(cause) && refusal.ends_with(" 429 1"), "{refusal}");
        calm.download("a").await.holds(&bytes);
    }
    assert!(stack.metric(r#"qpc_rate_limit_hit_total{limit="cache_key"}"#).await > 0.0);
}
