//! Who may ask, how often, and for how many transfers at once.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::http::{HeaderMap, header};
use governor::{DefaultKeyedRateLimiter, RateLimiter};
use qpc_runtime::{config::Cache as Settings, database::in_time, http::Peer, quota};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::Refusal;
use crate::{
    Cache,
    keys::{self, Grant},
    lock,
};

/// Requests a second from one source with a key that this replica has not found to be valid.
const UNKNOWN_KEY_RATE: u32 = 20;

/// How long a transfer waits for its turn.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub(super) struct Access {
    by_key: DefaultKeyedRateLimiter<i64>,
    unknown_by_source: DefaultKeyedRateLimiter<IpAddr>,
    /// Spares these keys the limit on guessing. They are still looked up for every request.
    valid: Mutex<HashSet<blake3::Hash>>,
    transfers: Arc<Semaphore>,
    transfers_by_key: Mutex<HashMap<i64, Arc<Semaphore>>>,
    transfers_per_key: usize,
}

/// A place among the transfers in flight.
pub(super) struct Turn {
    _places: [OwnedSemaphorePermit; 2],
}

impl Access {
    pub(super) fn new(settings: &Settings) -> Self {
        let transfers = settings.max_transfers as usize;
        Self {
            by_key: RateLimiter::keyed(quota(settings.request_rate)),
            unknown_by_source: RateLimiter::keyed(quota(UNKNOWN_KEY_RATE)),
            valid: Mutex::default(),
            transfers: Arc::new(Semaphore::new(transfers)),
            transfers_by_key: Mutex::default(),
            transfers_per_key: transfers.div_ceil(2),
        }
    }

    /// The request's key, even if it has expired or was revoked.
    pub(super) async fn identify(
        &self,
        cache: &Cache,
        peer: Peer,
        headers: &HeaderMap,
    ) -> Result<Grant, Refusal> {
        let hash = bearer(headers).and_then(keys::hash).ok_or_else(Refusal::unauthorized)?;
        let was_valid = lock(&self.valid).contains(&hash);
        if !was_valid && let Err(until) = self.unknown_by_source.check_key(&peer.source()) {
            cache.metrics.guess_rate_hits.inc();
            let wait = until.wait_time_from(Instant::now());
            return Err(Refusal::too_many("unknown keys from this address", wait));
        }
        let grant = in_time(cache.config.internal.timeout, keys::find(&cache.pool, &hash)).await?;
        match (was_valid, grant.as_ref().is_some_and(|grant| grant.is_active)) {
            (false, true) => drop(lock(&self.valid).insert(hash)),
            (true, false) => drop(lock(&self.valid).remove(&hash)),
            _ => {}
        }
        grant.ok_or_else(Refusal::unauthorized)
    }

    pub(super) fn admit(&self, cache: &Cache, grant: &Grant) -> Result<(), Refusal> {
        if !grant.is_active {
            return Err(Refusal::unauthorized());
        }
        self.by_key.check_key(&grant.id).map_err(|until| {
            cache.metrics.key_rate_hits.inc();
            Refusal::too_many("requests with this key", until.wait_time_from(Instant::now()))
        })
    }

    /// Transfers get their turns in the order that they ask.
    pub(super) async fn turn(&self, cache: &Cache, grant: &Grant) -> Result<Turn, Refusal> {
        let new = || Arc::new(Semaphore::new(self.transfers_per_key));
        let of_key = lock(&self.transfers_by_key).entry(grant.id).or_insert_with(new).clone();
        let wait = async {
            let of_key = of_key.acquire_owned().await.ok()?;
            Some(Turn { _places: [of_key, self.transfers.clone().acquire_owned().await.ok()?] })
        };
        timeout(LONGEST_WAIT, wait).await.ok().flatten().ok_or_else(|| {
            cache.metrics.transfer_hits.inc();
            Refusal::too_many("transfers at once", Duration::ZERO)
        })
    }

    pub(super) fn forget_idle(&self) {
        self.by_key.retain_recent();
        self.unknown_by_source.retain_recent();
        self.unknown_by_source.shrink_to_fit();
        lock(&self.transfers_by_key).retain(|_, places| Arc::strong_count(places) > 1);
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, key) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| key.trim())
}
