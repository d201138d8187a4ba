//! A connection that stays out of its pool between statements that follow each other closely.
//!
//! sqlx pings every connection that comes back, which would double a busy writer's round trips.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use sqlx::{Postgres, pool::PoolConnection};
use tokio::time::{Instant, sleep_until};

use super::primary::Primary;
use crate::lock;

/// After this it goes back, and through all of the pool's checks.
const LONGEST_LOAN: Duration = Duration::from_millis(25);

#[derive(Default)]
pub(super) struct Kept(Mutex<Option<Loan>>);

pub(super) struct Loan {
    pub(super) connection: PoolConnection<Postgres>,
    since: Instant,
    has_timer: bool,
}

impl Loan {
    /// `since` is before the pool checked it, so that no later retirement is missed.
    pub(super) fn new(since: Instant, connection: PoolConnection<Postgres>) -> Self {
        Self { connection, since, has_timer: false }
    }

    fn is_over(&self) -> bool {
        self.since.elapsed() >= LONGEST_LOAN
    }
}

impl Kept {
    pub(super) fn take(&self, primary: &Primary) -> Option<Loan> {
        let loan = lock(&self.0).take();
        loan.filter(|loan| !loan.is_over() && !primary.has_retired(loan.since.elapsed()))
    }

    /// Only for a connection whose last statement succeeded.
    pub(super) fn put(self: &Arc<Self>, mut loan: Loan) {
        // Locked first, so that the timer cannot look between the test and the store.
        let mut place = lock(&self.0);
        if loan.is_over() {
            return;
        }
        if !std::mem::replace(&mut loan.has_timer, true) {
            let (kept, end) = (self.clone(), loan.since + LONGEST_LOAN);
            tokio::spawn(async move {
                sleep_until(end).await;
                lock(&kept.0).take_if(|loan| loan.is_over());
            });
        }
        *place = Some(loan);
    }
}
