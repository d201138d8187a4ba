//! A primary and a synchronous standby, behind an address that floats between them.

use std::net::SocketAddr;

use nix::sys::signal::Signal;

use super::postgres::Postgres;
use crate::{Pooler, Port, Relay, Stack};

pub struct Database {
    /// The floating address, and the network that leads to it.
    pub relay: Relay,
    pooler: Option<(Pooler, Port)>,
    primary: Postgres,
    standby: Option<Postgres>,
    /// The primary before the last promotion. It may still be running.
    deposed: Option<Postgres>,
}

impl Database {
    pub(super) async fn copy_of(stack: &Stack) -> Self {
        let password = stack.database_password();
        let primary = Postgres::copy_of(stack, &[]).await;
        let standby = Some(primary.add_synchronous_standby().await);
        let (relay, mut pooler) = (Relay::to(primary.address()).await, None);
        if Pooler::is_everywhere() {
            let port = Port::free();
            pooler = Some((Pooler::start(port.address, relay.address, &password).await, port));
        }
        Self { relay, pooler, primary, standby, deposed: None }
    }

    /// Where services connect.
    pub(super) fn address(&self) -> SocketAddr {
        self.pooler.as_ref().map_or(self.relay.address, |(_, port)| port.address)
    }

    /// Shuts the primary down in good order.
    pub async fn stop(&mut self) {
        self.primary.stop(Signal::SIGINT).await;
    }

    /// Ends the primary with no checkpoint, so that its next start has to recover.
    pub async fn crash(&mut self) {
        self.primary.stop(Signal::SIGQUIT).await;
    }

    pub async fn start(&mut self) {
        self.primary.start().await;
    }

    /// The primary's host is gone. No connection to it is closed, and no new one is refused.
    pub async fn lose_host(&mut self) {
        self.relay.go_down();
        self.relay.silence_tcp();
        self.crash().await;
    }

    /// The primary turns read-only, and keeps its connections.
    pub async fn demote(&self) {
        self.primary.refuse_writes().await;
    }

    /// The standby becomes the primary, and new connections reach it.
    pub async fn promote(&mut self) {
        let standby = self.standby.take().expect("there is a standby");
        standby.promote().await;
        self.relay.switch_to(standby.address());
        self.relay.heal();
        self.deposed = Some(std::mem::replace(&mut self.primary, standby));
        if let Some((pooler, _)) = &self.pooler {
            pooler.reconnect().await;
        }
    }

    /// After a promotion, ends the old primary and gives the new one a standby.
    pub(super) async fn mend(&mut self) -> bool {
        let was_promoted = self.deposed.take().is_some();
        if was_promoted {
            self.standby = Some(self.primary.add_synchronous_standby().await);
        }
        was_promoted
    }
}
