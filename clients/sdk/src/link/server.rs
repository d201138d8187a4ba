//! Where a server is, and why to believe that it is the right one.

use std::net::{IpAddr, SocketAddr};

use qpc_tls::Trust;
use qpc_wire::DEFAULT_PORT;
use rustls::pki_types::ServerName;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::{Error, Result};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) name: ServerName<'static>,
    pub(super) trust: Trust,
    pub(super) transport: Transport,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transport {
    /// QUIC, and TCP if that does not answer quickly.
    #[default]
    Auto,
    Quic,
    Tcp,
}

impl Server {
    /// Takes `HOST` or `HOST:PORT`. The certificate must be for that host, under the system's roots.
    pub fn new(address: &str) -> Result<Self> {
        let address = address.trim();
        let invalid = || {
            Error::Input(format!(
                "{address:?} is not a server's address; give HOST:PORT, such as chat.example.org:{DEFAULT_PORT}"
            ))
        };
        let (host, port) = if let Ok(socket) = address.parse::<SocketAddr>() {
            (socket.ip().to_string(), socket.port())
        } else if let Ok(ip) = address.trim_matches(['[', ']']).parse::<IpAddr>() {
            (ip.to_string(), DEFAULT_PORT)
        } else if let Some((host, port)) = address.rsplit_once(':') {
            (host.to_owned(), port.parse().map_err(|_| invalid())?)
        } else {
            (address.to_owned(), DEFAULT_PORT)
        };
        let name =
            ServerName::try_from(host.clone()).ok().filter(|_| port != 0).ok_or_else(invalid)?;
        Ok(Self { host, port, name, trust: Trust::SystemRoots, transport: Transport::Auto })
    }

    /// Expects the certificate to be for `name`, not for the host.
    pub fn with_name(self, name: &str) -> Result<Self> {
        let invalid = |_| {
            Error::Input(format!(
                "{name:?} is not a server's name; give a DNS name or an IP address"
            ))
        };
        Ok(Self { name: name.trim().to_owned().try_into().map_err(invalid)?, ..self })
    }

    pub fn with_trust(self, trust: Trust) -> Self {
        Self { trust, ..self }
    }

    pub fn with_transport(self, transport: Transport) -> Self {
        Self { transport, ..self }
    }

    /// The same server, with the same name and trust, at another address.
    pub fn moved_to(self, address: &str) -> Result<Self> {
        let moved = Self::new(address)?;
        let name = if self.name.to_str() == self.host { moved.name } else { self.name };
        Ok(Self { host: moved.host, port: moved.port, name, ..self })
    }

    pub fn address(&self) -> String {
        if self.host.contains(':') {
            format!("[{}]:{}", self.host, self.port)
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }
}

/// A server as a home keeps it. Neither the transport nor [`Trust::Anything`] is ever kept.
#[derive(PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RememberedServer {
    address: String,
    name: String,
    /// Empty for the system's roots.
    certificates: Vec<ByteBuf>,
}

impl RememberedServer {
    pub(crate) fn new(server: &Server, before: Option<&Self>) -> Self {
        let certificates = match &server.trust {
            Trust::SystemRoots => Vec::new(),
            Trust::Certificates(certificates) => {
                certificates.iter().map(|der| ByteBuf::from(&der[..])).collect()
            }
            Trust::Anything => before.map(|before| before.certificates.clone()).unwrap_or_default(),
        };
        Self { address: server.address(), name: server.name.to_str().into_owned(), certificates }
    }
}

impl TryFrom<RememberedServer> for Server {
    type Error = Error;

    fn try_from(kept: RememberedServer) -> Result<Self> {
        let certificates: Vec<_> =
            kept.certificates.into_iter().map(|der| der.into_vec().into()).collect();
        let trust = if certificates.is_empty() {
            Trust::SystemRoots
        } else {
            Trust::Certificates(certificates)
        };
        Ok(Self::new(&kept.address)?.with_name(&kept.name)?.with_trust(trust))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_leave_out_its_port() {
        for (given, address) in [
            ("a.example", "a.example:5001"),
            (" a.example:7 ", "a.example:7"),
            ("::1", "[::1]:5001"),
            ("[::1]:7", "[::1]:7"),
            ("127.0.0.1", "127.0.0.1:5001"),
        ] {
            assert_eq!(Server::new(given).unwrap().address(), address);
        }
        for given in
            ["", "a.example:", "a.example:0", "a.example:70000", "https://a.example", "a b:1"]
        {
            assert!(matches!(Server::new(given), Err(Error::Input(_))), "{given}");
        }
    }
}
