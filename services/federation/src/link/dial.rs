//! Makes one connection to a peer.

use std::{
    io,
    net::SocketAddr,
    task::{Context, Poll},
    time::Duration,
};

use futures::future::{BoxFuture, select_ok};
use http_body_util::BodyExt;
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use qpc_rpc::PeerServiceClient;
use qpc_wire::pb;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::{body::Body, metadata::MetadataMap};

use super::words;
use crate::{
    Federation,
    discovery::address,
    handshake::{Doubt, Secured},
    peer::Peer,
};

/// Pings find a dead connection in seconds, where heartbeats find a peer that no longer serves.
const PING_PERIOD: Duration = Duration::from_secs(3);
const PING_TIMEOUT: Duration = Duration::from_secs(5);

const WINDOW_BYTES: u32 = 2 << 20;
pub(crate) const SMALL_ANSWER_BYTES: usize = 64 * 1024;

/// Between tries of a host's addresses.
const STAGGER: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;

/// It closes when the last call that uses it ends.
pub(crate) struct Connection {
    sender: Sender,
    origin: http::Uri,
    pub(super) broken: CancellationToken,
    _driver: AbortOnDropHandle<()>,
}

/// Unlike tonic's own channel, it never connects again: a new connection has not been greeted.
#[derive(Clone)]
pub(crate) struct Sender(http2::SendRequest<Body>);

impl Connection {
    /// For answers that are small.
    pub(crate) fn client(&self) -> PeerServiceClient<Sender> {
        PeerServiceClient::with_origin(self.sender.clone(), self.origin.clone())
            .max_decoding_message_size(SMALL_ANSWER_BYTES)
    }
}

pub(super) async fn dial(federation: &Federation, peer: &Peer) -> Result<Connection, Doubt> {
    let (domain, at) = (&peer.domain, &peer.address);
    let private = peer.is_discovered.then_some(&federation.config.federation.private_networks[..]);
    let addresses = address::resolve(&at.host, at.port, private).await.map_err(Doubt::Passing)?;
    let stream = connect(addresses).await.map_err(|error| {
        Doubt::Passing(format!("cannot connect to {at}: {error}; check that its federation service runs, and that the port is open"))
    })?;
    let not_ours = |error: &dyn std::fmt::Display| {
        Doubt::Passing(format!(
            "the handshake with {at} failed: {error}; check that this is the port of its `federation.listen`"
        ))
    };
    let name = ServerName::try_from(at.host.clone()).map_err(|error| not_ours(&error))?;
    let stream =
        federation.tls.connector.connect(name, stream).await.map_err(|error| not_ours(&error))?;
    let secured = Secured::of(stream.get_ref().1).map_err(|error| not_ours(&error))?;
    let (sender, driver) = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(4 * WINDOW_BYTES)
        .keep_alive_interval(PING_PERIOD)
        .keep_alive_timeout(PING_TIMEOUT)
        .keep_alive_while_idle(true)
        .handshake(TokioIo::new(stream))
        .await
        .map_err(|error| not_ours(&error))?;
    let broken = CancellationToken::new();
    let on_end = broken.clone().drop_guard();
    let driver = tokio::spawn(async move {
        let (_on_end, _outcome) = (on_end, driver.await);
    });
    let origin = format!("https://{at}").parse().map_err(|error| not_ours(&error))?;
    let connection = Connection {
        sender: Sender(sender),
        origin,
        broken,
        _driver: AbortOnDropHandle::new(driver),
    };

    let request = pb::GreetRequest { greeting: Some(federation.greeting(domain, true, &secured)) };
    let answer = connection.client().greet(request).await;
    let answer = answer.map_err(|status| {
        Doubt::Passing(format!("{at} does not take this domain's greeting: {}", words(&status)))
    })?;
    federation
        .believe(peer, &answer.into_inner().greeting.unwrap_or_default(), false, &secured)
        .await?;
    Ok(connection)
}

async fn connect(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let tries = (0..).zip(addresses).take(MAX_ADDRESSES).map(|(turn, address): (u32, _)| {
        Box::pin(async move {
            tokio::time::sleep(turn * STAGGER).await;
            TcpStream::connect(address).await
        })
    });
    let (stream, _) = select_ok(tries).await?;
    stream.set_nodelay(true).map(|()| stream)
}

impl tower::Service<http::Request<Body>> for Sender {
    type Response = http::Response<Body>;
    type Error = hyper::Error;
    type Future = BoxFuture<'static, hyper::Result<Self::Response>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<hyper::Result<()>> {
        self.0.poll_ready(cx)
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let response = self.0.send_request(request);
        Box::pin(async move {
            let (mut head, body) = response.await?.into_parts();
            drop_damaged_details(&mut head.headers);
            let body = body.map_frame(|mut frame| {
                frame.trailers_mut().into_iter().for_each(drop_damaged_details);
                frame
            });
            Ok(http::Response::from_parts(head, Body::new(body)))
        })
    }
}

/// tonic panics on details that are not Base64, and these come from whoever answers at the address.
fn drop_damaged_details(headers: &mut http::HeaderMap) {
    const NAME: &str = "grpc-status-details-bin";
    let is_damaged = |headers| {
        MetadataMap::from_headers(headers).get_bin(NAME).is_some_and(|it| it.to_bytes().is_err())
    };
    if headers.contains_key(NAME) && is_damaged(headers.clone()) {
        headers.remove(NAME);
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use http_body_util::Empty;
    use hyper::{server, service::service_fn};

    use super::*;

    #[tokio::test]
    async fn a_status_with_damaged_details_is_only_a_failed_call() {
        for (in_trailers, details, decoded) in
            [(false, "!", ""), (true, "!", ""), (true, "b2s", "ok")]
        {
            let answer = move |_| async move {
                let pairs = [("grpc-status", "2"), ("grpc-status-details-bin", details)];
                let status = http::HeaderMap::from_iter(
                    pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())),
                );
                let trailers = std::future::ready(in_trailers.then(|| Ok(status.clone())));
                let mut response =
                    http::Response::new(Empty::<bytes::Bytes>::new().with_trailers(trailers));
                response.headers_mut().extend(status.into_iter().filter(|_| !in_trailers));
                Ok::<_, Infallible>(response)
            };
            let (near, far) = tokio::io::duplex(4096);
            tokio::spawn(
                server::conn::http2::Builder::new(TokioExecutor::new())
                    .serve_connection(TokioIo::new(far), service_fn(answer)),
            );
            let (sender, driver) =
                http2::handshake(TokioExecutor::new(), TokioIo::new(near)).await.unwrap();
            tokio::spawn(driver);
            let mut client = PeerServiceClient::with_origin(
                Sender(sender),
                "https://b.example".parse().unwrap(),
            );
            let status = client.heartbeat(pb::HeartbeatRequest {}).await.unwrap_err();
            assert_eq!(
                (status.code(), status.details()),
                (tonic::Code::Unknown, decoded.as_bytes())
            );
        }
    }
}
