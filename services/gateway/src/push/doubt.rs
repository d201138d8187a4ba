//! The sign that a connection's logs need listing again.

use std::sync::atomic::{AtomicBool, Ordering};

use tokio::sync::Notify;

/// Raised when a roster may have changed unseen, or been seen to change out of order.
#[derive(Default)]
pub(crate) struct Doubt {
    is_raised: AtomicBool,
    wake: Notify,
}

impl Doubt {
    pub(crate) fn raise(&self) {
        self.is_raised.store(true, Ordering::SeqCst);
        self.wake.notify_one();
    }

    /// For one waiter.
    pub(crate) async fn raised(&self) {
        while !self.is_raised.load(Ordering::SeqCst) {
            self.wake.notified().await;
        }
    }

    /// Lowers it, and says whether it was raised. The listing must start after this.
    pub(crate) fn take(&self) -> bool {
        self.is_raised.swap(false, Ordering::SeqCst)
    }
}
