//! `qpc-server dev`.

mod recovery;
mod settings;

use std::{
    fs::{self, DirBuilder},
    net::{SocketAddr, TcpListener, UdpSocket},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::Path,
};

use qpc_tests::{Port, Service, Stack, Transport, Wire, is_running};
use qpc_wire::pb;
use sqlx::{Connection, PgConnection};

#[tokio::test]
async fn a_stack_serves_from_an_awkward_path_under_a_private_folder_and_keeps_its_addresses() {
    let folder = format!("private/it's \"my\" $HOME/größe 港/{}", "long".repeat(50));
    let mut stack = Stack::builder().folder(&folder).args(&["--domain", "chat.example"]).prepare();
    DirBuilder::new().mode(0o700).create(stack.path("private")).unwrap();
    stack.restart().await;

    let env = stack.env().clone();
    assert_eq!(env["QPC_AUTH_TOKEN"], "devtoken");
    assert_eq!(env["QPC_SERVER_NAME"], "chat.example");
    assert!(Path::new(&env["QPC_CA_CERT"]).is_absolute());
    for name in ["chat.example", "localhost", "127.0.0.1"] {
        let wire = Wire::connect(Transport::Quic, stack.address(), name, &stack.trust()).await;
        assert_eq!(wire.unwrap().call(pb::HelloRequest {}).await.unwrap().domain, "chat.example");
    }
    assert_eq!(mode(&stack.path("private")), 0o700);
    for secret in ["env", "state.json", "tls/ca-key.pem", "tls/gateway-key.pem"] {
        assert_eq!(mode(&stack.dir().join(secret)), 0o600, "{secret}");
    }

    let query = "SELECT current_setting('fsync'), current_setting('listen_addresses'),
        (SELECT bool_and(auth_method = 'scram-sha-256') FROM pg_hba_file_rules)";
    let settings: (String, String, bool) =
        sqlx::query_as(query).fetch_one(&stack.sql().await).await.unwrap();
    assert_eq!(settings, ("on".into(), "127.0.0.1".into(), true));
    let guess = stack.owner_url().replacen("qpc:", "qpc:wrong", 1);
    assert!(PgConnection::connect(&guess).await.is_err());

    stack.command().run().await.fails(1, "already running");
    let (trust, postgres) = (stack.trust(), stack.postgres_pid().await);
    assert_eq!(stack.stop().await.ok().stdout.lines().count(), 1);
    assert!(!is_running(postgres));

    stack.reconfigure(|_| Stack::builder().folder(&folder));
    let changed = stack.command().args(["--domain", "other.example"]).run().await;
    changed.fails(2, "chat.example, which cannot change to other.example");
    let squatter = UdpSocket::bind(stack.address()).unwrap();
    stack.command().run().await.fails(1, &format!("port {}", stack.address().port()));
    drop(squatter);
    stack.restart().await;
    assert_eq!((stack.env(), stack.trust()), (&env, trust));
}

#[tokio::test]
async fn stacks_that_start_together_get_ports_of_their_own_on_loopback() {
    let port = Port::free();
    let fixed = Stack::builder().args(&["--port", &port.address.port().to_string()]);
    let (fixed, picked) = tokio::join!(fixed.start(), Stack::builder().split().start());
    assert_eq!(fixed.address(), port.address);
    for stack in [&fixed, &picked] {
        for transport in Transport::ALL {
            stack.connect(transport).await.call(pb::HealthRequest {}).await.unwrap();
        }
    }

    let mut addresses = vec![fixed.address(), fixed.metrics_address(Service::Gateway)];
    for service in Service::ALL {
        addresses.extend([picked.service_address(service), picked.metrics_address(service)]);
    }
    // On Linux, another loopback address is free only if the listener is not on every address.
    for address in addresses.into_iter().filter(|_| cfg!(target_os = "linux")) {
        TcpListener::bind(SocketAddr::from(([127, 0, 0, 2], address.port()))).unwrap();
    }
}

#[tokio::test]
async fn a_port_in_use_on_either_protocol_is_named() {
    let port = Port::free();
    let stack = Stack::builder().args(&["--port", &port.address.port().to_string()]).prepare();
    let squatter = UdpSocket::bind(port.address).unwrap();
    stack.command().run().await.fails(1, &format!("UDP port {} is already in use", port.address));
    drop(squatter);
    let _squatter = TcpListener::bind(port.address).unwrap();
    stack.command().run().await.fails(1, &format!("TCP port {} is already in use", port.address));
}

#[tokio::test]
async fn a_folder_that_is_not_this_releases_is_left_alone() {
    let stack = Stack::builder().prepare();
    fs::create_dir(stack.dir()).unwrap();
    fs::write(stack.dir().join("env"), "someone's own").unwrap();
    stack.command().run().await.fails(2, "is not from `qpc-server dev`");

    for (state, cause) in [(r#"{"format": 2}"#, "has format 2"), ("{", "cannot read")] {
        fs::write(stack.dir().join("state.json"), state).unwrap();
        stack.command().run().await.fails(1, cause);
        assert_eq!(fs::read_to_string(stack.dir().join("state.json")).unwrap(), state);
    }
    assert_eq!(fs::read_to_string(stack.dir().join("env")).unwrap(), "someone's own");
}

#[tokio::test]
async fn nobody_else_may_plant_files_in_the_folder() {
    let mut stack = Stack::builder().prepare();
    fs::create_dir(stack.dir()).unwrap();
    fs::set_permissions(stack.dir(), fs::Permissions::from_mode(0o777)).unwrap();
    stack.restart().await;
    stack.stop().await;
    assert_eq!(mode(stack.dir()), 0o755);

    // Only root can give a file away.
    if nix::unistd::geteuid().is_root() {
        for planted in [stack.dir().join("run"), stack.dir().to_owned()] {
            std::os::unix::fs::chown(planted, Some(1234), None).unwrap();
            stack.command().run().await.fails(2, "belongs to another user");
        }
    }
}

#[tokio::test]
async fn without_postgresql_the_error_says_how_to_get_it() {
    let stack = Stack::builder().prepare();
    let output = stack.command().env("QPC_POSTGRES_BIN", stack.path("none")).run().await;
    output.fails(2, "needs PostgreSQL").fails(2, "make setup");
}

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}
