//! Opens listening sockets, with errors that say what to do.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    time::Duration,
};

use anyhow::anyhow;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use crate::Fatal;

const BACKLOG: i32 = 4096;

/// The kernel grants at most `net.core.rmem_max` and `wmem_max`.
pub const UDP_BUFFER_BYTES: usize = 8 << 20;

/// `setting` is the key that chooses `address`, for the error.
pub fn tcp(address: SocketAddr, setting: &str) -> Result<TcpListener, Fatal> {
    let open = || {
        let socket = socket(address, Type::STREAM)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    };
    open().map_err(|error| explain(&error, "TCP", address, setting))
}

pub fn udp(address: SocketAddr, setting: &str) -> Result<UdpSocket, Fatal> {
    buffered_udp(address).map_err(|error| explain(&error, "UDP", address, setting))
}

/// A socket with room for the packets of many connections.
pub fn buffered_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = socket(address, Type::DGRAM)?;
    // Some systems refuse instead of capping, and their default still works.
    let _ = socket
        .set_recv_buffer_size(UDP_BUFFER_BYTES)
        .and(socket.set_send_buffer_size(UDP_BUFFER_BYTES));
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Where this machine reaches what listens on `address`.
pub fn local(address: SocketAddr) -> SocketAddr {
    // A socket on `[::]` takes IPv4 too, and a container may have no `::1`.
    if address.ip().is_unspecified() {
        (Ipv4Addr::LOCALHOST, address.port()).into()
    } else {
        address
    }
}

/// The next connection. Running out of file descriptors pauses the listener instead of ending it.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) if stream.set_nodelay(true).is_ok() => return (stream, peer),
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}

fn socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn explain(error: &io::Error, protocol: &str, address: SocketAddr, setting: &str) -> Fatal {
    Fatal::Failed(match error.kind() {
        io::ErrorKind::AddrInUse => anyhow!(
            "{protocol} port {address} is already in use; stop what holds it, or change `{setting}`"
        ),
        _ => anyhow!("cannot listen on {protocol} {address}: {error}; check `{setting}`"),
    })
}
