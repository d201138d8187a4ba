//! Shares `gateway.buffer_size` among the bodies of requests and responses.
//!
//! Nothing waits for room: a waiting body would hold up the small calls behind it on its
//! connection. It is refused, and the client tries again.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{Arc, Mutex, OnceLock},
    time::Duration,
};

use prometheus::{IntCounter, IntGauge};
use qpc_wire::{WireError, limits::SMALL_REQUEST_BYTES};

use super::{Source, Standing};
use crate::{lock, metrics::LimitMetrics};

/// The limit on calls in flight is bound enough for bodies up to this size.
pub(crate) const UNCOUNTED_BYTES: usize = 2048;

/// What each connection may hold in small bodies before it draws on the shared memory.
const OWN_BYTES: u64 = 512 * 1024;

const SOURCE_FRACTION: u64 = 4;
const ACCOUNT_FRACTION: u64 = 8;
const CONNECTION_FRACTION: u64 = 16;

/// What connections with no login may hold, of the whole and of their source's part.
const ANONYMOUS_FRACTION: u64 = 4;

const RETRY_AFTER: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(crate) struct Buffers(Arc<Pool>);

struct Pool {
    size: u64,
    held: Mutex<PoolHeld>,
    gauge: IntGauge,
    hits: IntCounter,
}

#[derive(Default)]
struct PoolHeld {
    total: Held,
    by_source: HashMap<Source, Held>,
    by_account: HashMap<String, u64>,
}

#[derive(Clone, Copy, Default)]
struct Held {
    logged_in: u64,
    anonymous: u64,
}

/// One connection's access to the [`Buffers`].
pub(crate) struct Share {
    pool: Arc<Pool>,
    source: Source,
    account: OnceLock<String>,
    held: Mutex<ShareHeld>,
}

#[derive(Default)]
struct ShareHeld {
    own: u64,
    pooled: u64,
}

/// Room for one body, until it is dropped.
pub(crate) struct Reservation {
    share: Arc<Share>,
    standing: Standing,
    own: u64,
    pooled: u64,
}

impl Buffers {
    pub(crate) fn new(size: u64, metrics: &LimitMetrics) -> Self {
        Self(Arc::new(Pool {
            size,
            held: Mutex::default(),
            gauge: metrics.buffered_bytes.clone(),
            hits: metrics.buffer_size.clone(),
        }))
    }

    pub(crate) fn share(&self, source: Source) -> Arc<Share> {
        Arc::new(Share {
            pool: self.0.clone(),
            source,
            account: OnceLock::new(),
            held: Mutex::default(),
        })
    }
}

impl Share {
    /// Call before the first reservation with a login. A connection serves one account.
    pub(crate) fn serve(&self, account: &str) {
        self.account.get_or_init(|| account.into());
    }

    /// It starts empty.
    pub(crate) fn reservation(self: &Arc<Self>, standing: Standing) -> Reservation {
        Reservation { share: self.clone(), standing, own: 0, pooled: 0 }
    }
}

impl Reservation {
    /// Makes room for the first `part` bytes of a body of `length`.
    pub(crate) fn grow(mut self, part: usize, length: usize) -> Result<Self, WireError> {
        if part <= UNCOUNTED_BYTES {
            return Ok(self);
        }
        let more = (part as u64).saturating_sub(self.own + self.pooled);
        let (pool, mut held) = (&self.share.pool, lock(&self.share.held));
        // A body that is alone always fits, or one that is larger than a share could never pass.
        let fits =
            held.pooled == self.pooled || held.pooled + more <= pool.size / CONNECTION_FRACTION;
        if length <= SMALL_REQUEST_BYTES && held.own + more <= OWN_BYTES {
            held.own += more;
            self.own += more;
        } else if fits && pool.take(&self, more) {
            held.pooled += more;
            self.pooled += more;
        } else {
            pool.hits.inc();
            return Err(WireError::rate_limited("large transfers at once", RETRY_AFTER));
        }
        drop(held);
        Ok(self)
    }

    fn account(&self) -> Option<&String> {
        self.share.account.get().filter(|_| self.standing == Standing::LoggedIn)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut held = lock(&self.share.held);
        held.own -= self.own;
        held.pooled -= self.pooled;
        if self.pooled > 0 {
            self.share.pool.give_back(self);
        }
    }
}

impl Pool {
    fn take(&self, body: &Reservation, more: u64) -> bool {
        let (mut held, source) = (lock(&self.held), body.share.source);
        let mut of_source = held.by_source.get(&source).copied().unwrap_or_default();
        let of_account = body.account().and_then(|account| held.by_account.get(account));
        let granted = of_account
            .is_none_or(|&sum| sum == body.pooled || sum + more <= self.size / ACCOUNT_FRACTION)
            && held.total.fits(body, more, self.size)
            && of_source.fits(body, more, self.size / SOURCE_FRACTION);
        if granted {
            *held.total.of(body.standing) += more;
            *of_source.of(body.standing) += more;
            held.by_source.insert(source, of_source);
            if let Some(account) = body.account() {
                *held.by_account.entry(account.clone()).or_default() += more;
            }
            self.gauge.set(held.total.sum().cast_signed());
        }
        granted
    }

