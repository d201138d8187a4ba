//! Shares `gateway.buffer_size` among the bodies of requests and responses.
//!
//! Nothing waits for room: a waiting body would hold up the small calls behind it on its
//! connection. It is refused, and the client tries again.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use prometheus::{IntCounter, IntGauge};
use qpc_wire::{WireError, limits::SMALL_REQUEST_BYTES};

use super::Source;
use crate::{lock, metrics::LimitMetrics};

/// The limit on calls in flight is bound enough for bodies up to this size.
const UNCOUNTED_BYTES: usize = 2048;

/// What each connection may hold in small bodies before it draws on the shared memory.
const OWN_BYTES: u64 = 512 * 1024;

const SOURCE_FRACTION: u64 = 4;
const CONNECTION_FRACTION: u64 = 16;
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
    total: u64,
    by_source: HashMap<Source, u64>,
}

/// One connection's access to the [`Buffers`].
pub(crate) struct Share {
    pool: Arc<Pool>,
    source: Source,
    held: Mutex<ShareHeld>,
}

#[derive(Default)]
struct ShareHeld {
    own: u64,
    pooled: u64,
}

/// Room for one body, until it is dropped.
#[derive(Default)]
pub(crate) struct Reservation {
    share: Option<Arc<Share>>,
    bytes: u64,
    pooled: bool,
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
        Arc::new(Share { pool: self.0.clone(), source, held: Mutex::default() })
    }
}

impl Share {
    pub(crate) fn reserve(self: &Arc<Self>, length: usize) -> Result<Reservation, WireError> {
        if length <= UNCOUNTED_BYTES {
            return Ok(Reservation::default());
        }
        let (bytes, mut held) = (length as u64, lock(&self.held));
        let pooled = length > SMALL_REQUEST_BYTES || held.own + bytes > OWN_BYTES;
        if !pooled {
            held.own += bytes;
        } else if fits(held.pooled, bytes, self.pool.size / CONNECTION_FRACTION)
            && self.pool.take(self.source, bytes)
        {
            held.pooled += bytes;
        } else {
            self.pool.hits.inc();
            return Err(WireError::rate_limited("large transfers at once", RETRY_AFTER));
        }
        Ok(Reservation { share: Some(self.clone()), bytes, pooled })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let Some(share) = &self.share else { return };
        let mut held = lock(&share.held);
        if self.pooled {
            held.pooled -= self.bytes;
            share.pool.give_back(share.source, self.bytes);
        } else {
            held.own -= self.bytes;
        }
    }
}

impl Pool {
    fn take(&self, source: Source, bytes: u64) -> bool {
        let mut held = lock(&self.held);
        let of_source = held.by_source.get(&source).copied().unwrap_or_default();
        let granted = fits(held.total, bytes, self.size)
            && fits(of_source, bytes, self.size / SOURCE_FRACTION);
        if granted {
            held.total += bytes;
            held.by_source.insert(source, of_source + bytes);
            self.gauge.set(held.total.cast_signed());
        }
        granted
    }

    fn give_back(&self, source: Source, bytes: u64) {
        let mut held = lock(&self.held);
        held.total -= bytes;
        match held.by_source.get_mut(&source) {
            Some(of_source) if *of_source > bytes => *of_source -= bytes,
            _ => drop(held.by_source.remove(&source)),
        }
        self.gauge.set(held.total.cast_signed());
    }
}

/// A first body always fits, or one that is larger than a share could never pass.
fn fits(held: u64, more: u64, limit: u64) -> bool {
    held == 0 || held + more <= limit
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    fn fill(buffers: &Buffers, source: u8, length: usize) -> Vec<Reservation> {
        let share = buffers.share(Source::numbered(source));
        std::iter::from_fn(|| share.reserve(length).ok()).collect()
    }

    #[test]
    fn a_connection_gets_a_sixteenth_and_a_source_a_quarter() {
        let buffers = Buffers::new(32 << 20, &LimitMetrics::default());
        let held = [1, 1, 1, 1, 1, 2].map(|source| fill(&buffers, source, MIB));
        assert_eq!(held.each_ref().map(Vec::len), [2, 2, 2, 2, 0, 2]);
        drop(held);
        let held = lock(&buffers.0.held);
        assert_eq!((held.total, held.by_source.len(), buffers.0.gauge.get()), (0, 0, 0));
    }

    #[test]
    fn small_bodies_pass_while_large_ones_hold_everything() {
        let buffers = Buffers::new(32 << 20, &LimitMetrics::default());
        let held = [1, 2, 3].map(|source| fill(&buffers, source, 16 * MIB));
        assert_eq!(held.each_ref().map(Vec::len), [1, 1, 0]);
        assert_eq!(fill(&buffers, 1, SMALL_REQUEST_BYTES).len(), 8);
    }
}
