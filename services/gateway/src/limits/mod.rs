//! What keeps one client from taking the connections, memory or time that the others need.

mod admission;
mod buffers;
mod fields;
mod pace;
mod rate;
mod source;

pub(crate) use admission::{Admission, Ticket};
pub(crate) use buffers::{Buffers, Reservation, Share};
pub(crate) use fields::{check_fields, undecodable};
pub(crate) use pace::Pace;
pub(crate) use rate::{ConnectionRates, Rates};
pub(crate) use source::Source;

/// Calls in flight on one connection. Further ones wait unread.
pub(crate) const CALLS_IN_FLIGHT: u32 = 100;