    fn give_back(&self, body: &Reservation) {
        let mut held = lock(&self.held);
        *held.total.of(body.standing) -= body.pooled;
        if let Entry::Occupied(mut of_source) = held.by_source.entry(body.share.source) {
            *of_source.get_mut().of(body.standing) -= body.pooled;
            if of_source.get().sum() == 0 {
                of_source.remove();
            }
        }
        if let Some(account) = body.account() {
            match held.by_account.get_mut(account) {
                Some(sum) if *sum > body.pooled => *sum -= body.pooled,
                _ => drop(held.by_account.remove(account)),
            }
        }
        self.gauge.set(held.total.sum().cast_signed());
    }
}

impl Held {
    /// A body that is the only one of its standing always fits, so that no anonymous body, however
    /// large, shuts out those with a login.
    fn fits(mut self, body: &Reservation, more: u64, limit: u64) -> bool {
        let limit_of_standing = match body.standing {
            Standing::LoggedIn => limit,
            Standing::Anonymous => limit / ANONYMOUS_FRACTION,
        };
        let alike = *self.of(body.standing);
        alike == body.pooled || (alike + more <= limit_of_standing && self.sum() + more <= limit)
    }

    fn of(&mut self, standing: Standing) -> &mut u64 {
        match standing {
            Standing::LoggedIn => &mut self.logged_in,
            Standing::Anonymous => &mut self.anonymous,
        }
    }

    fn sum(self) -> u64 {
        self.logged_in + self.anonymous
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn fill_as(
        standing: Standing,
        buffers: &Buffers,
        source: u8,
        length: usize,
    ) -> Vec<Reservation> {
        let share = buffers.share(crate::limits::numbered_source(source));
        std::iter::from_fn(|| share.reservation(standing).grow(length, length).ok()).collect()
    }

    fn fill(buffers: &Buffers, source: u8, length: usize) -> Vec<Reservation> {
        fill_as(Standing::LoggedIn, buffers, source, length)
    }

    #[test]
    fn anonymous_connections_get_a_quarter_of_the_whole_and_of_their_source() {
        let buffers = Buffers::new(32 << 20, &LimitMetrics::default());
        let anonymous =
            [1, 1, 2, 3, 4, 5].map(|source| fill_as(Standing::Anonymous, &buffers, source, MIB));
        assert_eq!(anonymous.each_ref().map(Vec::len), [2, 0, 2, 2, 2, 0]);
        let logged_in = [1, 1, 1, 1, 5].map(|source| fill(&buffers, source, MIB));
        assert_eq!(logged_in.each_ref().map(Vec::len), [2, 2, 2, 0, 2]);
    }

    #[test]
    fn a_body_grows_past_every_share_only_while_it_is_alone() {
        let buffers = Buffers::new(32 << 20, &LimitMetrics::default());
        let share = buffers.share(crate::limits::numbered_source(1));
        let begin = || share.reservation(Standing::Anonymous).grow(MIB, 8 * MIB).unwrap();
        let (first, second) = (begin(), begin());
        assert!(second.grow(2 * MIB, 8 * MIB).is_err());
        let _whole = first.grow(8 * MIB, 8 * MIB).unwrap();
        assert_eq!(buffers.0.gauge.get(), 8 << 20);
        assert_eq!(fill(&buffers, 1, 8 * MIB).len(), 1);
    }

    #[test]
    fn a_connection_gets_a_sixteenth_and_a_source_a_quarter() {
        let buffers = Buffers::new(32 << 20, &LimitMetrics::default());
        let held = [1, 1, 1, 1, 1, 2].map(|source| fill(&buffers, source, MIB));
        assert_eq!(held.each_ref().map(Vec::len), [2, 2, 2, 2, 0, 2]);
        drop(held);
        let held = lock(&buffers.0.held);
        assert_eq!((held.total.sum(), held.by_source.len(), buffers.0.gauge.get()), (0, 0, 0));
    }

    #[test]
    fn an_account_gets_an_eighth_from_however_many_sources() {
        let buffers = Buffers::new(32 << 20, &LimitMetrics::default());
        let held =
            [(1, "alice"), (2, "alice"), (3, "alice"), (3, "bob")].map(|(source, account)| {
                let share = buffers.share(crate::limits::numbered_source(source));
                share.serve(account);
                Vec::from_iter(std::iter::from_fn(|| {
                    share.reservation(Standing::LoggedIn).grow(MIB, MIB).ok()
                }))
            });
        assert_eq!(held.each_ref().map(Vec::len), [2, 2, 0, 2]);
        drop(held);
        assert!(lock(&buffers.0.held).by_account.is_empty());
    }

    #[test]
    fn small_bodies_pass_while_large_ones_hold_everything() {
        let buffers = Buffers::new(32 << 20, &LimitMetrics::default());
        let held = [1, 2, 3].map(|source| fill(&buffers, source, 16 * MIB));
        assert_eq!(held.each_ref().map(Vec::len), [1, 1, 0]);
        assert_eq!(fill(&buffers, 1, SMALL_REQUEST_BYTES).len(), 8);
    }
}
