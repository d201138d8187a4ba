//! Accepts HTTP connections, and keeps any one client from holding too many for too long.

use std::{collections::HashMap, net::IpAddr, pin::pin, sync::Arc, time::Duration};

use axum::Router;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use rustls::ServerConfig;
use tokio::{
    io::{self, AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_io_timeout::TimeoutStream;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::sendfile::{Sendfile, Socket};
use crate::{Source, listen};

const HEAD_TIMEOUT: Duration = Duration::from_secs(5);

/// A client that reads nothing of an answer for this long is cut off.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// Closing a socket with bytes unread resets it, and can destroy a refusal before the client has
/// seen it. So the rest of a request is discarded first, for up to this long.
const LINGER: Duration = Duration::from_secs(5);

/// What a port grants its clients.
#[derive(Clone)]
pub struct Terms {
    /// In all, and from one source. One more is closed at once.
    pub connections: usize,
    pub connections_per_source: usize,
    /// The most that is read at once, and so the longest head of a request.
    pub buffer_bytes: usize,
    /// After this a connection takes no more requests, and after twice this it is closed.
    pub lifetime: Option<Duration>,
    pub tls: Option<Arc<ServerConfig>>,
}

/// The client's address, among the extensions of each request.
#[derive(Clone, Copy)]
pub struct Peer(pub IpAddr);

impl Peer {
    /// The IPv4 address or the IPv6 /64, which is what limits count by.
    pub fn source(self) -> IpAddr {
        Source::from(self.0).0
    }
}

impl Terms {
    /// Serves until `stop` ends, and then until the requests in flight are answered. Dropping it
    /// closes every connection.
    pub async fn serve(
        self,
        listener: TcpListener,
        routes: Router,
        stop: impl Future<Output = ()>,
    ) {
        let (mut connections, mut sources) = (JoinSet::new(), HashMap::new());
        let (mut stop, stopping) = (pin!(stop), CancellationToken::new());
        loop {
            let (stream, peer) = tokio::select! {
                accepted = listen::accept(&listener) => accepted,
                () = &mut stop => break,
            };
            while let Some(ended) = connections.try_join_next_with_id() {
                sources.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
            }
            let peer = Peer(peer.ip().to_canonical());
            let of_source = sources.values().filter(|&&other| other == peer.source()).count();
            if sources.len() < self.connections && of_source < self.connections_per_source {
                let connection = Connection {
                    terms: self.clone(),
                    routes: routes.clone(),
                    peer,
                    stopping: stopping.clone(),
                };
                sources.insert(connections.spawn(connection.serve(stream)).id(), peer.source());
            }
        }
        drop(listener);
        stopping.cancel();
        while connections.join_next().await.is_some() {}
    }
}

struct Connection {
    terms: Terms,
    routes: Router,
    peer: Peer,
    stopping: CancellationToken,
}

impl Connection {
    async fn serve(self, stream: TcpStream) {
        let files = Sendfile::default();
        let mut stream = TimeoutStream::new(Socket { stream, files: files.clone() });
        stream.set_write_timeout(Some(WRITE_TIMEOUT));
        let stream = Box::pin(stream);
        match self.terms.tls.clone().map(TlsAcceptor::from) {
            None => self.answer(stream, cfg!(target_os = "linux").then_some(files)).await,
            Some(acceptor) => {
                if let Ok(Ok(stream)) = timeout(HEAD_TIMEOUT, acceptor.accept(stream)).await {
                    self.answer(stream, None).await;
                }
            }
        }
    }

    async fn answer(
        self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin,
        files: Option<Sendfile>,
    ) {
        let Self { terms, routes, peer, stopping } = self;
        let service = service_fn(move |mut request: http::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(peer);
            if let Some(files) = &files {
                request.extensions_mut().insert(files.clone());
            }
            routes.clone().oneshot(request)
        });
        let lifetime = async || match terms.lifetime {
            Some(lifetime) => sleep(lifetime).await,
            None => std::future::pending().await,
        };
        let mut connection = Box::pin(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEAD_TIMEOUT)
                // Otherwise hyper may copy a body, stand-ins included.
                .writev(true)
                .max_buf_size(terms.buffer_bytes)
                .serve_connection(TokioIo::new(&mut stream), service),
        );
        let outcome = tokio::select! {
            outcome = &mut connection => Some(outcome),
            () = lifetime() => None,
            () = stopping.cancelled() => None,
        };
        let outcome = match outcome {
            Some(outcome) => outcome,
            None => {
                connection.as_mut().graceful_shutdown();
                tokio::select! {
                    outcome = &mut connection => outcome,
                    () = lifetime() => return,
                }
            }
        };
        drop(connection);
        if outcome.is_ok() {
            let discard = async {
                stream.shutdown().await.ok();
                io::copy(&mut stream, &mut io::sink()).await
            };
            stopping.run_until_cancelled(timeout(LINGER, discard)).await;
        }
    }
}
