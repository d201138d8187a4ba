//! The routes of C2SP tlog-witness, and one that shows anyone what has been cosigned.

use std::sync::Arc;

use axum::{
    Router,
    body::Bytes,
    extract::{DefaultBodyLimit, Path, State},
    http::{StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use qpc_runtime::http::Refusal;

use crate::{
    log::{Log, Outcome},
    request::Request,
};

/// The longest proof and the longest checkpoint fit.
const BODY_BYTES: usize = 20 * 1024;

type Logs = State<Arc<Vec<Log>>>;

pub(crate) fn routes(logs: Vec<Log>) -> Router {
    Router::new()
        .route("/add-checkpoint", post(add_checkpoint))
        .route("/{id}/checkpoint", get(checkpoint))
        .layer(DefaultBodyLimit::max(BODY_BYTES))
        .with_state(Arc::new(logs))
}

async fn add_checkpoint(logs: Logs, body: Bytes) -> Result<Response, Refusal> {
    let request = Request::parse(&body).ok_or_else(|| {
        let text = "expected `old SIZE`, up to 63 hashes in base64, an empty line and a checkpoint";
        Refusal(StatusCode::BAD_REQUEST, text.into())
    })?;
    let log = logs.iter().find(|log| log.origin() == request.origin()).ok_or_else(unknown)?;
    Ok(match log.add(&request).await? {
        Outcome::Cosigned(line) => line.into_response(),
        Outcome::At(size) => {
            (StatusCode::CONFLICT, [(CONTENT_TYPE, "text/x.tlog.size")], format!("{size}\n"))
                .into_response()
        }
    })
}

async fn checkpoint(logs: Logs, Path(id): Path<String>) -> Result<String, Refusal> {
    let log = logs.iter().find(|log| log.id == id).ok_or_else(unknown)?;
    log.latest().ok_or_else(|| {
        Refusal(StatusCode::NOT_FOUND, "nothing of this log has been cosigned yet".into())
    })
}

fn unknown() -> Refusal {
    Refusal(StatusCode::NOT_FOUND, "this witness does not follow that log".into())
}
