//! Picks the packets that a relay loses.

use std::sync::{
    Mutex,
    atomic::{AtomicUsize, Ordering},
};

use rand::{Rng, SeedableRng, rngs::StdRng};

pub(super) struct Loss {
    share: f64,
    dice: Mutex<StdRng>,
    count: AtomicUsize,
}

impl Loss {
    pub(super) fn new(share: f64, seed: u64) -> Self {
        Self { share, dice: Mutex::new(StdRng::seed_from_u64(seed)), count: AtomicUsize::new(0) }
    }

    /// Whether the next packet is lost.
    pub(super) fn strikes(&self) -> bool {
        let is_lost = self.dice.lock().expect("no relay panicked").gen_bool(self.share);
        self.count.fetch_add(is_lost.into(), Ordering::Relaxed);
        is_lost
    }

    pub(super) fn count(&self) -> usize {
        self.count.load(Ordering::Relaxed)
    }
}
