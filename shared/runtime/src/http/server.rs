//! Serves short answers to anyone.

use std::time::Duration;

use axum::{
    Router,
    extract::Request,
    http::StatusCode,
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use qpc_wire::ErrorCode;
use tokio::{net::TcpListener, time::timeout};

use super::Terms;
use crate::Fault;

const TERMS: Terms = Terms {
    connections: 1024,
    connections_per_source: 32,
    buffer_bytes: 16 * 1024,
    // So that a slow reader cannot keep its place.
    lifetime: Some(Duration::from_secs(30)),
    tls: None,
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

/// An answer that is not a success, with one line that says why.
#[derive(Debug)]
pub struct Refusal(pub StatusCode, pub String);

/// Never ends. Dropping it closes every connection.
pub async fn serve(listener: TcpListener, routes: Router) {
    TERMS.serve(listener, routes.layer(middleware::from_fn(in_time)), std::future::pending()).await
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
