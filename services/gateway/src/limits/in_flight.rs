//! A limit on the calls in flight of each account or source, over all its connections.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, Mutex},
    time::Duration,
};

use prometheus::IntCounter;
use qpc_wire::WireError;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::lock;

const LONGEST_WAIT: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_millis(500);

pub(crate) struct InFlight<K> {
    what: &'static str,
    limit: usize,
    places: Mutex<HashMap<K, Arc<Semaphore>>>,
    hits: IntCounter,
}

impl<K: Eq + Hash> InFlight<K> {
    pub(crate) fn new(what: &'static str, limit: usize, hits: &IntCounter) -> Self {
        Self { what, limit, places: Mutex::default(), hits: hits.clone() }
    }

    /// Calls get their places in the order that they ask. One that waits too long is refused.
    pub(crate) async fn enter(&self, key: K) -> Result<OwnedSemaphorePermit, WireError> {
        let new = || Arc::new(Semaphore::new(self.limit));
        let places = lock(&self.places).entry(key).or_insert_with(new).clone();
        timeout(LONGEST_WAIT, places.acquire_owned()).await.ok().and_then(Result::ok).ok_or_else(
            || {
                self.hits.inc();
                WireError::rate_limited(self.what, RETRY_AFTER)
            },
        )
    }

    pub(crate) fn forget_idle(&self) {
        let mut places = lock(&self.places);
        places.retain(|_, places| Arc::strong_count(places) > 1);
        places.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;

    use super::*;
    use crate::metrics::LimitMetrics;

    #[tokio::test]
    async fn a_call_waits_only_for_those_of_its_own_key_and_only_idle_keys_are_forgotten() {
        let calls = InFlight::new("calls", 1, &LimitMetrics::default().account_calls);
        let first = calls.enter("alice").await.unwrap();
        drop(calls.enter("bob").await.unwrap());
        calls.forget_idle();
        assert_eq!(lock(&calls.places).len(), 1);
        let mut second = pin!(calls.enter("alice"));
        assert!(second.as_mut().now_or_never().is_none());
        drop(first);
        assert!(second.await.is_ok());
    }
}
