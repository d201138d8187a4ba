//! Which settings `dev` honours and which it ignores.

use std::fs;

use qpc_tests::{Port, Program, Service, Stack, Transport, is_running};
use qpc_tls::Authority;
use qpc_wire::pb;

#[tokio::test]
async fn another_stacks_variables_are_ignored_and_other_settings_are_honoured() {
    let unused = Port::free();
    let elsewhere = format!("postgres://other:other@{}/other", unused.address);
    let file = format!(
        "\u{feff}[limits]\r\nmessage_size = '64KiB'\r\ncommit_size = '1MiB'\r\nkey_package_size = '8KiB'\r\n\
         [database]\r\nurl = '{elsewhere}'\r\n[auth]\r\ntoken = \"it's mine\"\r\n"
    );
    let mut stack = Stack::builder()
        .config(&file)
        .env("QPC_LIMITS_COMMIT_SIZE", "2MiB")
        .env("QPC_LIMITS_KEY_PACKAGE_SIZE", "16KiB")
        .args(&["--limits-key-package-size", "32KiB"])
        .env("QPC_DB_KEY", "a key that the operator chose")
        .env("QPC_SERVER", unused.address.to_string())
        .env("QPC_AUTH_TOKEN", "another stack's")
        .env("QPC_DATABASE_URL", &elsewhere)
        .env("QPC_AUTH_DATABASE_URL", &elsewhere)
        .env("PGPORT", unused.address.port().to_string())
        .env("PGSSLMODE", "require")
        .env("PGOPTIONS", "-c default_transaction_read_only=on")
        .prepare();

    for _ in ["in one process", "split"] {
        stack.restart().await;
        let hello = stack.connect(Transport::Quic).await.call(pb::HelloRequest {}).await.unwrap();
        let limits = pb::Limits {
            channel_devices: 1000,
            attachment_bytes: 1 << 30,
            message_bytes: 64 << 10,
            commit_bytes: 2 << 20,
            key_package_bytes: 32 << 10,
        };
        assert_eq!(hello.limits, Some(limits));
        assert_eq!(stack.env()["QPC_AUTH_TOKEN"], "it's mine");
        assert_ne!(stack.owner_url(), elsewhere);
        stack.reconfigure(|settings| settings.split());
    }
    stack.register("alice").await;
    assert!(!fs::read_to_string(stack.dir().join("state.json")).unwrap().contains("operator"));

    let children = stack.children();
    stack.stop().await.ok();
    assert!(!children.into_iter().any(is_running));
    let wrong_key = stack.command().env("QPC_DB_KEY", "not the key that it began with");
    wrong_key.run().await.fails(2, "QPC_DB_KEY does not open");
    assert!(stack.children().is_empty());
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_split_service_is_given_only_its_own_secrets_and_all_the_files_it_may_open() {
    use nix::sys::resource::{Resource, getrlimit};

    let stack = Stack::builder().split().start().await;
    for service in Service::ALL {
        let pid = stack.pid(service).await;
        let variables = fs::read(format!("/proc/{pid}/environ")).unwrap();
        let variables = String::from_utf8_lossy(&variables);
        let files = variables.split('\0').filter(|it| it.starts_with("QPC_"));
        let files = files.filter_map(|it| it.split_once("_FILE="));
        let secrets: String = files.map(|(_, path)| fs::read_to_string(path).unwrap()).collect();
        let variables = secrets + &variables;
        assert!(!variables.contains(stack.owner_url()));
        for other in Service::BEHIND_GATEWAY {
            assert_eq!(variables.contains(&stack.role_url(other)), other == service);
            assert_eq!(variables.contains(&format!("/{other}-key.pem")), other == service);
        }
        let holds_keys =
            matches!(service, Service::Auth | Service::KeyTransparency | Service::Federation);
        assert_eq!(variables.contains(&stack.db_key()), holds_keys);
    }

    let replica = stack.replica(Service::Gateway);
    let mut gateway = Program::new("sh")
        .args(["-c", r#"ulimit -Sn 256 && exec "$0" gateway"#])
        .arg(Program::built("qpc-server"))
        .envs(replica.variables())
        .spawn();
    gateway.wait_for(r#""message":"ready""#).await;
    let limits = fs::read_to_string(format!("/proc/{}/limits", gateway.pid())).unwrap();
    let files = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    assert_eq!(files.split_whitespace().next(), Some(&hard.to_string()[..]));
}

#[tokio::test]
async fn with_a_certificate_of_ones_own_the_env_file_still_connects() {
    let pem = Authority::generate("own").unwrap().issue(&["*.corp.example"]).unwrap();
    let settings = Stack::builder().env("QPC_TLS_CERT", "own.pem").env("QPC_TLS_KEY", "own.key");
    let mut stack = settings.prepare();
    fs::write(stack.path("own.pem"), &pem.certificate).unwrap();
    fs::write(stack.path("own.key"), &pem.key).unwrap();
    stack.restart().await;

    stack.user("anyone").ok(&["health"]).await;
    let served = stack.connect(Transport::Tcp).await.certificate().clone();
    assert_eq!(Some(vec![served]), qpc_tls::parse_certificates(pem.certificate.as_bytes()));
}

#[tokio::test]
async fn production_refuses_a_development_stack() {
    let stack = Stack::builder().prepare();
    for value in ["1", "true", "yes"] {
        stack.command().env("QPC_PRODUCTION", value).run().await.fails(2, "devtoken");
    }
    assert!(!stack.dir().exists());
}

#[tokio::test]
async fn threads_sets_the_size_of_the_runtime_and_one_is_enough_for_every_service() {
    for wrong in ["0", "1025", "many"] {
        let check = Program::server().arg("check-config").env("QPC_THREADS", wrong);
        check.run().await.fails(2, "from 1 to 1024");
    }
    let mut stack = Stack::builder().env("QPC_THREADS", "1").start().await;
    let (alice, bob) = (stack.register("alice").await, stack.register("bob").await);
    alice.send("bob", "on one thread").await;
    bob.receives(&["on one thread"]).await;

    stack.stop().await.ok();
    stack.reconfigure(|settings| settings.env("QPC_THREADS", "200"));
    stack.restart().await;
    let threads = fs::read_dir(format!("/proc/{}/task", stack.process().pid())).unwrap();
    assert!(threads.count() > 200);
}
