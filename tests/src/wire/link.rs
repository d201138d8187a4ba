//! Opens a connection to a gateway.

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use qpc_tls::Trust;
use quinn::crypto::rustls::QuicClientConfig;
use rustls::pki_types::CertificateDer;
use tokio::net::TcpStream;
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::{patiently, wait::PATIENCE};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Quic,
    Tcp,
}

impl Transport {
    pub const ALL: [Self; 2] = [Self::Quic, Self::Tcp];
}

pub(super) enum Link {
    Quic(quinn::Endpoint, quinn::Connection),
    Tcp(Box<TlsStream<TcpStream>>),
}

impl Link {
    pub(super) async fn open(
        transport: Transport,
        address: SocketAddr,
        name: &str,
        trust: &Trust,
    ) -> anyhow::Result<Self> {
        let tls = trust.client_config(qpc_wire::ALPN);
        let open = async {
            if transport == Transport::Tcp {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                let connector = TlsConnector::from(Arc::new(tls));
                let stream = connector.connect(name.to_owned().try_into()?, stream).await?;
                return Ok(Self::Tcp(Box::new(stream)));
            }
            let mut settings = quinn::TransportConfig::default();
            settings.max_idle_timeout(Some(PATIENCE.try_into()?));
            let mut config = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?));
            config.transport_config(Arc::new(settings));
            let endpoint = quinn::Endpoint::client((Ipv4Addr::LOCALHOST, 0).into())?;
            let connection = endpoint.connect_with(config, address, name)?.await?;
            Ok(Self::Quic(endpoint, connection))
        };
        patiently("a handshake", open).await
    }

    pub(super) fn certificate(&self) -> Option<CertificateDer<'static>> {
        match self {
            Self::Quic(_, connection) => {
                let chain = connection.peer_identity()?.downcast::<Vec<CertificateDer<'_>>>();
                chain.ok()?.first().cloned()
            }
            Self::Tcp(stream) => stream.get_ref().1.peer_certificates()?.first().cloned(),
        }
    }
}
