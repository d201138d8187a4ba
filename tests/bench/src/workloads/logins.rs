//! Logins by password: a handshake, and both steps of OPAQUE.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use qpc_runtime::lock;

use crate::{
    Result,
    crowd::{Account, Crowd},
    load::{Load, Sender, Sent, Tasks},
    tally::{Reader, STAMP_BYTES, Tally},
    target::Target,
};

pub(super) struct Visitor {
    account: Arc<Account>,
    target: Arc<Target>,
    /// A login that has succeeded counts as a message that has arrived.
    done: Mutex<Reader>,
}

pub(super) async fn load(crowd: &Crowd, accounts: u32) -> Result<Load<Visitor>> {
    let tally = Tally::new(accounts as usize, 1, STAMP_BYTES as u32);
    let visitor =
        |account| Visitor { account, target: crowd.target.clone(), done: tally.reader().into() };
    let senders = crowd.sign_up(accounts).await?.into_iter().map(visitor).collect();
    Ok(Load { senders, tally, readers: Tasks::new(), unit: ("login", 1) })
}

impl Sender for Visitor {
    /// It waits out `gateway.login_rate`, as a client does, so that limit shows as latency.
    async fn send(&self, stamp: Bytes) -> Result<Sent> {
        self.account.log_in(&self.target.connect().await?).await?;
        lock(&self.done).take(&stamp);
        Ok(Sent::Stored)
    }
}
