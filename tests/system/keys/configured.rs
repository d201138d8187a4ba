//! Servers whose secrets are the files that `init` makes: one process as in the package, and one for
//! each service as under compose.

use std::{
    ffi::OsString,
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use qpc_runtime::Config;
use qpc_tests::{Port, Program, Running, Service, Stack, User};
use qpc_tls::Authority;
use sqlx::{Connection, PgConnection};

use super::{Keys, flow, kinds};

const READY: &str = r#""message":"ready""#;

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn a_server_on_a_configuration_file_follows_every_rotation_and_starts_again() {
    let (stack, gateway) = (Stack::start().await, Port::free());
    let (owner, file) =
        (stack.new_database("own", "CREATEROLE").await, stack.path("etc/server.toml"));
    let secrets = stack.path("etc/secrets");
    let mut keys = Keys { target: vec!["--config".into(), file.into()], variables: Vec::new() };
    keys.ops(&["init", "--domain", "localhost"]).env("QPC_DATABASE_URL", &owner).run().await.ok();
    keys.variables = vec![
        variable("gateway.listen", gateway.address.to_string()),
        variable("metrics.listen", "127.0.0.1:0"),
        variable("data_dir", stack.path("data")),
    ];
    let server = || Program::server().arg("all").args(&keys.target).envs(keys.variables.clone());
    let mut running = start(server()).await;
    let user = |name: &str| user(&stack, name, &gateway, &secrets);
    fs::set_permissions(secrets.join("db-key/key"), Permissions::from_mode(0o640)).unwrap();

    keys.run(&["rotate", "federation"]).await.fails(2, "`federation.enabled`");
    assert!(keys.rotate("internal-ca").await["version"].is_null());
    let inline = keys.command(&["rotate", "auth-token"]).env("QPC_AUTH_TOKEN", "as a value");
    inline.run().await.fails(2, "QPC_AUTH_TOKEN_FILE");
    let (flow, mut kinds) = (flow(user).await, kinds());
    kinds.retain(|kind| !["federation", "internal-ca", "opaque"].contains(kind));
    keys.replace(&kinds, &flow).await;
    flow.finish().await;
    assert_eq!(secrets.join("db-key/key").metadata().unwrap().permissions().mode() & 0o777, 0o640);

    running.stop().await.ok();
    let _running = start(server()).await;
    user("bob").ok(&["login", "bob"]).await;
    keys.ops(&["doctor"]).run().await.ok();

    let (public, own) = (Authority::generate("public CA").unwrap(), stack.path("own.pem"));
    let pem = public.issue(&["localhost"]).unwrap();
    fs::write(&own, pem.certificate + &pem.key).unwrap();
    let own = own.to_str().unwrap();
    keys.run(&["rotate", "tls", "--cert", own, "--key", own]).await.ok();
    fs::write(secrets.join("tls/ca.crt"), &public.pem().certificate).unwrap();
    user("carol").ok(&["register", "carol"]).await;
    keys.run(&["rotate", "tls"]).await.fails(2, "--cert and --key");
}

#[tokio::test]
#[ignore = "it is long; run `scripts/test-full recovery`"]
async fn services_with_a_folder_and_a_role_each_follow_every_rotation_of_their_files() {
    let (stack, ports) = (Stack::start().await, Service::ALL.map(|_| Port::free()));
    let (owner, secrets) = (stack.new_database("own", "CREATEROLE").await, stack.path("secrets"));
    fs::create_dir_all(secrets.join("database")).unwrap();
    fs::write(secrets.join("database/url"), &owner).unwrap();
    fs::write(secrets.join("database/password"), "secret").unwrap();
    let init =
        || Program::ops().args(["init", "--database", "db:5432", "--secrets-dir"]).arg(&secrets);
    init().run().await.ok();

    let section = |service: Service| service.name().replace('-', "_");
    let file = |key: &str, name: &str| variable(key, secrets.join(name));
    let role = |it: Service| {
        file(&format!("{}.database_url_file", section(it)), &format!("{it}/database-url"))
    };
    let mut shared = vec![
        file("db_key_file", "db-key/key"),
        file("auth.token_file", "sign-up/token"),
        file("tls.cert", "tls/tls.crt"),
        file("tls.key", "tls/tls.key"),
        variable("federation.enabled", "true"),
        variable("data_dir", stack.path("data")),
    ];
    for key in ["metrics.listen", "federation.listen", "cache.http_listen"] {
        shared.push(variable(key, "127.0.0.1:0"));
    }
    for (service, port) in Service::ALL.into_iter().zip(&ports) {
        shared.push(variable(&Config::listen_key(service), port.address.to_string()));
        shared.push(variable(&format!("{}.address", section(service)), port.address.to_string()));
    }
    let mut keys = Keys { target: Vec::new(), variables: shared.clone() };
    keys.variables.extend(Service::BEHIND_GATEWAY.map(role));
    keys.variables.push(file("database.url_file", "database/url"));
    let migrate = || Program::server().arg("migrate").envs(keys.variables.clone()).run();
    migrate().await.ok();
    let service = |service: Service| {
        let own = [("ca", "ca.crt"), ("cert", "tls.crt"), ("key", "tls.key")];
        let own =
            own.map(|(key, name)| file(&format!("internal.{key}"), &format!("{service}/{name}")));
        let role = (service != Service::Gateway).then(|| role(service));
        start(Program::server().arg(service.name()).envs(shared.clone()).envs(own).envs(role))
    };
    let _running = futures::future::join_all(Service::ALL.map(service)).await;
    keys.ops(&["smoke"]).run().await.ok();

    let old_role = fs::read_to_string(secrets.join("cache/database-url")).unwrap();
    let (flow, mut kinds) = (flow(|name| user(&stack, name, &ports[0], &secrets)).await, kinds());
    kinds.retain(|kind| !["session", "federation", "opaque"].contains(kind));
    keys.replace(&kinds, &flow).await;
    flow.finish().await;
    if kinds.contains(&"db-password") {
        let read = |name: &str| fs::read_to_string(secrets.join(name)).unwrap();
        assert_eq!(read("database/url"), owner.replace("secret", &read("database/password")));
        for url in [owner, old_role] {
            assert!(PgConnection::connect(&url).await.is_err());
        }
    }

    // As at the next `docker compose up`.
    assert!(!init().run().await.ok().stdout.contains("created"));
    migrate().await.ok();
    keys.ops(&["smoke"]).run().await.ok();
}

fn variable(key: &str, value: impl Into<OsString>) -> (String, OsString) {
    (format!("QPC_{}", key.replace('.', "_").to_ascii_uppercase()), value.into())
}

async fn start(program: Program) -> Running {
    let mut running = program.spawn();
    running.wait_for(READY).await;
    running
}

/// With the token that is in its file now.
fn user(stack: &Stack, name: &str, gateway: &Port, secrets: &Path) -> User {
    (stack.user(name).with("QPC_SERVER", gateway.address))
        .with("QPC_CA_CERT", secrets.join("tls/ca.crt").display())
        .with("QPC_AUTH_TOKEN", fs::read_to_string(secrets.join("sign-up/token")).unwrap())
}
