//! Resolves a peer's host, and keeps names that strangers choose from leading anywhere private.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs},
    sync::LazyLock,
};

use ipnet::IpNet;
use tokio::{sync::Semaphore, task::spawn_blocking};

/// A lookup cannot be called off, and keeps its thread for as long as the name's servers are silent.
/// So names that strangers choose get a quarter of the runtime's threads.
static THREADS: Semaphore = Semaphore::const_new(128);

/// What IANA's registries of special addresses do not call globally reachable, with multicast, and the
/// IPv6 ranges that carry an IPv4 address. Outside 2000::/3, no IPv6 address counts as public.
static SPECIAL: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24 \
     192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
     ::/3 2001::/23 2001:db8::/32 2002::/16 3fff::/20 4000::/2 8000::/1"
        .split_whitespace()
        .map(|network| network.parse().expect("each is a network"))
        .collect()
});

/// With `private`, it gives only public addresses and those in these networks. The caller must
/// connect to the very addresses that it is given, and never resolve the name again.
pub(crate) async fn resolve(
    host: &str,
    port: u16,
    private: Option<&[IpNet]>,
) -> Result<Vec<SocketAddr>, String> {
    // RFC 6761, which not every system's resolver follows.
    let mut addresses: Vec<_> = if host.ends_with(".localhost") {
        vec![(Ipv4Addr::LOCALHOST, port).into()]
    } else {
        let name = (host.to_owned(), port);
        let thread = if private.is_some() { THREADS.acquire().await.ok() } else { None };
        let found = spawn_blocking(move || {
            let _thread = thread;
            name.to_socket_addrs()
        });
        let found = found.await.unwrap_or_else(|error| Err(error.into()));
        found.map_err(|error| format!("the name {host} does not resolve: {error}"))?.collect()
    };
    addresses.retain(|address| private.is_none_or(|listed| is_allowed(address.ip(), listed)));
    if addresses.is_empty() {
        return Err(format!(
            "{host} has only private addresses; if they are meant, list them in `federation.private_networks`"
        ));
    }
    Ok(addresses)
}

fn is_allowed(address: IpAddr, listed: &[IpNet]) -> bool {
    let holds = |network: &IpNet| network.contains(&address.to_canonical());
    listed.iter().any(holds) || !SPECIAL.iter().any(holds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_private_address_passes_only_where_it_is_listed_however_it_is_spelled() {
        let passes =
            |address: &str| is_allowed(address.parse().unwrap(), &["10.1.0.0/16".parse().unwrap()]);
        for private in "0.0.0.0 127.0.0.2 10.2.0.1 172.31.0.1 192.168.1.1 100.64.0.1 169.254.0.9 239.0.0.1 255.255.255.255 \
                        :: ::1 fe80::1 fd00::1 ff02::1 ::ffff:127.0.0.1 ::7f00:1 64:ff9b::a00:1 2002:a00:1:: 2001::1"
            .split_whitespace()
        {
            assert!(!passes(private), "{private}");
        }
        for allowed in ["10.1.2.3", "::ffff:10.1.2.3", "172.32.0.1", "223.255.255.1", "2a00::1"] {
            assert!(passes(allowed), "{allowed}");
        }
    }
}
