//! One connection to a gateway. It does as little as it can, since it shares the server's machine.

mod tcp;

use std::time::Duration;

use anyhow::anyhow;
use bytes::Bytes;
use prost::Message;
use qpc_runtime::Fatal;
use qpc_wire::{
    Call, ErrorCode, PushEvent, WireError,
    frame::{self, PushHeader, ResponseHeader},
    limits::FRAME_BYTES,
    pb,
};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::{Mutex, mpsc},
    time::{Instant, sleep},
};
use tokio_util::task::AbortOnDropHandle;

use crate::Result;

/// How long a call is tried again while the server says that it is busy.
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) struct Link {
    wire: Wire,
    pushes: Mutex<mpsc::UnboundedReceiver<Push>>,
    _reader: AbortOnDropHandle<Option<()>>,
}

enum Wire {
    Quic(quinn::Connection),
    Tcp(tcp::Calls),
}

pub(crate) enum Push {
    Entries(pb::EntriesPush),
    CatchUp,
}

/// The outer error is the connection's, and the inner the server's refusal.
pub(crate) type Answer<T> = Result<Result<T, WireError>>;

impl Link {
    pub(crate) fn on_quic(connection: quinn::Connection) -> Self {
        let ((pushed, pushes), incoming) = (mpsc::unbounded_channel(), connection.clone());
        let reader = tokio::spawn(async move {
            loop {
                let mut stream = incoming.accept_uni().await.ok()?;
                while let Some(push) = read_push(&mut stream).await {
                    pushed.send(push).ok()?;
                }
            }
        });
        let _reader = AbortOnDropHandle::new(reader);
        Self { wire: Wire::Quic(connection), pushes: pushes.into(), _reader }
    }

    pub(crate) fn on_tcp(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        let (pushed, pushes) = mpsc::unbounded_channel();
        let (calls, reader) = tcp::start(stream, pushed);
        let _reader = AbortOnDropHandle::new(tokio::spawn(reader));
        Self { wire: Wire::Tcp(calls), pushes: pushes.into(), _reader }
    }

    pub(crate) async fn try_call<C: Call>(&self, call: &C) -> Answer<C::Response> {
        let response = match &self.wire {
            Wire::Quic(connection) => exchange(connection, frame::request(0, call)).await,
            Wire::Tcp(calls) => calls.exchange(|id| frame::request(id, call)).await,
        };
        let answer = match response.ok_or_else(|| self.broken())? {
            (ResponseHeader { status: frame::STATUS_OK, .. }, body) => {
                Message::decode(body).map(Ok)
            }
            (_, body) => WireError::decode(body).map(Err),
        };
        Ok(answer.map_err(|error| anyhow!("the server's answer is malformed: {error}"))?)
    }

    /// Waits out a server that is busy.
    pub(crate) async fn call<C: Call>(&self, call: &C) -> Result<C::Response> {
        let give_up = Instant::now() + PATIENCE;
        loop {
            match self.try_call(call).await? {
                Err(refusal) if is_busy(&refusal) && Instant::now() < give_up => {
                    sleep(pause_after(&refusal)).await
                }
                answer => return answer.map_err(refused),
            }
        }
    }

    /// Cancelling it loses none.
    pub(crate) async fn push(&self) -> Result<Push> {
        self.pushes.lock().await.recv().await.ok_or_else(|| self.broken())
    }

    fn broken(&self) -> Fatal {
        let cause = match &self.wire {
            Wire::Quic(connection) => connection.close_reason().map(|reason| reason.to_string()),
            Wire::Tcp(_) => Some("closed".into()),
        };
        let cause = cause.as_deref().unwrap_or("a stream was reset").escape_debug();
        Fatal::Unreachable(format!(
            "a connection to the server broke ({cause}); see the gateway's log"
        ))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        if let Wire::Quic(connection) = &self.wire {
            connection.close(0u8.into(), b"");
        }
    }
}

pub(crate) fn is_busy(refusal: &WireError) -> bool {
    matches!(refusal.code(), ErrorCode::RateLimited | ErrorCode::Unavailable)
}

/// Spread, so that those who were refused together do not return together.
pub(crate) fn pause_after(refusal: &WireError) -> Duration {
    Duration::from_millis(u64::from(refusal.retry_after_ms).clamp(20, 10_000))
        .mul_f32(1.0 + rand::random::<f32>())
}

pub(crate) fn refused(refusal: WireError) -> Fatal {
    // Escaped, since the text is the server's.
    let text = format!("the server refuses: {}", refusal.message.escape_debug());
    match refusal.code() {
        ErrorCode::BadSignUpToken => {
            Fatal::NotAuthenticated(format!("{text}; give --auth-token, or set QPC_AUTH_TOKEN"))
        }
        _ if is_busy(&refusal) => Fatal::Unreachable(text),
        _ => anyhow!(text).into(),
    }
}

async fn exchange(
    connection: &quinn::Connection,
    request: Bytes,
) -> Option<(ResponseHeader, Bytes)> {
    let (mut send, mut receive) = connection.open_bi().await.ok()?;
    // A server that refuses from the header alone stops the stream, and answers all the same.
    if send.write_chunk(request).await.is_ok() {
        let _ = send.finish();
    }
    read_response(&mut receive).await.inspect(|_| qpc_sdk::habits::read_end(&mut receive))
}

async fn read_response(stream: &mut (impl AsyncRead + Unpin)) -> Option<(ResponseHeader, Bytes)> {
    let header = ResponseHeader::parse(frame::read_header(stream).await.ok()??);
    Some((header, frame::read_body(stream, header.length, FRAME_BYTES).await.ok()?))
}

async fn read_push(stream: &mut (impl AsyncRead + Unpin)) -> Option<Push> {
    let PushHeader { event, length } = PushHeader::parse(frame::read_header(stream).await.ok()??);
    let body = frame::read_body(stream, length, FRAME_BYTES).await.ok()?;
    match PushEvent::from_id(event) {
        Some(PushEvent::Entries) => Message::decode(body).ok().map(Push::Entries),
        _ => Some(Push::CatchUp),
    }
}
