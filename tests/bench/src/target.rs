//! The server under load, and the ways to it.

use std::{
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{Arc, Mutex},
    time::Duration,
};

use qpc_runtime::{Fatal, listen, lock};
use qpc_sdk::{Server, habits::quic_transport};
use qpc_tls::Trust;
use quinn::{Endpoint, TokioRuntime, crypto::rustls::QuicClientConfig};
use rustls::pki_types::ServerName;
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::{
    Result,
    args::{Options, Transport},
    link::Link,
    report,
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const QUIC_PATIENCE: Duration = Duration::from_secs(2);

/// More would overflow the socket's buffer when all of them get a push at once.
const CONNECTIONS_PER_SOCKET: usize = 32;

pub(crate) struct Target {
    /// For whole clients.
    pub(crate) server: Server,
    pub(crate) name: ServerName<'static>,
    address: SocketAddr,
    trust: Trust,
    tls: Arc<rustls::ClientConfig>,
    is_quic: bool,
    /// The latest UDP socket, and how many connections it has had.
    socket: Mutex<Option<(Endpoint, usize)>>,
}

impl Target {
    /// Finds an address and a transport on which a gateway answers.
    pub(crate) async fn reach(options: &Options) -> Result<Self> {
        let transports: &[bool] = match options.transport {
            Transport::Auto => &[true, false],
            Transport::Quic => &[true],
            Transport::Tcp => &[false],
        };
        let (mut target, addresses) = Self::resolve(options, qpc_wire::ALPN).await?;
        let mut failure = io::Error::from(io::ErrorKind::NotFound);
        for &is_quic in transports {
            for &address in &addresses {
                (target.address, target.is_quic, target.socket) =
                    (address, is_quic, Mutex::default());
                let patience = if is_quic { QUIC_PATIENCE } else { HANDSHAKE_TIMEOUT };
                match in_time(patience, target.dial()).await {
                    Ok(_) => return Ok(target),
                    Err(error) => failure = error,
                }
            }
        }
        Err(target.unreachable(&failure))
    }

    /// A server of another protocol, by TLS on TCP.
    pub(crate) async fn other(options: &Options, alpn: &[u8]) -> Result<Self> {
        Ok(Self::resolve(options, alpn).await?.0)
    }

    pub(crate) fn transport(&self) -> &'static str {
        if self.is_quic { "quic" } else { "tcp" }
    }

    pub(crate) async fn connect(&self) -> Result<Link> {
        in_time(HANDSHAKE_TIMEOUT, self.dial()).await.map_err(|error| self.unreachable(&error))
    }

    pub(crate) async fn tls_stream(&self) -> Result<TlsStream<TcpStream>> {
        in_time(HANDSHAKE_TIMEOUT, self.dial_tcp()).await.map_err(|error| self.unreachable(&error))
    }

    /// The same server for the SDK, on the transport that was found.
    pub(crate) fn for_sdk(&self) -> Server {
        let transport =
            if self.is_quic { qpc_sdk::Transport::Quic } else { qpc_sdk::Transport::Tcp };
        self.server.clone().with_trust(self.trust.clone()).with_transport(transport)
    }

    async fn resolve(options: &Options, alpn: &[u8]) -> Result<(Self, Vec<SocketAddr>)> {
        let usage = |error: qpc_sdk::Error| Fatal::Config(error.to_string());
        let given = |option: &Option<String>| option.clone().filter(|text| !text.trim().is_empty());
        let address = given(&options.server).ok_or_else(|| {
            Fatal::Config("no server is set; give --server HOST:PORT, or set QPC_SERVER".into())
        })?;
        let mut server = Server::new(&address).map_err(usage)?;
        if let Some(name) = given(&options.server_name) {
            server = server.with_name(&name).map_err(usage)?;
        }
        let trust = match &options.ca_cert {
            _ if options.danger_accept_invalid_certs => {
                report::note("warning: any certificate is accepted");
                Trust::Anything
            }
            Some(path) => Trust::Certificates(qpc_tls::read_certificates(path)?),
            None => Trust::SystemRoots,
        };
        let found = tokio::net::lookup_host(server.address()).await;
        let addresses: Vec<_> = found.into_iter().flatten().collect();
        let &address = addresses.first().ok_or_else(|| {
            Fatal::Unreachable(format!("{} has no address; check --server", server.address()))
        })?;
        let (name, tls) = (server.name().clone(), Arc::new(trust.client_config(alpn)));
        let socket = Mutex::default();
        Ok((Self { server, name, address, trust, tls, is_quic: false, socket }, addresses))
    }

    async fn dial(&self) -> io::Result<Link> {
        if !self.is_quic {
            return self.dial_tcp().await.map(Link::on_tcp);
        }
        let connecting = self.endpoint()?.connect(self.address, &self.name.to_str());
        Ok(Link::on_quic(connecting.map_err(io::Error::other)?.await.map_err(io::Error::other)?))
    }

    async fn dial_tcp(&self) -> io::Result<TlsStream<TcpStream>> {
        let stream = TcpStream::connect(self.address).await?;
        stream.set_nodelay(true)?;
        TlsConnector::from(self.tls.clone()).connect(self.name.clone(), stream).await
    }

    fn endpoint(&self) -> io::Result<Endpoint> {
        let mut socket = lock(&self.socket);
        if let Some((endpoint, used @ ..CONNECTIONS_PER_SOCKET)) = &mut *socket {
            *used += 1;
            return Ok(endpoint.clone());
        }
        let tls = QuicClientConfig::try_from(self.tls.clone()).map_err(io::Error::other)?;
        let mut config = quinn::ClientConfig::new(Arc::new(tls));
        config.transport_config(Arc::new(quic_transport()));
        let any = match self.address {
            SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
            SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
        };
        let udp = listen::buffered_udp(any)?;
        let mut endpoint = Endpoint::new(Default::default(), None, udp, Arc::new(TokioRuntime))?;
        endpoint.set_default_client_config(config);
        Ok(socket.insert((endpoint, 1)).0.clone())
    }

    fn unreachable(&self, cause: &io::Error) -> Fatal {
        let (server, cause) = (self.server.address(), cause.to_string());
        // Neither quinn nor tokio-rustls passes the kind of a TLS error on in the same way.
        if cause.contains("certificate") {
            Fatal::Unverified(format!("{server}: {cause}; check --ca-cert and --server-name"))
        } else {
            Fatal::Unreachable(format!("cannot reach {server}: {cause}; check that it runs"))
        }
    }
}

async fn in_time<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, work).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
}
