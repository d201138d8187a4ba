//! Serves gRPC to the callers that each method lists.

use std::{
    convert::Infallible,
    task::{self, Poll},
    time::{Duration, Instant},
};

use futures::future::BoxFuture;
use prometheus::{HistogramVec, IntCounterVec};
use qpc_rpc::{ReadinessService, ReadinessServiceServer, Service};
use qpc_wire::{ErrorCode, pb};
use tokio::{net::TcpListener, sync::mpsc, task::JoinSet};
use tokio_rustls::server::TlsStream;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{
    Code, Request, Response, Status,
    body::Body,
    service::Routes,
    transport::{
        Server,
        server::{TcpConnectInfo, TlsConnectInfo},
    },
};
use tracing::Instrument;

use super::{InternalTls, KEEP_ALIVE, WINDOW_BYTES, revocable::Revocable, tls};
use crate::{Context, Fatal, Fault, Metrics, listen, telemetry};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_HANDSHAKES: usize = 256;

#[derive(Clone)]
pub(crate) struct ServerMetrics {
    calls: IntCounterVec,
    seconds: HistogramVec,
}

impl ServerMetrics {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        Self {
            calls: metrics.counters(
                "qpc_grpc_calls_total",
                "gRPC calls answered.",
                &["method", "code"],
            ),
            seconds: metrics.timers(
                "qpc_grpc_call_seconds",
                "Time to answer a gRPC call.",
                &["method"],
            ),
        }
    }
}

/// Returns once the service is told to stop and the calls in flight have ended.
pub(crate) async fn serve(
    context: &Context,
    listener: TcpListener,
    routes: Routes,
) -> Result<(), Fatal> {
    let routes =
        routes.add_service(ReadinessServiceServer::new(Readiness(context.clone()))).prepare();
    let guard = Guard { routes, service: context.service, metrics: context.shared.grpc.clone() };
    let (sender, connections) = mpsc::channel(16);
    context.spawn(accept(listener, context.tls.clone(), sender));
    Server::builder()
        .timeout(context.config.internal.timeout)
        .max_concurrent_streams(None)
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(4 * WINDOW_BYTES)
        .http2_keepalive_interval(Some(10 * KEEP_ALIVE))
        .serve_with_incoming_shutdown(guard, ReceiverStream::new(connections), context.stopping())
        .await
        .map_err(|error| Fatal::Failed(error.into()))
}

async fn accept(
    listener: TcpListener,
    tls: InternalTls,
    connections: mpsc::Sender<Result<TlsStream<Revocable>, Infallible>>,
) {
    let mut handshakes = JoinSet::new();
    loop {
        tokio::select! {
            (stream, peer) = listen::accept(&listener), if handshakes.len() < MAX_HANDSHAKES => {
                let handshake = tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.clone().accept(stream));
                let connections = connections.clone();
                handshakes.spawn(async move {
                    match handshake.await {
                        Ok(Ok(stream)) => drop(connections.send(Ok(stream)).await),
                        Ok(Err(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
                            tracing::warn!(%peer, %error, "refused a gRPC connection");
                        }
                        // A port probe.
                        _ => {}
                    }
                });
            }
            Some(_) = handshakes.join_next() => {}
        }
    }
}

#[derive(Clone)]
struct Guard {
    routes: Routes,
    service: Service,
    metrics: ServerMetrics,
}

impl tower::Service<http::Request<Body>> for Guard {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut task::Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: http::Request<Body>) -> Self::Future {
        let (method, callers) =
            qpc_rpc::method_rule(request.uri().path()).unwrap_or(("unknown", &[]));
        let chain = request
            .extensions()
            .get::<TlsConnectInfo<TcpConnectInfo>>()
            .and_then(TlsConnectInfo::peer_certs);
        let leaf = chain.as_ref().and_then(|chain| chain.first());
        let allowed =
            leaf.is_some_and(|leaf| callers.iter().any(|&caller| tls::names(leaf, caller)));

        let span = tracing::info_span!(
            "grpc",
            otel.name = method,
            otel.kind = "server",
            rpc.system = "grpc",
            qpc.service = self.service.name()
        );
        telemetry::adopt(&span, request.headers_mut());
        let answer = allowed.then(|| self.routes.call(request));
        let (metrics, started) = (self.metrics.clone(), Instant::now());
        let call = async move {
            let response = match answer {
                Some(answer) => answer.await?,
                None => {
                    tracing::warn!(method, "refused a gRPC caller that the method does not list");
                    Status::permission_denied("this certificate may not call this method")
                        .into_http()
                }
            };
            // A call that fails has no body, so its status is among the headers.
            let code = response
                .headers()
                .get("grpc-status")
                .map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes()));
            metrics.calls.with_label_values(&[method, &format!("{code:?}")]).inc();
            metrics.seconds.with_label_values(&[method]).observe(started.elapsed().as_secs_f64());
            Ok(response)
        };
        Box::pin(call.instrument(span))
    }
}

struct Readiness(Context);

#[tonic::async_trait]
impl ReadinessService for Readiness {
    async fn check_ready(
        &self,
        _: Request<pb::CheckReadyRequest>,
    ) -> Result<Response<pb::CheckReadyResponse>, Status> {
        match self.0.problem() {
            Some(problem) => Err(Fault::refused(ErrorCode::Unavailable, problem).into()),
            None => Ok(Response::new(pb::CheckReadyResponse {})),
        }
    }
}
