//! Puts PgBouncer between a stack's services and its PostgreSQL.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr},
};

use super::Stack;
use crate::{Pooler, Running};

impl Stack {
    /// Where services reach the database: at the pooler, if there is one.
    pub fn database_address(&self) -> SocketAddr {
        self.pooler_port.as_ref().map_or_else(|| self.postgres_address(), |port| port.address)
    }

    pub fn pooler(&self) -> &Pooler {
        self.pooler.as_ref().expect("the stack has a pooler")
    }

    /// `dev` picks PostgreSQL's port and password, so the pooler starts second, and `dev` waits.
    pub(super) async fn start_with_pooler(&mut self, listen: SocketAddr) {
        self.pooler = None;
        let mut dev = self.command().args(["--pooler", &listen.to_string()]).spawn();
        let is_up = async |_: &Running| self.running_postgres();
        let server = dev.wait_until("PostgreSQL's start", is_up).await;
        self.runs.push(dev);
        self.pooler = Some(Pooler::start(listen, server, &self.database_password()).await);
    }

    /// PostgreSQL's pid file has its pid on the first line, and its port on the fourth.
    fn running_postgres(&self) -> Option<SocketAddr> {
        let text = fs::read_to_string(self.dir.join("postgres/data/postmaster.pid")).ok()?;
        let (pid, port) = (text.lines().next()?.parse().ok()?, text.lines().nth(3)?.parse().ok()?);
        (self.pid_of("postgres") == Some(pid)).then(|| (Ipv4Addr::LOCALHOST, port).into())
    }
}
