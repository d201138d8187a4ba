//! Where a client connects from.

use std::{
    fmt,
    net::{IpAddr, Ipv6Addr, SocketAddr},
};

/// What limits count by: an IPv4 address, or an IPv6 /64, since one subscriber has all the
/// addresses in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Source(pub(crate) IpAddr);

impl From<IpAddr> for Source {
    fn from(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            address => address,
        })
    }
}

impl From<SocketAddr> for Source {
    fn from(peer: SocketAddr) -> Self {
        peer.ip().into()
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            IpAddr::V4(address) => write!(f, "{address}"),
            IpAddr::V6(network) => write!(f, "{network}/64"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ipv6_network_is_one_source_and_mapped_ipv4_addresses_are_not() {
        let source = |peer: &str| Source::from(peer.parse::<SocketAddr>().unwrap()).to_string();
        assert_eq!(source("[2001:db8:1:2:3:4:5:6]:1"), "2001:db8:1:2::/64");
        assert_eq!(source("[::ffff:192.0.2.7]:1"), "192.0.2.7");
        assert_eq!(source("192.0.2.7:2"), "192.0.2.7");
    }
}
