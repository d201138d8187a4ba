//! Serves routes to anyone.

use std::{sync::Arc, time::Duration};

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
use tokio::{net::TcpListener, sync::Semaphore, task::JoinSet, time::timeout};

use crate::{Fault, listen};

const CONNECTIONS: usize = 256;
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
    let (places, mut connections) = (Arc::new(Semaphore::new(CONNECTIONS)), JoinSet::new());
    while let Ok(place) = places.clone().acquire_owned().await {
        let (stream, _) = listen::accept(&listener).await;
        while connections.try_join_next().is_some() {}
        let mut connection = Box::pin(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEAD_TIMEOUT)
                .max_buf_size(HEAD_BYTES)
                .serve_connection(TokioIo::new(stream), service.clone()),
        );
        connections.spawn(async move {
            if timeout(CONNECTION_TERM, &mut connection).await.is_err() {
                connection.as_mut().graceful_shutdown();
                let _ = timeout(REQUEST_TIMEOUT, connection).await;
            }
            drop(place);
        });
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
