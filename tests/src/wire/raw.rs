//! Bytes that need not be frames.

use std::{io, net::SocketAddr};

use bytes::Bytes;
use prost::Message;
use qpc_tls::Trust;
use qpc_wire::{WireError, frame};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{Push, Transport, link::Link, read_push};
use crate::patiently;

pub(super) type Reader = Box<dyn AsyncRead + Send + Sync + Unpin>;
pub(super) type Writer = Box<dyn AsyncWrite + Send + Sync + Unpin>;

/// One QUIC stream, or a whole TCP connection. It reads only when asked, as a slow client would.
pub struct RawStream {
    incoming: Reader,
    outgoing: Writer,
}

#[derive(Clone, Debug)]
pub struct Response {
    pub status: u8,
    pub id: u32,
    pub body: Bytes,
}

pub(super) enum Frame {
    Response(Response),
    Push(Push),
}

impl RawStream {
    /// On a connection of its own.
    pub async fn connect(
        transport: Transport,
        address: SocketAddr,
        name: &str,
        trust: &Trust,
    ) -> anyhow::Result<Self> {
        match Link::open(transport, address, name, trust).await? {
            Link::Quic(_, connection) => Self::on_quic(&connection).await,
            Link::Tcp(stream) => {
                let (incoming, outgoing) = tokio::io::split(stream);
                Ok(Self { incoming: Box::new(incoming), outgoing: Box::new(outgoing) })
            }
        }
    }

    pub(super) async fn on_quic(connection: &quinn::Connection) -> anyhow::Result<Self> {
        let (outgoing, incoming) = patiently("a stream", connection.open_bi()).await?;
        Ok(Self { incoming: Box::new(incoming), outgoing: Box::new(outgoing) })
    }

    /// A request's header, whatever follows it.
    pub fn header(method: u16, id: u32, length: u32) -> Vec<u8> {
        [&method.to_be_bytes()[..], &id.to_be_bytes(), &length.to_be_bytes()].concat()
    }

    pub async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        send(&mut self.outgoing, bytes).await
    }

    /// Ends the sending half.
    pub async fn finish(&mut self) {
        let _ = self.outgoing.shutdown().await;
    }

    /// The next response, past any pushes. `None` if the stream ends first.
    pub async fn response(&mut self) -> Option<Response> {
        loop {
            let frame = patiently("a response", read_frame(&mut self.incoming)).await?;
            if let Frame::Response(response) = frame {
                return Some(response);
            }
        }
    }
}

impl Response {
    pub fn decode<M: Message + Default>(self) -> Result<M, WireError> {
        if self.status == frame::STATUS_OK {
            return Ok(M::decode(self.body).expect("a well-formed response"));
        }
        let error = WireError::decode(self.body).expect("a well-formed error");
        assert_eq!(error.status(), self.status, "the status byte is the error's code");
        Err(error)
    }

    /// The error that it must carry.
    #[track_caller]
    pub fn error(self) -> WireError {
        self.decode::<()>().expect_err("the call is refused")
    }
}

pub(super) async fn send(stream: &mut Writer, bytes: &[u8]) -> io::Result<()> {
    let write = async {
        stream.write_all(bytes).await?;
        stream.flush().await
    };
    patiently("the server to read", write).await
}

pub(super) async fn read_frame(stream: &mut Reader) -> Option<Frame> {
    let mut header = [stream.read_u8().await.ok()?; 9];
    if header[0] == frame::PUSH_MARKER {
        return read_push(stream).await.map(Frame::Push);
    }
    stream.read_exact(&mut header[1..]).await.ok()?;
    let frame::ResponseHeader { status, id, length } = frame::ResponseHeader::parse(header);
    let body = frame::read_body(stream, length, usize::MAX).await.ok()?;
    Some(Frame::Response(Response { status, id, body }))
}
