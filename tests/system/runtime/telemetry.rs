//! Metrics, logs and traces.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use axum::{Router, routing::post};
use bytes::Bytes;
use opentelemetry_proto::tonic::{
    collector::trace::v1::{
        ExportTraceServiceRequest, ExportTraceServiceResponse,
        trace_service_server::{TraceService, TraceServiceServer},
    },
    common::v1::any_value::Value as Attribute,
    trace::v1::Span,
};
use prost::Message;
use qpc_tests::{RawAccount, Stack};
use serde_json::Value;
use tonic::{
    Request, Response, Status,
    service::Routes,
    transport::{Server, server::TcpIncoming},
};

#[tokio::test]
async fn the_promised_metrics_exist_from_the_start_and_every_log_line_is_json() {
    let mut stack = Stack::start().await;
    let metrics = stack.metrics().await;
    for name in [
        "qpc_enqueue_total",
        "qpc_fetch_total",
        "qpc_delivery_queue_depth",
        "qpc_rate_limit_hit_total",
        "qpc_auth_login_failure_total",
    ] {
        assert_eq!(metrics.value(name), Some(0.0), "{name}");
    }

    let log = stack.stop().await.ok().stderr;
    assert!(log.contains("stopping"));
    for line in log.lines() {
        let entry: Value = serde_json::from_str(line).expect(line);
        assert!(
            ["timestamp", "level", "message"].iter().all(|key| entry[key].is_string()),
            "{line}"
        );
    }
}

#[tokio::test]
async fn one_trace_crosses_three_processes_by_either_protocol() {
    let mut stack = Stack::builder().split().prepare();
    for (protocol, name) in [("grpc", "alice"), ("http/protobuf", "bartholomew")] {
        let (collector, address) = Collector::start();
        stack.reconfigure(|settings| {
            settings
                .env("OTEL_EXPORTER_OTLP_ENDPOINT", format!("http://{address}"))
                .env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol)
        });
        stack.restart().await;
        RawAccount::register(&stack, name).await;
        // Stopping sends the spans that are still queued.
        stack.stop().await.ok();

        let spans = collector.0.lock().unwrap();
        assert!(spans.iter().all(|received| received.protocol == protocol));
        let call = spans.iter().find(|received| received.span.name == "FinishRegistration");
        let mut parent = call.expect("the gateway's span");
        assert_eq!(parent.service, "qpc-gateway");
        for (service, method) in [
            ("qpc-auth", "AuthService/FinishRegistration"),
            ("qpc-key-transparency", "KeyTransparencyService/Publish"),
        ] {
            let is_child = |received: &&Received| {
                (&received.span.trace_id, &received.span.parent_span_id, &received.span.name[..])
                    == (&parent.span.trace_id, &parent.span.span_id, method)
            };
            parent = spans.iter().find(is_child).expect(method);
            assert_eq!(parent.service, service);
        }
        assert!(!spans.iter().any(|received| format!("{:?}", received.span).contains(name)));
    }
}

/// An OTLP receiver, for gRPC and for HTTP on one port.
#[derive(Clone, Default)]
struct Collector(Arc<Mutex<Vec<Received>>>);

struct Received {
    protocol: &'static str,
    service: String,
    span: Span,
}

impl Collector {
    fn start() -> (Self, SocketAddr) {
        let (collector, incoming) =
            (Self::default(), TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap());
        let (by_http, address) = (collector.clone(), incoming.local_addr().unwrap());
        let export = async move |body: Bytes| {
            by_http.keep("http/protobuf", ExportTraceServiceRequest::decode(body).unwrap());
        };
        let routes = Routes::from(Router::new().route("/v1/traces", post(export)))
            .add_service(TraceServiceServer::new(collector.clone()));
        let server = Server::builder().accept_http1(true).add_routes(routes);
        tokio::spawn(server.serve_with_incoming(incoming));
        (collector, address)
    }

    fn keep(&self, protocol: &'static str, request: ExportTraceServiceRequest) {
        for batch in request.resource_spans {
            let mut attributes = batch.resource.unwrap().attributes.into_iter();
            let name = attributes.find(|attribute| attribute.key == "service.name").unwrap();
            let Some(Attribute::StringValue(service)) = name.value.unwrap().value else {
                panic!("service.name is not text");
            };
            let spans = batch.scope_spans.into_iter().flat_map(|scope| scope.spans);
            let received = spans.map(|span| Received { protocol, service: service.clone(), span });
            self.0.lock().unwrap().extend(received);
        }
    }
}

#[tonic::async_trait]
impl TraceService for Collector {
    async fn export(
        &self,
        request: Request<ExportTraceServiceRequest>,
    ) -> Result<Response<ExportTraceServiceResponse>, Status> {
        self.keep("grpc", request.into_inner());
        Ok(Response::new(ExportTraceServiceResponse::default()))
    }
}
