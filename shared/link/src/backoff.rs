//! Waits that double up to a cap.

use std::time::Duration;

use crate::Timing;

#[derive(Clone, Debug)]
pub struct Backoff {
    first: Duration,
    max: Duration,
    ceiling: Duration,
}

impl Backoff {
    pub fn new(timing: &Timing) -> Self {
        Self { first: timing.first_backoff, max: timing.max_backoff, ceiling: timing.first_backoff }
    }

    /// The wait after one more failure. It is spread over the upper half of its ceiling, so that
    /// peers that failed together do not come back together.
    pub fn wait(&mut self, random: u32) -> Duration {
        let ceiling = self.ceiling;
        self.ceiling = self.max.min(ceiling.saturating_mul(2));
        ceiling - share(ceiling / 2, random)
    }

    pub fn reset(&mut self) {
        self.ceiling = self.first;
    }
}

/// From none of `whole` to all of it, as `random` goes through its range.
pub(crate) fn share(whole: Duration, random: u32) -> Duration {
    whole.mul_f64(f64::from(random) / f64::from(u32::MAX)).min(whole)
}
