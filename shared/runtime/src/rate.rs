//! What a rate in the settings allows.

use std::num::NonZeroU32;

use governor::Quota;

const BURST_SECONDS: u32 = 10;

/// So many a second, of which ten seconds' worth may come at once.
pub fn quota(per_second: u32) -> Quota {
    let count = |count| NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN);
    let per_second = per_second.min(u32::MAX / BURST_SECONDS);
    Quota::per_second(count(per_second)).allow_burst(count(per_second * BURST_SECONDS))
}
