//! Who may ask, how often, and for how many transfers at once.

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::http::{HeaderMap, header};
use governor::{DefaultKeyedRateLimiter, RateLimiter};
use qpc_runtime::{config::Cache as Settings, http::Peer, quota};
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
    valid: Mutex<HashMap<blake3::Hash, i64>>,
    transfers: Mutex<HashMap<Share, Arc<Semaphore>>>,
    max_transfers: usize,
}

/// Those among whom transfers are counted.
#[derive(PartialEq, Eq, Hash)]
enum Share {
    Key(i64),
    Project(String),
    All,
}

/// A place among the transfers in flight.
pub(super) struct Turn {
    _places: Vec<OwnedSemaphorePermit>,
}

impl Access {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            by_key: RateLimiter::keyed(quota(settings.request_rate)),
            unknown_by_source: RateLimiter::keyed(quota(UNKNOWN_KEY_RATE)),
            valid: Mutex::default(),
            transfers: Mutex::default(),
            max_transfers: settings.max_transfers as usize,
        }
    }

    /// Rates are checked before the database is asked. `key` is set as soon as it is known, even
    /// for one that is then refused.
    pub(super) async fn admit(
        &self,
        cache: &Cache,
        peer: Peer,
        headers: &HeaderMap,
        key: &mut Option<i64>,
    ) -> Result<Grant, Refusal> {
        let hash = bearer(headers).and_then(keys::hash).ok_or_else(Refusal::unauthorized)?;
        *key = lock(&self.valid).get(&hash).copied();
        let (verdict, hits, what) = match key {
            Some(id) => {
                (self.by_key.check_key(id), &cache.metrics.key_rate_hits, "requests with this key")
            }
            None => (
                self.unknown_by_source.check_key(&peer.source()),
                &cache.metrics.guess_rate_hits,
                "unknown keys from this address",
            ),
        };
        if let Err(until) = verdict {
            hits.inc();
            return Err(Refusal::too_many(what, until.wait_time_from(Instant::now())));
        }
        let grant = cache.in_time(keys::find(&cache.pool, &hash)).await?;
        *key = grant.as_ref().map(|grant| grant.id);
        let grant = grant.filter(|grant| grant.is_active);
        match &grant {
            Some(grant) => lock(&self.valid).insert(hash, grant.id),
            None => lock(&self.valid).remove(&hash),
        };
        grant.ok_or_else(Refusal::unauthorized)
    }

    /// Transfers get their turns in the order that they ask.
    pub(super) async fn turn(&self, cache: &Cache, grant: &Grant) -> Result<Turn, Refusal> {
        let shares = [
            (Share::Key(grant.id), 4),
            (Share::Project(grant.project.clone()), 2),
            (Share::All, 1),
        ];
        let wait = async {
            let mut taken = Vec::new();
            for (share, divisor) in shares {
                let new = || Arc::new(Semaphore::new(self.max_transfers.div_ceil(divisor)));
                let places = lock(&self.transfers).entry(share).or_insert_with(new).clone();
                taken.push(places.acquire_owned().await.ok()?);
            }
            Some(Turn { _places: taken })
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
        lock(&self.transfers).retain(|_, places| Arc::strong_count(places) > 1);
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, key) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| key.trim())
}
