//! Passes UDP on, from a socket of its own for each client.

use std::{
    collections::HashMap,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use tokio::{net::UdpSocket, sync::watch, task::JoinSet};

use super::Route;

pub(super) async fn relay(front: Arc<UdpSocket>, route: watch::Receiver<Route>) {
    let (mut backs, mut returns) = (HashMap::new(), JoinSet::new());
    let mut packet = vec![0; 64 * 1024];
    while let Ok((size, client)) = front.recv_from(&mut packet).await {
        let Some(target) = target_if_passed(&route.borrow()) else { continue };
        let back: &Arc<UdpSocket> = backs.entry(client).or_insert_with(|| {
            let back = std::net::UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free port");
            back.set_nonblocking(true).expect("a socket that does not block");
            let back = Arc::new(UdpSocket::from_std(back).expect("a socket"));
            returns.spawn(pass_back(back.clone(), front.clone(), client, route.clone()));
            back
        });
        let _ = back.send_to(&packet[..size], target).await;
    }
}

async fn pass_back(
    back: Arc<UdpSocket>,
    front: Arc<UdpSocket>,
    client: SocketAddr,
    route: watch::Receiver<Route>,
) {
    let mut packet = vec![0; 64 * 1024];
    while let Ok((size, from)) = back.recv_from(&mut packet).await {
        if target_if_passed(&route.borrow()) == Some(from) {
            let _ = front.send_to(&packet[..size], client).await;
        }
    }
}

fn target_if_passed(route: &Route) -> Option<SocketAddr> {
    (!route.drops_udp && !route.is_down && !route.loses_packet()).then_some(route.target)
}
