//! Decides which new connections are served.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use governor::{DefaultDirectRateLimiter, RateLimiter};
use prometheus::IntCounter;
use qpc_runtime::config::Gateway as Settings;
use qpc_wire::WireError;
use rand::Rng;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::{
    Source,
    rate::{SourceRate, quota},
};
use crate::{lock, metrics::LimitMetrics};

/// The bounds on each kind of handshake that no source pays for.
const UNPAID_AT_ONCE: usize = 64;
const UNPAID_PER_SECOND: u32 = 50;

pub(crate) struct Admission {
    open: Arc<Mutex<Open>>,
    total: (u32, IntCounter),
    per_source: (u32, IntCounter),
    rate: SourceRate,
    refused: Unpaid,
    unproven: Unpaid,
}

/// Held for as long as a connection is open.
pub(crate) enum Ticket {
    Admitted {
        _place: Place,
    },
    /// The connection is kept only to answer its first call with this error.
    Refused {
        error: WireError,
        _turn: OwnedSemaphorePermit,
    },
}

pub(crate) struct Place {
    open: Arc<Mutex<Open>>,
    source: Source,
}

#[derive(Default)]
struct Open {
    total: u32,
    by_source: HashMap<Source, u32>,
}

impl Admission {
    pub(crate) fn new(settings: &Settings, metrics: &LimitMetrics) -> Self {
        Self {
            open: Arc::default(),
            total: (settings.max_connections, metrics.max_connections.clone()),
            per_source: (
                settings.max_connections_per_source,
                metrics.max_connections_per_source.clone(),
            ),
            rate: SourceRate::new(
                "new connections from this address",
                settings.connection_rate,
                &metrics.connection_rate,
            ),
            refused: Unpaid::new(),
            unproven: Unpaid::new(),
        }
    }

    /// Call only once the client has proved its address, or a forger could use up another's share.
    /// It fails when so many are being refused that this one gets no handshake to hear why.
    pub(crate) fn admit(&self, source: Source) -> Result<Ticket, WireError> {
        match self.place(source) {
            Ok(place) => Ok(Ticket::Admitted { _place: place }),
            Err(error) => match self.refused.turn() {
                Some(turn) => Ok(Ticket::Refused { error, _turn: turn }),
                None => Err(error),
            },
        }
    }

    /// Leave for one handshake with an address that may be forged. Under load there is none.
    pub(crate) fn unproven_handshake(&self) -> Option<OwnedSemaphorePermit> {
        self.unproven.turn()
    }

    pub(crate) fn forget_quiet_sources(&self) {
        self.rate.forget_quiet_sources();
    }

    fn place(&self, source: Source) -> Result<Place, WireError> {
        let full = |what, hits: &IntCounter| {
            hits.inc();
            // At random, so that those refused together do not return together.
            let wait = Duration::from_millis(rand::thread_rng().gen_range(1000..5000));
            Err(WireError::rate_limited(what, wait))
        };
        let mut open = lock(&self.open);
        if open.by_source.get(&source).is_some_and(|&count| count >= self.per_source.0) {
            return full("open connections from this address", &self.per_source.1);
        }
        if open.total >= self.total.0 {
            return full("open connections to this server", &self.total.1);
        }
        self.rate.check(source)?;
        open.total += 1;
        *open.by_source.entry(source).or_default() += 1;
        Ok(Place { open: self.open.clone(), source })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut open = lock(&self.open);
        open.total -= 1;
        match open.by_source.get_mut(&self.source) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(open.by_source.remove(&self.source)),
        }
    }
}

struct Unpaid {
    at_once: Arc<Semaphore>,
    rate: DefaultDirectRateLimiter,
}

impl Unpaid {
    fn new() -> Self {
        Self {
            at_once: Arc::new(Semaphore::new(UNPAID_AT_ONCE)),
            rate: RateLimiter::direct(quota(UNPAID_PER_SECOND)),
        }
    }

    fn turn(&self) -> Option<OwnedSemaphorePermit> {
        self.at_once.clone().try_acquire_owned().ok().filter(|_| self.rate.check().is_ok())
    }
}

#[cfg(test)]
mod tests {
    use qpc_runtime::Config;

    use super::*;

    fn admission() -> Admission {
        let settings = Settings {
            max_connections: 3,
            max_connections_per_source: 2,
            ..Config::default().gateway
        };
        Admission::new(&settings, &LimitMetrics::default())
    }

    #[test]
    fn a_full_source_leaves_room_for_others_and_a_closed_connection_frees_its_place() {
        let admission = admission();
        let places = [1, 1, 1, 2, 3].map(|source| admission.place(Source::numbered(source)));
        assert_eq!(places.each_ref().map(Result::is_ok), [true, true, false, true, false]);
        drop(places);
        let open = lock(&admission.open);
        assert_eq!((open.total, open.by_source.len()), (0, 0));
    }

    #[test]
    fn only_so_many_refused_connections_are_kept_to_hear_why() {
        let admission = admission();
        let tickets: Vec<_> =
            std::iter::from_fn(|| admission.admit(Source::numbered(1)).ok()).collect();
        assert_eq!(tickets.len(), 2 + UNPAID_AT_ONCE);
        assert!(tickets[2..].iter().all(|ticket| matches!(ticket, Ticket::Refused { .. })));
    }
}
