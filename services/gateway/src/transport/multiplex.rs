//! Concurrent calls and pushes over a single stream of bytes.

use std::{io, pin::pin, sync::Arc, time::Duration};

use qpc_wire::{
    frame::{self, PUSH_MARKER, RequestHeader},
    limits::FRAME_BYTES,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufWriter},
    sync::mpsc,
    time::{Instant, sleep},
};

use crate::session::{Refusal, Reply, Session, Turn};

/// Frames that are ready together share TLS records and system calls, up to this size.
const BATCH_BYTES: usize = 16 * 1024;

/// How long the client has to read the last response and hang up, once the gateway is closing.
const LINGER: Duration = Duration::from_millis(250);

/// Each reply holds its turn, which is what bounds this queue.
type Replies = mpsc::UnboundedSender<(Reply, Turn)>;

/// Serves the connection to its end.
pub(super) async fn serve(
    session: &Arc<Session>,
    stream: impl AsyncRead + AsyncWrite,
    idle_timeout: Duration,
) {
    let (mut reader, mut writer) = tokio::io::split(stream);
    let (replies, ready) = mpsc::unbounded_channel();
    let read = async {
        read_calls(session, &mut reader, replies).await;
        // Closing a socket with bytes unread resets it, and can destroy the last response before
        // the client has seen it.
        let _ = discard(session, &mut reader, FRAME_BYTES as u64).await;
    };
    let write = async {
        let ending = write_frames(session, &mut writer, ready, idle_timeout).await?;
        session.pace.keep(&mut writer).shutdown().await?;
        io::Result::Ok(ending)
    };
    let (mut read, mut write) = (pin!(read), pin!(write));
    tokio::select! {
        () = &mut read => drop(write.await),
        ending = &mut write => if let Ok(Ending::Answered) = ending {
            tokio::select! {
                () = read => {}
                () = async { session.closing().await; sleep(LINGER).await } => {}
            }
        }
    }
}

/// Returns when no further call will be read.
async fn read_calls(
    session: &Arc<Session>,
    reader: &mut (impl AsyncRead + Unpin),
    replies: Replies,
) {
    // A send fails only when the writer has given up, which ends the connection.
    let reply = |reply, turn| drop(replies.send((reply, turn)));
    let mut closing = pin!(session.closing());
    loop {
        let header = tokio::select! {
            biased;
            _ = &mut closing => return,
            header = frame::read_header(reader) => header,
        };
        let header = match header {
            Ok(Some(header)) => RequestHeader::parse(header),
            Err(error @ frame::FrameError::Truncated) => {
                return reply(session.broken_header(&error), session.turn().await);
            }
            Ok(None) | Err(_) => return,
        };
        let turn = session.turn().await;
        match session.receive(header, reader).await {
            Ok(request) => {
                let (session, replies) = (session.clone(), replies.clone());
                tokio::spawn(
                    async move { drop(replies.send((session.answer(request).await, turn))) },
                );
            }
            Err(Refusal { reply: refusal, skip }) => {
                reply(refusal, turn);
                let Some(length) = skip else { return };
                // The connection is not idle while the refused body arrives.
                let _turn = session.turn().await;
                if discard(session, reader, length.into()).await.is_err() {
                    return;
                }
            }
        }
    }
}

async fn discard(
    session: &Session,
    reader: &mut (impl AsyncRead + Unpin),
    length: u64,
) -> io::Result<u64> {
    tokio::io::copy(&mut session.pace.keep(reader).take(length), &mut tokio::io::sink()).await
}

enum Ending {
    /// No more calls are read, and all that were have their response.
    Answered,
    Idle,
}

async fn write_frames(
    session: &Session,
    writer: &mut (impl AsyncWrite + Unpin),
    mut ready: mpsc::UnboundedReceiver<(Reply, Turn)>,
    idle_timeout: Duration,
) -> io::Result<Ending> {
    let mut idle = pin!(sleep(idle_timeout));
    loop {
        let (mut replies, mut pushes) = (Vec::new(), Vec::new());
        tokio::select! {
            reply = ready.recv() => match reply {
                Some(reply) => replies.push(reply),
                None => return Ok(Ending::Answered),
            },
            taken = session.pushes.take() => pushes = taken,
            () = &mut idle => if !session.has_calls() {
                return Ok(Ending::Idle);
            }
        }
        replies.extend(std::iter::from_fn(|| ready.try_recv().ok()));

        // The buffer lives for one batch, so that an idle connection holds none.
        let size = replies.iter().map(|(reply, _)| reply.frame.len()).sum::<usize>()
            + pushes.iter().map(|push| 1 + push.len()).sum::<usize>();
        let mut batch =
            BufWriter::with_capacity(size.min(BATCH_BYTES), session.pace.keep(&mut *writer));
        for (reply, _) in &replies {
            batch.write_all(&reply.frame).await?;
        }
        for push in &pushes {
            batch.write_u8(PUSH_MARKER).await?;
            batch.write_all(push).await?;
        }
        batch.flush().await?;
        idle.as_mut().reset(Instant::now() + idle_timeout);
    }
}
