//! What one peer may take of a replica, over all its connections.

use std::{
    num::NonZeroU32,
    sync::Arc,
    time::{Duration, Instant},
};

use governor::{DefaultDirectRateLimiter, RateLimiter};
use qpc_runtime::{config::Federation as Settings, quota};
use qpc_wire::WireError;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::memory::{Memory, Taken};

/// Enough for each of a large domain's replicas, with one that is being replaced.
const CONNECTIONS: usize = 64;

/// Calls that a peer has at the services, each of which holds a database connection. Appends hold
/// none for long, and share one write to the disk, so there may be more of them.
const CALLS: usize = 4;
const APPENDS: usize = 32;

const LONGEST_WAIT: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// Calls of one lane never wait for those of another.
#[derive(Clone, Copy)]
pub(super) enum Lane {
    Append,
    Transfer,
    Copy,
    Other,
}

pub(crate) struct Quota {
    pub(super) connections: Arc<Semaphore>,
    calls: DefaultDirectRateLimiter,
    /// These two count KiB.
    bytes_in: DefaultDirectRateLimiter,
    transfers_out: DefaultDirectRateLimiter,
    largest_charge: u32,
    memory: Memory,
    lanes: [Arc<Semaphore>; 4],
}

impl Quota {
    pub(crate) fn new(settings: &Settings, memory: Memory) -> Self {
        let bytes = quota((settings.byte_rate.0 >> 10).try_into().unwrap_or(u32::MAX));
        Self {
            connections: Semaphore::new(CONNECTIONS).into(),
            calls: RateLimiter::direct(quota(settings.call_rate)),
            bytes_in: RateLimiter::direct(bytes),
            transfers_out: RateLimiter::direct(bytes),
            largest_charge: bytes.burst_size().get(),
            memory,
            lanes: [APPENDS, CALLS, CALLS, CALLS].map(|places| Semaphore::new(places).into()),
        }
    }

    /// For a request whose body is yet to be read.
    pub(super) async fn admit(&self, length: usize) -> Result<Taken, WireError> {
        self.calls.check().map_err(|until| {
            WireError::rate_limited("calls from this domain", until.wait_time_from(Instant::now()))
        })?;
        self.charge(&self.bytes_in, length, "bytes from this domain")?;
        timeout(LONGEST_WAIT, self.memory.requests.take(length)).await.map_err(|_| crowded())
    }

    /// For an answer that is in memory already, and so may not wait.
    pub(super) fn room_now(&self, length: usize) -> Result<Taken, WireError> {
        self.memory.answers.take_now(length).ok_or_else(|| {
            WireError::rate_limited("answers that this domain has yet to read", RETRY_AFTER)
        })
    }

    pub(super) fn charge_transfer(&self, length: usize) -> Result<(), WireError> {
        self.charge(&self.transfers_out, length, "downloads by this domain")
    }

    pub(super) async fn enter(&self, lane: Lane) -> Result<OwnedSemaphorePermit, WireError> {
        let entered =
            timeout(LONGEST_WAIT, self.lanes[lane as usize].clone().acquire_owned()).await;
        entered.ok().and_then(Result::ok).ok_or_else(crowded)
    }

    /// What is larger than a whole burst takes a whole burst, so that it can still pass.
    fn charge(
        &self,
        limiter: &DefaultDirectRateLimiter,
        length: usize,
        what: &str,
    ) -> Result<(), WireError> {
        let kibibytes = (length >> 10).try_into().unwrap_or(u32::MAX).min(self.largest_charge);
        match NonZeroU32::new(kibibytes).map(|count| limiter.check_n(count)) {
            Some(Ok(Err(until))) => {
                Err(WireError::rate_limited(what, until.wait_time_from(Instant::now())))
            }
            _ => Ok(()),
        }
    }
}

fn crowded() -> WireError {
    WireError::rate_limited("calls at once from this domain", RETRY_AFTER)
}
