//! Serves routes to anyone.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv6Addr},
    time::Duration,
};

use axum::{
    Router,
    extract::Request,
    http::StatusCode,
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use qpc_wire::ErrorCode;
use tokio::{net::TcpListener, task::JoinSet, time::timeout};

use crate::{Fault, listen};

/// In all, and from one IPv4 address or IPv6 /64. One more is closed at once.
const CONNECTIONS: usize = 1024;
const CONNECTIONS_PER_SOURCE: usize = 32;

const HEAD_BYTES: usize = 16 * 1024;
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

/// After this a connection takes no more requests, so that a slow reader cannot keep its place.
const CONNECTION_TERM: Duration = Duration::from_secs(30);

/// An answer that is not a success, with one line that says why.
#[derive(Debug)]
pub struct Refusal(pub StatusCode, pub String);

/// Never ends. Dropping it closes every connection.
pub async fn serve(listener: TcpListener, routes: Router) {
    let service = TowerToHyperService::new(routes.layer(middleware::from_fn(in_time)));
    let (mut connections, mut sources) = (JoinSet::new(), HashMap::new());
    loop {
        let (stream, peer) = listen::accept(&listener).await;
        while let Some(ended) = connections.try_join_next_with_id() {
            sources.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
        }
        let source = source_of(peer.ip());
        if sources.len() >= CONNECTIONS
            || sources.values().filter(|&&other| other == source).count() >= CONNECTIONS_PER_SOURCE
        {
            continue;
        }
        let mut connection = Box::pin(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEAD_TIMEOUT)
                .max_buf_size(HEAD_BYTES)
                .serve_connection(TokioIo::new(stream), service.clone()),
        );
        let task = connections.spawn(async move {
            if timeout(CONNECTION_TERM, &mut connection).await.is_err() {
                connection.as_mut().graceful_shutdown();
                let _ = timeout(REQUEST_TIMEOUT, connection).await;
            }
        });
        sources.insert(task.id(), source);
    }
}

fn source_of(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

async fn in_time(request: Request, next: Next) -> Result<Response, Refusal> {
    let late = |_| Refusal(StatusCode::SERVICE_UNAVAILABLE, "the request took too long".into());
    timeout(REQUEST_TIMEOUT, next.run(request)).await.map_err(late)
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, self.1 + "\n").into_response()
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        let error = fault.into_wire();
        let status = match error.code() {
            ErrorCode::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, error.message)
    }
}

impl From<sqlx::Error> for Refusal {
    fn from(error: sqlx::Error) -> Self {
        Fault::from(error).into()
    }
}
