//! The settings that name other domains.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    num::NonZeroU16,
    path::Path,
    str::FromStr,
};

use ipnet::IpNet;
use qpc_identity::{Domain, PublicKey};
use serde::Deserialize;

use super::value::Value;

/// A DNS name or an IP address, and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort {
    /// An IPv6 address has no brackets.
    pub host: String,
    pub port: u16,
}

/// One of `[[federation.peers]]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListedPeer {
    pub domain: Domain,
    pub address: HostPort,
    /// Without it, the peer is known by a certificate under `federation_ca`.
    pub key: Option<PublicKey>,
}

/// One domain, or all that are below one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DomainPattern {
    Exactly(Domain),
    Below(Domain),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PeerText {
    domain: String,
    address: String,
    key: Option<String>,
}

impl DomainPattern {
    pub fn matches(&self, domain: &Domain) -> bool {
        match self {
            Self::Exactly(it) => it == domain,
            Self::Below(parent) => domain.is_below(parent),
        }
    }
}

impl FromStr for HostPort {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
        let found = match text.parse::<SocketAddr>() {
            Ok(socket) => Some((socket.ip().to_string(), socket.port())),
            Err(_) => text
                .split_once(':')
                .filter(|(host, _)| (1..=253).contains(&host.len()) && host.bytes().all(in_name))
                .and_then(|(host, port)| Some((host.to_ascii_lowercase(), port.parse().ok()?))),
        };
        let (host, port) = found.filter(|&(_, port)| port != 0).ok_or("host:port")?;
        Ok(Self { host, port })
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self { host, port } => write!(f, "{host}:{port}"),
        }
    }
}

impl Value for HostPort {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        text.parse()
    }
}

impl Value for NonZeroU16 {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        text.parse().map_err(|_| "a port from 1 to 65535")
    }
}

impl Value for Vec<ListedPeer> {
    /// A file's tables come as JSON objects, with commas between.
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        let of_words = |words: &str| match words.split_whitespace().collect::<Vec<_>>()[..] {
            [domain, address, ref key @ ..] if key.len() <= 1 => Some(PeerText {
                domain: domain.into(),
                address: address.into(),
                key: key.first().map(|&key| key.into()),
            }),
            _ => None,
        };
        let texts: Option<Vec<PeerText>> = if text.starts_with('{') {
            serde_json::from_str(&format!("[{text}]")).ok()
        } else {
            text.split(',').filter(|words| !words.trim().is_empty()).map(of_words).collect()
        };
        let peer = |PeerText { domain, address, key }| {
            let key = key.map_or(Some(None), |key| PublicKey::from_hex(key.trim()).map(Some))?;
            Some(ListedPeer {
                domain: domain.trim().parse().ok()?,
                address: address.trim().parse().ok()?,
                key,
            })
        };
        let are_distinct = |peers: &Self| {
            (0..peers.len()).all(|at| peers[..at].iter().all(|it| it.domain != peers[at].domain))
        };
        texts.and_then(|texts| texts.into_iter().map(peer).collect()).filter(are_distinct).ok_or(
            "different peers, each with a `domain`, an `address` as host:port, perhaps the `key` that its `peer export` gives, and nothing else",
        )
    }
}

impl Value for Vec<DomainPattern> {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        let pattern = |word: &str| match word.strip_prefix("*.") {
            Some(parent) => parent.parse().map(DomainPattern::Below),
            None => word.parse().map(DomainPattern::Exactly),
        };
        words(text)
            .map(pattern)
            .collect::<Result<_, _>>()
            .map_err(|_| "domains, such as example.org or *.example.org")
    }
}

impl Value for Vec<IpNet> {
    fn parse(text: &str, _: &Path) -> Result<Self, &'static str> {
        let network =
            |word: &str| word.parse().ok().or_else(|| word.parse::<IpAddr>().ok().map(IpNet::from));
        words(text)
            .map(network)
            .collect::<Option<_>>()
            .ok_or("IP addresses or networks, such as 10.1.0.0/16")
    }
}

pub(super) fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c == ',' || c.is_whitespace()).filter(|word| !word.is_empty())
}
