//! A client of the wire protocol that owes nothing to the SDK, and sends whatever it is told to.

mod link;
mod raw;

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use anyhow::Context as _;
use prost::Message;
use qpc_tls::Trust;
use qpc_wire::{Call, PushEvent, WireError, frame, pb};
use rustls::pki_types::CertificateDer;
use tokio::{
    sync::{Mutex, mpsc, oneshot},
    task::JoinSet,
};

use self::{link::Link, raw::Frame};
pub use self::{
    link::Transport,
    raw::{RawStream, Response},
};
use crate::patiently;

/// Calls that await their response on TCP, by id. `None` once the connection has ended.
type Waiting = Arc<Mutex<Option<HashMap<u32, oneshot::Sender<Response>>>>>;

/// One connection. Calls may overlap, and pushes queue up until they are asked for.
pub struct Wire {
    route: Route,
    next_id: AtomicU32,
    pushes: Mutex<mpsc::UnboundedReceiver<Push>>,
    certificate: CertificateDer<'static>,
    reader: Mutex<JoinSet<()>>,
}

enum Route {
    Quic(quinn::Endpoint, quinn::Connection),
    Tcp(Mutex<raw::Writer>, Waiting),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Push {
    Entries(pb::EntriesPush),
    CatchUp(pb::CatchUpPush),
}

impl Wire {
    pub async fn connect(
        transport: Transport,
        address: SocketAddr,
        name: &str,
        trust: &Trust,
    ) -> anyhow::Result<Self> {
        let link = Link::open(transport, address, name, trust).await?;
        let certificate = link.certificate().context("the server showed no certificate")?;
        let ((sender, pushes), mut reader) = (mpsc::unbounded_channel(), JoinSet::new());
        let route = match link {
            Link::Quic(endpoint, connection) => {
                reader.spawn(read_quic_pushes(connection.clone(), sender));
                Route::Quic(endpoint, connection)
            }
            Link::Tcp(stream) => {
                let (incoming, outgoing) = tokio::io::split(stream);
                let waiting = Arc::new(Mutex::new(Some(HashMap::new())));
                reader.spawn(read_tcp(Box::new(incoming), waiting.clone(), sender));
                Route::Tcp(Mutex::new(Box::new(outgoing)), waiting)
            }
        };
        let (pushes, reader) = (Mutex::new(pushes), Mutex::new(reader));
        Ok(Self { route, next_id: AtomicU32::new(1), pushes, certificate, reader })
    }

    /// The server's answer. It panics if the connection ends first; see [`Wire::try_call`].
    pub async fn call<C: Call>(&self, request: C) -> Result<C::Response, WireError> {
        self.try_call(request).await.unwrap_or_else(|| panic!("no answer to {:?}", C::METHOD))
    }

    /// `None` if the connection ends before the answer.
    pub async fn try_call<C: Call>(&self, request: C) -> Option<Result<C::Response, WireError>> {
        Some(self.call_raw(C::METHOD as u16, &request.encode_to_vec()).await?.decode())
    }

    /// Sends a well-formed frame with any method id and any body.
    pub async fn call_raw(&self, method: u16, body: &[u8]) -> Option<Response> {
        let id = self.next_id.fetch_add(1, Ordering::Relaxed);
        let length = body.len().try_into().expect("a body under 4 GiB");
        let request = [&RawStream::header(method, id, length), body].concat();
        let response = match &self.route {
            Route::Quic(..) => {
                let mut stream = self.open_stream().await?;
                // A server that refuses a frame stops reading it, and answers all the same.
                let _ = stream.send(&request).await;
                stream.finish().await;
                stream.response().await?
            }
            Route::Tcp(outgoing, waiting) => {
                let (sender, response) = oneshot::channel();
                waiting.lock().await.as_mut()?.insert(id, sender);
                let _ = raw::send(&mut *outgoing.lock().await, &request).await;
                patiently("a response", response).await.ok()?
            }
        };
        assert_eq!(response.id, id, "a response carries its request's id");
        Some(response)
    }

    /// A stream of this QUIC connection, for raw bytes. On TCP, use [`RawStream::connect`].
    pub async fn open_stream(&self) -> Option<RawStream> {
        let (_, connection) = self.quic().expect("only QUIC has streams");
        RawStream::on_quic(connection).await.ok()
    }

    pub async fn push(&self) -> Push {
        self.try_push().await.expect("a push before the connection ends")
    }

    /// The next push, or `None` if the connection ends first.
    pub async fn try_push(&self) -> Option<Push> {
        patiently("a push", self.pushes.lock().await.recv()).await
    }

    /// The pushes that have arrived, without waiting.
    pub async fn pushes_so_far(&self) -> Vec<Push> {
        let mut pushes = self.pushes.lock().await;
        std::iter::from_fn(|| pushes.try_recv().ok()).collect()
    }

    /// Waits until the server ends the connection.
    pub async fn closed(&self) {
        patiently("the connection to end", self.reader.lock().await.join_next()).await;
    }

    /// The certificate that the server showed.
    pub fn certificate(&self) -> &CertificateDer<'static> {
        &self.certificate
    }

    pub fn quic(&self) -> Option<(&quinn::Endpoint, &quinn::Connection)> {
        match &self.route {
            Route::Quic(endpoint, connection) => Some((endpoint, connection)),
            Route::Tcp(..) => None,
        }
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.quic().into_iter().for_each(|(_, connection)| connection.close(0u8.into(), b""));
    }
}

async fn read_quic_pushes(connection: quinn::Connection, pushes: mpsc::UnboundedSender<Push>) {
    while let Ok(mut stream) = connection.accept_uni().await {
        while let Some(push) = read_push(&mut stream).await {
            let _ = pushes.send(push);
        }
    }
}

async fn read_tcp(mut stream: raw::Reader, waiting: Waiting, pushes: mpsc::UnboundedSender<Push>) {
    while let Some(frame) = raw::read_frame(&mut stream).await {
        match frame {
            Frame::Push(push) => drop(pushes.send(push)),
            Frame::Response(response) => {
                let caller = waiting.lock().await.as_mut().and_then(|ids| ids.remove(&response.id));
                caller.map(|caller| caller.send(response));
            }
        }
    }
    *waiting.lock().await = None;
}

async fn read_push(stream: &mut (impl tokio::io::AsyncRead + Unpin)) -> Option<Push> {
    let header = frame::PushHeader::parse(frame::read_header(stream).await.ok()??);
    let body = frame::read_body(stream, header.length, usize::MAX).await.ok()?;
    let push = match PushEvent::from_id(header.event).expect("a known push event") {
        PushEvent::Entries => Message::decode(body).map(Push::Entries),
        PushEvent::CatchUp => Message::decode(body).map(Push::CatchUp),
    };
    Some(push.expect("a well-formed push"))
}
