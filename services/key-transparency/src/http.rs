//! Serves the log to anyone, by HTTP. Nothing here names an account.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Path, State},
    http::{
        StatusCode,
        header::{CACHE_CONTROL, CONTENT_TYPE},
    },
    response::IntoResponse,
    routing::get,
};
use prost::Message;
use qpc_runtime::{Fault, http::Refusal};

use crate::{audit, cosignature::Witnesses, head::Head, log, snapshot::Snapshots};

pub(crate) struct PublicLog {
    pub(crate) snapshots: Snapshots,
    pub(crate) witnesses: Witnesses,
}

type Log = State<Arc<PublicLog>>;

pub(crate) fn routes(log: PublicLog) -> Router {
    Router::new()
        .route("/v1/directory/key", get(key))
        .route("/v1/directory/keys", get(keys))
        .route("/v1/directory/checkpoint", get(async |log: Log| checkpoint(&log, None).await))
        .route(
            "/v1/directory/checkpoint/{size}",
            get(async |log: Log, Path(size)| checkpoint(&log, Some(size)).await),
        )
        .route("/v1/directory/consistency/{earlier}/{size}", get(consistency))
        .route("/v1/directory/inclusion/{epoch}/{size}", get(inclusion))
        .route("/v1/directory/epochs/{first}", get(epochs))
        .with_state(Arc::new(log))
}

async fn key(log: Log) -> Result<String, Refusal> {
    let keys = log.snapshots.take().await?.1.public().map_err(Fault::from)?;
    Ok(keys.checkpoint_key + "\n")
}

async fn keys(log: Log) -> Result<impl IntoResponse, Refusal> {
    let keys = log.snapshots.take().await?.1.public().map_err(Fault::from)?;
    Ok(([(CONTENT_TYPE, "application/x-protobuf")], keys.encode_to_vec()))
}

/// With the cosignature of each witness whose latest is of this checkpoint.
async fn checkpoint(
    log: &PublicLog,
    size: Option<u64>,
) -> Result<impl IntoResponse + use<>, Refusal> {
    let (mut snapshot, head, _turn) = log.snapshots.take().await?;
    let size = size.unwrap_or(head.epoch.cast_unsigned());
    let mut note = log::checkpoint(&mut snapshot, size).await?.ok_or_else(|| beyond(&head))?;
    for one in log.witnesses.cosignatures(&mut snapshot).await? {
        if one.size.cast_unsigned() == size {
            note.extend(one.line.bytes());
        }
    }
    Ok(([(CONTENT_TYPE, "text/plain; charset=utf-8"), (CACHE_CONTROL, "no-store")], note))
}

async fn consistency(log: Log, Path((earlier, size)): Path<(u64, u64)>) -> Result<String, Refusal> {
    let (mut snapshot, head, _turn) = log.snapshots.take().await?;
    check_range(&head, earlier, size)?;
    Ok(log::to_lines(&log::consistency(&mut snapshot, earlier, size).await?))
}

async fn inclusion(log: Log, Path((epoch, size)): Path<(u64, u64)>) -> Result<String, Refusal> {
    let (mut snapshot, head, _turn) = log.snapshots.take().await?;
    check_range(&head, epoch, size)?;
    Ok(log::to_lines(&log::inclusion(&mut snapshot, epoch, size).await?))
}

async fn epochs(log: Log, Path(first): Path<u64>) -> Result<impl IntoResponse, Refusal> {
    let (mut snapshot, head, _turn) = log.snapshots.take().await?;
    check_range(&head, first, first)?;
    let page = audit::page(&mut snapshot, first).await?;
    if page.epochs.is_empty() {
        let text = "this epoch's proof is still being made; try again shortly";
        return Err(Refusal(StatusCode::SERVICE_UNAVAILABLE, text.into()));
    }
    Ok(([(CONTENT_TYPE, "application/x-protobuf")], page.encode_to_vec()))
}

fn check_range(head: &Head, first: u64, size: u64) -> Result<(), Refusal> {
    if !(1..=size).contains(&first) {
        Err(Refusal(
            StatusCode::BAD_REQUEST,
            "sizes and epochs count from 1, and the smaller comes first".into(),
        ))
    } else if size > head.epoch.cast_unsigned() {
        Err(beyond(head))
    } else {
        Ok(())
    }
}

fn beyond(head: &Head) -> Refusal {
    Refusal(StatusCode::NOT_FOUND, format!("the log has {} epochs", head.epoch))
}
