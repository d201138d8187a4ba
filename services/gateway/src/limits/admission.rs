//! Decides which new connections are served.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use governor::{DefaultDirectRateLimiter, RateLimiter};
use prometheus::IntCounter;
use qpc_runtime::config::Gateway as Settings;
use qpc_wire::WireError;
use rand::Rng;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::{Source, rate::SourceRate};
use crate::{lock, metrics::LimitMetrics};

/// The bounds on each kind of handshake that no source pays for.
const UNPAID_AT_ONCE: usize = 64;
const UNPAID_PER_SECOND: u32 = 50;

/// After this long without a login, a connection gives way to a new one when the gateway is full.
const TIME_TO_LOG_IN: Duration = Duration::from_secs(15);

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
    Admitted(Place),
    /// The connection is kept only to answer its first call with this error.
    Refused {
        error: WireError,
        _turn: OwnedSemaphorePermit,
    },
}

pub(crate) struct Place {
    open: Arc<Mutex<Open>>,
    source: Source,
    arrival: Arrival,
    ousted: CancellationToken,
}

/// The number tells apart those of one instant.
type Arrival = (Instant, u64);

#[derive(Default)]
struct Open {
    total: u32,
    by_source: HashMap<Source, u32>,
    arrivals: u64,
    /// Those that have never had a login.
    anonymous: BTreeMap<Arrival, CancellationToken>,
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
        match self.place(source, Instant::now()) {
            Ok(place) => Ok(Ticket::Admitted(place)),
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

    fn place(&self, source: Source, now: Instant) -> Result<Place, WireError> {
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
        let is_full = open.total >= self.total.0;
        let oldest = open.anonymous.first_key_value();
        if is_full && oldest.is_none_or(|((since, _), _)| now < *since + TIME_TO_LOG_IN) {
            return full("open connections to this server", &self.total.1);
        }
        self.rate.check(source)?;
        if is_full && let Some((_, ousted)) = open.anonymous.pop_first() {
            self.total.1.inc();
            ousted.cancel();
        }
        let (arrival, ousted) = ((now, open.arrivals), CancellationToken::new());
        open.anonymous.insert(arrival, ousted.clone());
        open.arrivals += 1;
        open.total += 1;
        *open.by_source.entry(source).or_default() += 1;
        Ok(Place { open: self.open.clone(), source, arrival, ousted })
    }
}

impl Ticket {
    /// From now on the connection keeps its place.
    pub(crate) fn logged_in(&self) {
        if let Self::Admitted(place) = self {
            lock(&place.open).anonymous.remove(&place.arrival);
        }
    }

    /// Cancelled once a new connection has taken the place.
    pub(crate) fn ousted(&self) -> CancellationToken {
        match self {
            Self::Admitted(place) => place.ousted.clone(),
            Self::Refused { .. } => CancellationToken::new(),
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut open = lock(&self.open);
        open.total -= 1;
        open.anonymous.remove(&self.arrival);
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
            rate: RateLimiter::direct(qpc_runtime::quota(UNPAID_PER_SECOND)),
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
        let now = Instant::now();
        let places = [1, 1, 1, 2, 3]
            .map(|source| admission.place(crate::limits::numbered_source(source), now));
        assert_eq!(places.each_ref().map(Result::is_ok), [true, true, false, true, false]);
        drop(places);
        let open = lock(&admission.open);
        assert_eq!((open.total, open.by_source.len(), open.anonymous.len()), (0, 0, 0));
    }

    #[test]
    fn a_full_gateway_ousts_the_oldest_connection_that_has_had_its_time_to_log_in() {
        let (admission, start) = (admission(), Instant::now());
        let admit = |source, after| {
            admission
                .place(crate::limits::numbered_source(source), start + after)
                .map(Ticket::Admitted)
        };
        let first = [1, 2, 3].map(|source| admit(source, Duration::ZERO).unwrap());
        let ousted = || first.each_ref().map(|ticket| ticket.ousted().is_cancelled());
        first[0].logged_in();
        assert!(admit(4, TIME_TO_LOG_IN / 2).is_err());
        let _fourth = admit(4, TIME_TO_LOG_IN).unwrap();
        assert_eq!(ousted(), [false, true, false]);
        let _fifth = admit(5, TIME_TO_LOG_IN).unwrap();
        assert!(admit(6, TIME_TO_LOG_IN).is_err());
        assert_eq!(ousted(), [false, true, true]);
    }

    #[test]
    fn only_so_many_refused_connections_are_kept_to_hear_why() {
        let admission = admission();
        let tickets: Vec<_> =
            std::iter::from_fn(|| admission.admit(crate::limits::numbered_source(1)).ok())
                .collect();
        assert_eq!(tickets.len(), 2 + UNPAID_AT_ONCE);
        assert!(tickets[2..].iter().all(|ticket| matches!(ticket, Ticket::Refused { .. })));
    }
}
