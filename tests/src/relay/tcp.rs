//! Passes TCP connections on.

use std::{io, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::watch,
    task::JoinSet,
};

use super::Route;

/// Linux's shortest. It doubles with each loss of the same packet.
const RETRANSMISSION_TIMEOUT: Duration = Duration::from_millis(200);

pub(super) async fn relay(listener: TcpListener, route: watch::Receiver<Route>) {
    let mut connections = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        connections.spawn(pipe(client, route.clone()));
    }
}

async fn pipe(mut client: TcpStream, mut route: watch::Receiver<Route>) -> io::Result<()> {
    let opened = route.wait_for(|route| !route.is_down).await.map_err(io::Error::other)?.clone();
    let mut target = TcpStream::connect(opened.target).await?;
    client.set_nodelay(true)?;
    target.set_nodelay(true)?;
    let ((from_client, to_client), (from_target, to_target)) = (client.split(), target.split());
    let requests = pass(from_client, to_target, &opened, route.clone(), |_| false);
    let answers = pass(from_target, to_client, &opened, route.clone(), |now| now.drops_tcp_answers);
    tokio::select! {
        // A cut also ends the dropping of answers, so none may be looked at after it.
        biased;
        () = async { drop(route.wait_for(|route| route.cuts != opened.cuts).await) } => Ok(()),
        outcome = requests => outcome,
        outcome = answers => outcome,
    }
}

async fn pass(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    opened: &Route,
    mut route: watch::Receiver<Route>,
    is_dropped: fn(&Route) -> bool,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 * 1024];
    loop {
        // The end of a connection has to cross the network like anything else.
        let read = from.read(&mut buffer).await;
        let mut timeout = RETRANSMISSION_TIMEOUT;
        while route.borrow().loses_packet() {
            tokio::time::sleep(timeout).await;
            timeout *= 2;
        }
        let is_open = |now: &Route| !now.is_down && now.silencings == opened.silencings;
        let dropped = is_dropped(&*route.wait_for(is_open).await.map_err(io::Error::other)?);
        match read? {
            0 => return Ok(()),
            _ if dropped => {}
            count => to.write_all(&buffer[..count]).await?,
        }
    }
}
