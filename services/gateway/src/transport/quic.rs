//! QUIC: a stream for each call, and one long-lived stream for pushes.

use std::{net::UdpSocket, sync::Arc, time::Duration};

use anyhow::Context as _;
use futures::FutureExt;
use qpc_runtime::{Context, Fatal};
use qpc_wire::{
    WireError,
    frame::{self, FrameError, RequestHeader},
};
use quinn::{
    Connection, Endpoint, Incoming, RecvStream, SendStream, ServerConfig, TransportConfig, VarInt,
    crypto::rustls::QuicServerConfig,
};
use tokio::{io::AsyncWriteExt, sync::OwnedSemaphorePermit, time::timeout};

use super::{handshake, intake::Intake, reset};
use crate::{
    Gateway,
    certificate::Certificate,
    limits::{CALLS_IN_FLIGHT, Source, Ticket},
    session::{self, Reply, Session, Turn},
};

/// What one connection may have in flight in each direction: 5 MB/s at a round trip of 100 ms.
const WINDOW_BYTES: u32 = 512 * 1024;

/// First packets that wait to be accepted, and the bytes that may follow each meanwhile.
const WAITING_HANDSHAKES: usize = 4096;
const WAITING_BYTES: u64 = 16 * 1024;

/// How long the packets that close connections get to leave, and to be sent again.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(250);

pub(crate) fn endpoint(
    context: &Context,
    socket: UdpSocket,
    certificate: &Certificate,
) -> Result<Endpoint, Fatal> {
    let idle_timeout = context.config.gateway.idle_timeout;
    let mut transport = TransportConfig::default();
    transport
        .max_idle_timeout(Some(idle_timeout.try_into().context("`gateway.idle_timeout`")?))
        .max_concurrent_bidi_streams(CALLS_IN_FLIGHT.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        // Larger, so that it is never reached: a quinn client that has filled both windows when its
        // stream is stopped is never woken, and so never reads the refusal.
        .stream_receive_window((2 * WINDOW_BYTES).into())
        .receive_window(WINDOW_BYTES.into())
        .send_window(WINDOW_BYTES.into());
    let tls = QuicServerConfig::try_from(certificate.server_config(&[qpc_wire::ALPN])?)
        .context("setting up QUIC")?;
    let mut server = ServerConfig::with_crypto(Arc::new(tls));
    server
        .transport_config(Arc::new(transport))
        .max_incoming(WAITING_HANDSHAKES)
        .incoming_buffer_size(WAITING_BYTES);
    let config = reset::endpoint_config(context, certificate)?;
    Ok(Endpoint::new(config, Some(server), socket, Arc::new(Intake::default()))
        .context("setting up QUIC")?)
}

pub(crate) async fn accept(gateway: &Arc<Gateway>, endpoint: &Endpoint) {
    while let Some(incoming) = endpoint.accept().await {
        let address = if incoming.remote_address_validated() {
            let Ok(ticket) = gateway.admission.admit(incoming.remote_address().into()) else {
                incoming.refuse();
                continue;
            };
            Address::Proven(ticket)
        } else if let Some(leave) = gateway.admission.unproven_handshake() {
            Address::Unproven { _leave: leave }
        } else {
            gateway.metrics.retries.inc();
            // It fails only after an earlier Retry, which has validated the address.
            let _ = incoming.retry();
            continue;
        };
        gateway.connections.spawn(serve(gateway.clone(), Box::new(incoming), address));
    }
}

/// Turns new clients away at once, so that they try another replica.
pub(crate) async fn refuse(endpoint: &Endpoint) {
    while let Some(incoming) = endpoint.accept().await {
        incoming.refuse();
    }
}

pub(crate) async fn close(endpoint: &Endpoint) {
    let reason = session::stopping();
    endpoint.close(reason.status().into(), reason.message.as_bytes());
    let _ = timeout(CLOSE_TIMEOUT, endpoint.wait_idle()).await;
}

/// The sender of a first packet can be forged, so a source is charged only once the client has
/// answered a Retry or finished the handshake.
enum Address {
    Proven(Ticket),
    Unproven { _leave: OwnedSemaphorePermit },
}

async fn serve(gateway: Arc<Gateway>, incoming: Box<Incoming>, address: Address) {
    let (source, metrics) = (Source::from(incoming.remote_address()), &gateway.metrics.quic);
    let secured = Box::pin(handshake(&gateway, metrics, async { (*incoming).await }));
    let Some(connection) = secured.await else { return };
    let ticket = match address {
        Address::Proven(ticket) => Ok(ticket),
        unproven @ Address::Unproven { .. } => {
            drop(unproven);
            gateway.admission.admit(source)
        }
    };
    let reason = match ticket {
        Ok(ticket) => {
            let session = Session::new(&gateway, source, ticket, &metrics.connections);
            tokio::select! {
                () = accept_calls(&session, &connection) => return,
                reason = send_pushes(&session, &connection) => reason,
                reason = session.ousted() => reason,
                reason = session.closing() => {
                    session.calls_ended().await;
                    reason
                }
            }
        }
        Err(reason) => reason,
    };
    connection.close(reason.status().into(), reason.message.as_bytes());
}

/// Returns when the connection is lost.
async fn accept_calls(session: &Arc<Session>, connection: &Connection) {
    while let Ok((send, receive)) = connection.accept_bi().await {
        // QUIC's own limit is not enough: a client that resets a stream may open another while
        // the first call still runs.
        let turn = session.turn().await;
        tokio::spawn(call(session.clone(), send, receive, turn));
    }
}

async fn call(session: Arc<Session>, mut send: SendStream, receive: RecvStream, _turn: Turn) {
    let reply = answer(&session, receive).await;
    let length = reply.frame.len();
    let sent = async {
        session.pace.keep(&mut send).write_all(&reply.frame).await.ok()?;
        drop(reply);
        send.finish().ok()?;
        // The call is in flight until the client has the response: closing would discard it.
        let unacknowledged = length.min(WINDOW_BYTES as usize);
        timeout(session.pace.time_for(unacknowledged), send.stopped()).await.ok()
    };
    if !matches!(sent.await, Some(Ok(None))) {
        let _ = send.reset(VarInt::default());
    }
}

/// Dropping `receive` tells the client to stop sending what was not read.
async fn answer(session: &Arc<Session>, mut receive: RecvStream) -> Reply {
    let header = frame::read_header(&mut session.pace.keep(&mut receive)).await;
    let header = match header.and_then(|header| header.ok_or(FrameError::Truncated)) {
        Ok(header) => RequestHeader::parse(header),
        Err(error) => return session.broken_header(&error),
    };
    match session.receive(header, &mut receive).await {
        Ok(request) => {
            let reply = session.answer(request).await;
            // A stream whose end has not been read is stopped when dropped, which costs packets.
            let _ = receive.read_chunk(1, true).now_or_never();
            reply
        }
        Err(refusal) => refusal.reply,
    }
}

/// Returns when pushes can no longer be sent. A client that reads them slowly only overflows its
/// own queue, so there is no deadline.
async fn send_pushes(session: &Session, connection: &Connection) -> WireError {
    let mut pushes = session.pushes.take().await;
    if let Ok(mut stream) = connection.open_uni().await {
        while stream.write_all_chunks(&mut pushes).await.is_ok() {
            drop(pushes);
            pushes = session.pushes.take().await;
        }
    }
    WireError::bad_request("the client stopped the stream of pushes")
}
