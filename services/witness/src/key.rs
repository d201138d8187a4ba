//! The key that a log signs with: the one in the settings, or a later one that it has handed over to.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use prost::Message;
use qpc_proof::{LogKey, key_line};
use qpc_runtime::{config::Party, http::Client, lock};
use qpc_wire::{limits::KEY_HANDOVERS, pb};

/// Anyone can send a checkpoint under an unknown key, and each would cost the log a request.
const ASKING_PAUSE: Duration = Duration::from_secs(1);
const KEYS_BYTES: usize = 32 * 1024;

pub(crate) struct CurrentKey {
    held: Mutex<Held>,
    next_asking: Mutex<Instant>,
}

struct Held {
    key: LogKey,
    /// Oldest first. After a restore to an earlier key, a thief of one could replay its handover.
    left: Vec<String>,
}

impl CurrentKey {
    pub(crate) fn new(key: LogKey, left: Vec<String>) -> Self {
        Self { held: Held { key, left }.into(), next_asking: Instant::now().into() }
    }

    pub(crate) fn get(&self) -> LogKey {
        lock(&self.held).key.clone()
    }

    pub(crate) fn left(&self) -> Vec<String> {
        lock(&self.held).left.clone()
    }

    /// Moves to a key that this witness's operator has named.
    pub(crate) fn restore(&self, key: LogKey) {
        lock(&self.held).move_to(key);
    }

    /// Asks the log for its keys, and moves on if this one has signed its way to new ones.
    pub(crate) async fn follow(&self, client: &Client, log: &Party<LogKey>) -> Option<()> {
        {
            let mut next = lock(&self.next_asking);
            (*next <= Instant::now()).then(|| *next = Instant::now() + ASKING_PAUSE)?;
        }
        let reply = client.get(&log.url, "v1/directory/keys", KEYS_BYTES).await.ok()?;
        let body = (reply.status == StatusCode::OK).then_some(reply.body)?;
        let mut line = key_line(&pb::DirectoryKeys::decode(&body[..]).ok()?)?;
        let mut held = lock(&self.held);
        let later =
            line.split_off(line.iter().position(|it| it.as_str() == held.key.as_str())? + 1);
        let is_new = |key: &LogKey| !held.left.iter().any(|left| left == key.as_str());
        let latest = later.last().filter(|_| later.iter().all(is_new))?;
        tracing::info!(key = latest.as_str(), "a log has handed over to a new key");
        later.into_iter().for_each(|key| held.move_to(key));
        Some(())
    }
}

impl Held {
    fn move_to(&mut self, key: LogKey) {
        let last = std::mem::replace(&mut self.key, key);
        self.left.push(last.as_str().into());
        self.left.retain(|left| left != self.key.as_str());
        self.left.drain(..self.left.len().saturating_sub(KEY_HANDOVERS));
    }
}
