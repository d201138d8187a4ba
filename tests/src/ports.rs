//! Ports for what a test starts beside a stack.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    sync::atomic::{AtomicU32, Ordering},
};

/// Below the ports that `dev` picks, and below the kernel's ephemeral ones.
const FIRST: u32 = 6100;
const PAIRS: u32 = 900;

/// A loopback port that is free on TCP and UDP. No other test gets it while this lives.
pub struct Port {
    pub address: SocketAddr,
    /// The UDP port one above, which other test processes see as taken.
    _claim: UdpSocket,
}

impl Port {
    pub fn free() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let attempt = |_| {
            let pair = (std::process::id() + NEXT.fetch_add(1, Ordering::Relaxed)) % PAIRS;
            let port = u16::try_from(FIRST + 2 * pair).ok()?;
            let claim = UdpSocket::bind((Ipv4Addr::LOCALHOST, port + 1)).ok()?;
            let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
            UdpSocket::bind(address).and_then(|_| TcpListener::bind(address)).ok()?;
            Some(Self { address, _claim: claim })
        };
        (0..PAIRS).find_map(attempt).expect("a free port")
    }
}
