//! What each route does.

use std::sync::Arc;

use axum::{
    body::Body,
    extract::Request,
    http::{HeaderMap, Method, StatusCode, header, request::Parts, response::Builder},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use futures::StreamExt;
use qpc_runtime::{Fault, http::Sendfile};
use qpc_wire::ErrorCode;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::{
    Api, Refusal,
    access::Turn,
    form::{Form, METADATA_BYTES},
    range::{self, Wanted},
    route::Action,
};
use crate::{
    Cache,
    artifact::{self, Artifact, Download, Name, Piece, Upload},
    audit,
    keys::Grant,
};

/// How often a download starts over because the artifact was replaced at that very moment.
const TRIES: usize = 10;

/// An answer up to this size takes no turn, so slow transfers never hold it up. The limit on
/// connections bounds the memory of all of them.
const SMALL_BYTES: usize = 32 * 1024;

/// A request with a valid key, for a valid name.
pub(super) struct Call<'a> {
    pub(super) api: &'a Api,
    pub(super) grant: Grant,
    pub(super) name: Name,
    pub(super) entry: audit::Entry,
    pub(super) hung_up: CancellationToken,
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
                self.look_up(0).await?;
                Ok(json(
                    json!({"downloadUrl": format!("/v1/download/{}", self.name.as_str())})
                        .to_string(),
                ))
            }
            Action::Metadata => self.metadata().await,
            Action::Download => self.download(&head).await,
            Action::Upload => self.upload(&head.headers, body).await,
            Action::Delete => self.delete().await,
        }
    }

    fn cache(&self) -> &Arc<Cache> {
        &self.api.cache
    }

    async fn find(&self, metadata_bytes: usize) -> sqlx::Result<Option<Artifact>> {
        let cache = self.cache();
        cache.in_time(Artifact::find(cache, &self.grant.project, &self.name, metadata_bytes)).await
    }

    /// Counts as a hit or a miss.
    async fn look_up(&self, metadata_bytes: usize) -> Result<Artifact, Refusal> {
        let found = self.find(metadata_bytes).await?;
        Artifact::note_lookup(self.cache(), found.as_ref());
        found.ok_or_else(Refusal::not_found)
    }

    async fn turn(&self) -> Result<Arc<Turn>, Refusal> {
        let turn =
            self.hung_up.run_until_cancelled(self.api.access.turn(self.cache(), &self.grant));
        Ok(Arc::new(turn.await.ok_or_else(|| Refusal::bad_request("the client hung up"))??))
    }

    async fn metadata(&self) -> Result<Response, Refusal> {
        if let Some(metadata) = self.look_up(SMALL_BYTES).await?.metadata {
            return Ok(json(metadata));
        }
        let turn = Some(self.turn().await?);
        // Turning UTF-16 into UTF-8 can make it longer than the limit on uploads.
        let found = self.find(2 * METADATA_BYTES).await?.and_then(|artifact| artifact.metadata);
        Ok(json(Bytes::from_owner(InTurn {
            data: found.ok_or_else(Refusal::not_found)?.into(),
            _turn: turn,
        })))
    }

    async fn download(&self, request: &Parts) -> Result<Response, Refusal> {
        let files = request
            .extensions
            .get::<Sendfile>()
            .filter(|_| self.cache().config.cache.sendfile)
            .cloned();
        for _ in 0..TRIES {
            let artifact = self.look_up(0).await?;
            let (etag, size) = (format!("\"{}\"", hex::encode(&artifact.hash)), artifact.size);
            let response = Response::builder()
                .header(header::ETAG, &etag)
                .header(header::CACHE_CONTROL, "private, no-cache");
            let (response, range) = match range::wanted(&request.headers, &etag, size) {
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
            if request.method == Method::HEAD {
                return built(response, Body::empty());
            }
            let turn = if size > SMALL_BYTES as u64 { Some(self.turn().await?) } else { None };
            if let Some(download) =
                Download::start(self.cache(), &artifact, range, files.is_some()).await?
            {
                // The turn lasts until the last bytes have left memory, which is after the stream ends.
                let chunks = download.into_stream().map(move |piece| {
                    let data = match (piece?, &files) {
                        (Piece::Bytes(data), _) => data,
                        (Piece::File(file, range), Some(files)) => files.stand_in(file, range),
                        (Piece::File(..), None) => anyhow::bail!("this connection takes no files"),
                    };
                    Ok(Bytes::from_owner(InTurn { data, _turn: turn.clone() }))
                });
                return built(response, Body::from_stream(chunks));
            }
        }
        Err(Fault::refused(ErrorCode::Unavailable, "the artifact keeps being replaced; try again")
            .into())
    }

    async fn upload(&self, headers: &HeaderMap, body: Body) -> Result<Response, Refusal> {
        let (mut form, status) = (Form::new(headers, body)?, StatusCode::CREATED);
        let _turn = self.turn().await?;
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
    _turn: Option<Arc<Turn>>,
}

impl AsRef<[u8]> for InTurn {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

fn built(response: Builder, body: Body) -> Result<Response, Refusal> {
    Ok(response.body(body).map_err(|error| Fault::Internal(error.into()))?)
}
