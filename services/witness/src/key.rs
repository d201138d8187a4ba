//! The key that a log signs with: the one in the settings, or a later one that it has handed over to.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use axum::http::StatusCode;
use prost::Message;
use qpc_proof::{LogKey, key_line};
use qpc_runtime::{config::Party, http::Client, lock};
use qpc_wire::pb;

/// Anyone can send a checkpoint under an unknown key, and each would cost the log a request.
const ASKING_PAUSE: Duration = Duration::from_secs(1);
const KEYS_BYTES: usize = 32 * 1024;

pub(crate) struct CurrentKey {
    key: Mutex<LogKey>,
    next_asking: Mutex<Instant>,
}

impl CurrentKey {
    pub(crate) fn new(key: LogKey) -> Self {
        Self { key: key.into(), next_asking: Instant::now().into() }
    }

    pub(crate) fn get(&self) -> LogKey {
        lock(&self.key).clone()
    }

    /// Asks the log for its keys, and moves on if this one has signed its way to another. A restore
    /// may have brought an earlier one back, so for a key that `is_restored`, the one in the settings will do.
    pub(crate) async fn follow(
        &self,
        client: &Client,
        log: &Party<LogKey>,
        is_restored: impl Fn(&LogKey) -> bool,
    ) -> Option<()> {
        {
            let mut next = lock(&self.next_asking);
            (*next <= Instant::now()).then(|| *next = Instant::now() + ASKING_PAUSE)?;
        }
        let reply = client.get(&log.url, "v1/directory/keys", KEYS_BYTES).await.ok()?;
        let body = (reply.status == StatusCode::OK).then_some(reply.body)?;
        let mut line = key_line(&pb::DirectoryKeys::decode(&body[..]).ok()?)?;
        let mut key = lock(&self.key);
        let has = |wanted: &LogKey| line.iter().any(|one| one.as_str() == wanted.as_str());
        let (is_later, is_later_than_first) = (has(&key), has(&log.key));
        let is_next = |latest: &LogKey| is_later || is_later_than_first && is_restored(latest);
        let latest = line.pop().filter(is_next).filter(|latest| latest.as_str() != key.as_str())?;
        tracing::info!(key = latest.as_str(), "a log has handed over to a new key");
        *key = latest;
        Some(())
    }
}
