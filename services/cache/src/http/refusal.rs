//! Answers that are not a success: `{"error": "…"}`.

use std::time::Duration;

use axum::{
    http::{HeaderName, StatusCode, header},
    response::{AppendHeaders, IntoResponse, Response},
};
use qpc_runtime::Fault;
use qpc_wire::ErrorCode;
use serde_json::json;

use crate::{artifact::UploadError, store::StoreError};

#[derive(Debug)]
pub(super) struct Refusal {
    pub(super) status: StatusCode,
    message: String,
    header: Option<Box<(HeaderName, String)>>,
}

impl Refusal {
    pub(super) fn new(status: StatusCode, message: impl ToString) -> Self {
        Self { status, message: message.to_string(), header: None }
    }

    pub(super) fn bad_request(message: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub(super) fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "not found")
    }

    pub(super) fn unauthorized() -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "unauthorized").with(header::WWW_AUTHENTICATE, "Bearer")
    }

    pub(super) fn too_many(what: &str, wait: Duration) -> Self {
        let seconds = wait.as_secs() + 1;
        Self::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("too many {what}; try again in {seconds} s"),
        )
        .with(header::RETRY_AFTER, seconds)
    }

    pub(super) fn with(self, name: HeaderName, value: impl ToString) -> Self {
        Self { header: Some(Box::new((name, value.to_string()))), ..self }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let body = super::handlers::json(json!({"error": self.message}).to_string());
        (self.status, AppendHeaders(self.header.map(|header| *header)), body).into_response()
    }
}

impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        let error = fault.into_wire();
        match error.code() {
            ErrorCode::Unavailable => Self::new(StatusCode::SERVICE_UNAVAILABLE, error.message)
                .with(header::RETRY_AFTER, 5),
            _ => Self::new(StatusCode::INTERNAL_SERVER_ERROR, error.message),
        }
    }
}

impl From<sqlx::Error> for Refusal {
    fn from(error: sqlx::Error) -> Self {
        Fault::from(error).into()
    }
}

impl From<UploadError> for Refusal {
    fn from(error: UploadError) -> Self {
        match error {
            UploadError::TooLarge(_) | UploadError::OverQuota { .. } => {
                Self::new(StatusCode::PAYLOAD_TOO_LARGE, error)
            }
            UploadError::Busy => {
                Self::new(StatusCode::TOO_MANY_REQUESTS, error).with(header::RETRY_AFTER, 30)
            }
            UploadError::NoRoom => Self::new(StatusCode::INSUFFICIENT_STORAGE, error),
            UploadError::Store(error @ StoreError::Full(_)) => {
                Self::new(StatusCode::INSUFFICIENT_STORAGE, Fault::from(error).into_wire().message)
            }
            UploadError::Store(error) => Fault::from(error).into(),
            UploadError::Fault(fault) => fault.into(),
        }
    }
}
