//! This domain's copies of channels whose hub is another.
//!
//! Devices read a copy as they read any log, so reading goes on while the hub is away. What they
//! write goes to the hub, and comes back in a page.

mod forward;
mod page;
mod store;
mod sweep;

pub(crate) use forward::Forwarder;
pub(crate) use store::Copies;
pub(crate) use sweep::start_sweeping;

/// A hub chooses positions. Past this one, arithmetic on them could overflow.
const LAST_POSITION: u64 = 1 << 62;
