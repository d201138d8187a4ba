//! What every service gets from the shared runtime, seen from outside the process.

mod configuration;
mod database;
mod telemetry;

use nix::sys::signal::Signal;
use qpc_rpc::AuthServiceClient;
use qpc_tests::{
    Credentials, Port, Program, RawAccount, Service, Stack, Transport, eventually, get, is_running,
};
use qpc_wire::pb;
use rustls::NamedGroup;
use tonic::Code;

/// Ports for a `qpc-server all`, whose defaults are on every address.
struct Listeners {
    gateway: Port,
    metrics: Port,
}

impl Listeners {
    fn new() -> Self {
        Self { gateway: Port::free(), metrics: Port::free() }
    }

    fn all(&self, database_url: &str) -> Program {
        Program::server()
            .arg("all")
            .env("QPC_DATABASE_URL", database_url)
            .env("QPC_GATEWAY_LISTEN", self.gateway.address.to_string())
            .env("QPC_METRICS_LISTEN", self.metrics.address.to_string())
    }
}

#[tokio::test]
async fn a_grpc_method_answers_only_its_listed_callers_over_a_hybrid_key_exchange() {
    let stack = Stack::builder().split().start().await;
    let call = async |credentials| {
        let mut auth = AuthServiceClient::new(stack.grpc_as(Service::Auth, credentials).channel());
        auth.list_devices(pb::ListDevicesRequest::default()).await
    };

    call(Credentials::Of(Service::Delivery)).await.unwrap();
    for caller in [Service::Gateway, Service::Auth, Service::KeyTransparency] {
        assert_eq!(call(Credentials::Of(caller)).await.unwrap_err().code(), Code::PermissionDenied);
    }
    for stranger in [Credentials::None, Credentials::Foreign(Service::Delivery)] {
        call(stranger).await.unwrap_err();
    }
    let refusals = async || stack.log().matches("refused a gRPC connection").count() >= 2;
    eventually("both handshakes to be refused", refusals).await;
    let calls = stack.metric(r#"qpc_grpc_calls_total{method="AuthService/ListDevices"}"#).await;
    assert_eq!(calls, 4.0, "a stranger's call never reaches the service");

    for service in Service::BEHIND_GATEWAY {
        let link = stack.grpc_as(service, Credentials::Of(Service::Gateway)).handshake().await;
        let group = link.unwrap().get_ref().1.negotiated_key_exchange_group().unwrap();
        assert_eq!(group.name(), NamedGroup::X25519MLKEM768);
    }

    let borrowed = (stack.replica(Service::Delivery))
        .env("QPC_INTERNAL_CERT", stack.dir().join("internal/auth.pem"))
        .env("QPC_INTERNAL_KEY", stack.dir().join("internal/auth-key.pem"));
    borrowed.command().run().await.fails(2, "not a certificate for delivery.qpc.internal");
}

#[tokio::test]
async fn sigterm_lets_a_call_in_flight_finish_and_then_stops_everything() {
    let patient = "shutdown_timeout = '2m'\n[internal]\ntimeout = '2m'";
    let mut stack = Stack::builder().config(patient).prepare();
    for transport in Transport::ALL {
        stack.restart().await;
        let (wire, sql, children) =
            (stack.connect(transport).await, stack.sql().await, stack.children());
        let mut obstacle = sql.begin().await.unwrap();
        sqlx::raw_sql("LOCK auth.accounts").execute(&mut *obstacle).await.unwrap();

        let login = wire.call(RawAccount::new("alice@localhost").begin_login().request);
        let shut_down = async {
            let held =
                "SELECT FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND query ~ 'opaque'";
            let is_held = async || sqlx::query(held).fetch_optional(&sql).await.unwrap().is_some();
            eventually("the call to reach the database", is_held).await;
            stack.process().signal(Signal::SIGTERM);
            let metrics = stack.metrics_address(Service::Gateway);
            eventually("the drain", async || get(metrics, "/readyz").await.unwrap().0 == 503).await;
            obstacle.rollback().await.unwrap();
        };
        let (answer, ()) = tokio::join!(login, shut_down);
        assert!(!answer.unwrap().opaque.is_empty());

        wire.closed().await;
        let output = stack.process().wait().await.ok();
        assert!(!output.stderr.contains("in flight"), "{}", output.stderr);
        assert!(!children.into_iter().any(is_running));
        stack.reconfigure(|settings| settings.split());
    }
}
