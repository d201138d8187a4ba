//! Holds each call to its caller's limits before any of it is decoded.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body as _, Incoming};
use qpc_rpc::{PeerServiceServer, to_status};
use qpc_wire::{
    ErrorCode, WireError,
    fields::Shape,
    limits::{ENTRIES_PER_CALL, PAGES_PER_COPY},
};
use tokio::time::timeout;
use tonic::body::Body;
use tower::ServiceExt;

use super::Caller;
use crate::memory::Taken;

const GREET_PATH: &str = "/qpc.v1.PeerService/Greet";
const COPY_PATH: &str = "/qpc.v1.PeerService/Copy";
const GREETING_BYTES: usize = 8 * 1024;

/// gRPC's: a flag for compression, and the message's length.
const PREFIX_BYTES: usize = 5;

/// A request that sends nothing for this long is dropped, and so is one that takes longer than this in all.
const STALL: Duration = Duration::from_secs(10);
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

const SHARE: Shape = Shape(&[(4, Shape::FLAT)]);
const PAGE: Shape = Shape(&[(5, SHARE), (7, Shape(&[(2, SHARE)]))]);
const COPY: Shape = Shape(&[(1, PAGE)]);

/// Each field takes two bytes or more, and no honest batch has so many in its MiB.
const COPY_FIELDS: usize = PAGES_PER_COPY * ENTRIES_PER_CALL * 8;

pub(super) async fn pass(
    caller: Arc<Caller>,
    request: http::Request<Incoming>,
) -> Result<http::Response<Body>, Infallible> {
    let (head, body) = request.into_parts();
    let read = timeout(BODY_TIMEOUT, read(&caller, head.uri.path(), body))
        .await
        .unwrap_or_else(|_| Err(stalled()));
    let (message, room) = match read {
        Ok(read) => read,
        Err(error) => return Ok(refuse(&caller, &error)),
    };
    // A task of its own: the services finish a call that the peer takes back, so its places stay taken.
    let call = tokio::spawn(async move {
        let (_room, server) = (room, PeerServiceServer::from_arc(caller.clone()));
        let server = server.max_decoding_message_size(message.len());
        let Ok(response) =
            server.oneshot(http::Request::from_parts(head, Full::new(message))).await;
        charge(&caller, response).await.unwrap_or_else(|error| refuse(&caller, &error))
    });
    Ok(call.await.unwrap_or_else(|_| tonic::Status::internal("the call failed").into_http()))
}

fn refuse(caller: &Caller, error: &WireError) -> http::Response<Body> {
    if error.code() == ErrorCode::RateLimited {
        caller.federation.metrics.quota_hits.inc();
    }
    to_status(error).into_http()
}

/// An answer stays in memory until the peer has read it, so its bytes take the peer's room for as long.
async fn charge(
    caller: &Caller,
    response: http::Response<Body>,
) -> Result<http::Response<Body>, WireError> {
    let (Ok(peer), false) = (caller.peer(), response.body().is_end_stream()) else {
        return Ok(response);
    };
    let (head, body) = response.into_parts();
    let whole = body.collect().await.map_err(|status| qpc_rpc::from_status(&status))?;
    let (trailers, bytes) = (whole.trailers().cloned(), whole.to_bytes());
    let held = Held { _room: peer.quota.room_now(bytes.len())?, bytes };
    let body =
        Full::new(Bytes::from_owner(held)).with_trailers(std::future::ready(trailers.map(Ok)));
    Ok(http::Response::from_parts(head, Body::new(body)))
}

struct Held {
    bytes: Bytes,
    _room: Taken,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The request's one message, with its prefix, and the room that it takes of the peer's.
async fn read(
    caller: &Caller,
    path: &str,
    mut body: Incoming,
) -> Result<(Bytes, Option<Taken>), WireError> {
    let (peer, limit) = match path {
        GREET_PATH if caller.may_greet() => (None, GREETING_BYTES),
        GREET_PATH => return Err(WireError::bad_request("a connection has one greeting")),
        _ => (Some(caller.peer()?), crate::message_limit(&caller.federation.config)),
    };
    let mut message = BytesMut::new();
    fill(&mut message, &mut body, PREFIX_BYTES).await?;
    let length = u32::from_be_bytes([message[1], message[2], message[3], message[4]]) as usize;
    let room = match peer {
        Some(peer) => Some(peer.quota.admit(if length > limit { 0 } else { length }).await?),
        None => None,
    };
    if length > limit {
        return Err(WireError::too_large("the request", length, limit));
    }
    message.reserve((PREFIX_BYTES + length).saturating_sub(message.len()));
    fill(&mut message, &mut body, PREFIX_BYTES + length).await?;
    message.truncate(PREFIX_BYTES + length);
    if path == COPY_PATH {
        let verdict = COPY.check(&message[PREFIX_BYTES..], COPY_FIELDS);
        verdict.unwrap_or_else(|| Err(WireError::bad_request("the batch is malformed")))?;
    }
    Ok((message.freeze(), room))
}

async fn fill(message: &mut BytesMut, body: &mut Incoming, length: usize) -> Result<(), WireError> {
    while message.len() < length {
        let frame = timeout(STALL, body.frame()).await.map_err(|_| stalled())?;
        let data = frame.and_then(|frame| frame.ok()?.into_data().ok());
        message.extend_from_slice(
            &data.ok_or_else(|| WireError::bad_request("the request is cut short"))?,
        );
    }
    Ok(())
}

fn stalled() -> WireError {
    WireError::new(
        ErrorCode::Unavailable,
        "the request stalled or arrived too slowly; send it again",
    )
}
