//! What each route does.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::Request,
    http::{HeaderMap, Method, StatusCode, header, response::Builder},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::StreamExt;
use qpc_runtime::{Fault, database::in_time};
use qpc_wire::ErrorCode;
use serde_json::json;

use super::{
    Api, Refusal,
    access::Turn,
    form::Form,
    range::{self, Wanted},
    route::Action,
};
use crate::{
    Cache,
    artifact::{self, Artifact, Download, Name, Upload},
    audit,
    keys::Grant,
};

/// How often a download starts over because the artifact was replaced at that very moment.
const TRIES: usize = 10;

/// A request with a valid key, for a valid name.
pub(super) struct Call<'a> {
    pub(super) api: &'a Api,
    pub(super) grant: Grant,
    pub(super) name: Name,
    pub(super) entry: audit::Entry,
}

/// It asks nothing of the database or the store itself, since anyone may call it.
pub(super) fn health(api: &Api) -> Result<Response, Refusal> {
    let problem = match api.context.problem() {
        None if api.cache.store.is_up() => return Ok(json(r#"{"status":"ok"}"#)),
        None => "the server's file store is not available".into(),
        Some(problem) => problem,
    };
    Err(Fault::refused(ErrorCode::Unavailable, problem).into())
}

pub(super) fn json(body: impl Into<Body>) -> Response {
    let headers =
        [(header::CONTENT_TYPE, "application/json"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")];
    (headers, body.into()).into_response()
}

impl Call<'_> {
    pub(super) async fn run(self, action: Action, request: Request) -> Result<Response, Refusal> {
        if action.is_change() && self.grant.read_only {
            return Err(Refusal::new(StatusCode::FORBIDDEN, "this key is read-only"));
        }
        let (head, body) = request.into_parts();
        match action {
            Action::Lookup => {
                self.find(false).await?;
                Ok(json(
                    json!({"downloadUrl": format!("/v1/download/{}", self.name.as_str())})
                        .to_string(),
                ))
            }
            Action::Metadata => Ok(json(self.find(true).await?.metadata)),
            Action::Download => self.download(&head.headers, head.method == Method::HEAD).await,
            Action::Upload => self.upload(&head.headers, body).await,
            Action::Delete => self.delete().await,
        }
    }

    fn cache(&self) -> &Arc<Cache> {
        &self.api.cache
    }

    async fn find(&self, with_metadata: bool) -> Result<Artifact, Refusal> {
        let cache = self.cache();
        let find = Artifact::find(cache, &self.grant.project, &self.name, with_metadata);
        let found = in_time(cache.config.internal.timeout, find).await?;
        Artifact::note_lookup(cache, found.as_ref());
        found.ok_or_else(Refusal::not_found)
    }

    async fn download(&self, headers: &HeaderMap, head_only: bool) -> Result<Response, Refusal> {
        for _ in 0..TRIES {
            let artifact = self.find(false).await?;
            let (etag, size) = (format!("\"{}\"", hex::encode(&artifact.hash)), artifact.size);
            let response = Response::builder()
                .header(header::ETAG, &etag)
                .header(header::CACHE_CONTROL, "private, no-cache");
            let (response, range) = match range::wanted(headers, &etag, size) {
                Wanted::Whole => (response, 0..size),
                Wanted::Part(range) => {
                    let which = format!("bytes {}-{}/{size}", range.start, range.end - 1);
                    (
                        response
                            .status(StatusCode::PARTIAL_CONTENT)
                            .header(header::CONTENT_RANGE, which),
                        range,
                    )
                }
                Wanted::Nothing => {
                    return built(response.status(StatusCode::NOT_MODIFIED), Body::empty());
                }
                Wanted::OtherVersion => {
                    return Err(Refusal::new(
                        StatusCode::PRECONDITION_FAILED,
                        "the artifact has another ETag",
                    ));
                }
                Wanted::BeyondTheEnd => {
                    let refusal = Refusal::new(
                        StatusCode::RANGE_NOT_SATISFIABLE,
                        format!("the artifact has {size} bytes"),
                    );
                    return Err(refusal.with(header::CONTENT_RANGE, format!("bytes */{size}")));
                }
            };
            let response = response
                .header(header::CONTENT_TYPE, "application/octet-stream")
                .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
                .header(header::ACCEPT_RANGES, "bytes")
                .header(header::CONTENT_LENGTH, range.end - range.start);
            if head_only {
                return built(response, Body::empty());
            }
            let turn = Arc::new(self.api.access.turn(self.cache(), &self.grant).await?);
            if let Some(download) = Download::start(self.cache(), &artifact, range).await? {
                // The turn lasts until the last bytes have left memory, which is after the stream ends.
                let chunks = download.into_stream().map(move |chunk| {
                    chunk.map(|data| Bytes::from_owner(InTurn { data, _turn: turn.clone() }))
                });
                return built(response, Body::from_stream(chunks));
            }
        }
        Err(Fault::refused(ErrorCode::Unavailable, "the artifact keeps being replaced; try again")
            .into())
    }

    async fn upload(&self, headers: &HeaderMap, body: Body) -> Result<Response, Refusal> {
        let (mut form, status) = (Form::new(headers, body)?, StatusCode::CREATED);
        let _turn = self.api.access.turn(self.cache(), &self.grant).await?;
        let mut upload =
            Upload::begin(self.cache(), &self.grant, &self.name, Form::smallest_file(headers))
                .await?;
        let receive = async {
            while let Some(chunk) = form.next().await? {
                upload.write(chunk).await?;
            }
            Ok(upload.finish(&form.into_metadata()?, &self.entry_of(status)).await?)
        };
        if let Err(refusal) = receive.await {
            upload.abandon().await;
            return Err(refusal);
        }
        Ok((status, json(r#"{"status":"created"}"#)).into_response())
    }

    async fn delete(&self) -> Result<Response, Refusal> {
        let status = StatusCode::NO_CONTENT;
        let was_there =
            artifact::delete(self.cache(), &self.grant.project, &self.name, &self.entry_of(status))
                .await?;
        if was_there { Ok(status.into_response()) } else { Err(Refusal::not_found()) }
    }

    fn entry_of(&self, status: StatusCode) -> audit::Entry {
        audit::Entry { status: status.as_u16(), ..self.entry.clone() }
    }
}

struct InTurn {
    data: Bytes,
    _turn: Arc<Turn>,
}

impl AsRef<[u8]> for InTurn {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

fn built(response: Builder, body: Body) -> Result<Response, Refusal> {
    Ok(response.body(body).map_err(|error| Fault::Internal(error.into()))?)
}
