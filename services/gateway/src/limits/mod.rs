//! What keeps one client from taking the connections, memory or time that the others need.

mod admission;
mod append_room;
mod buffers;
mod in_flight;
mod pace;
mod rate;
mod refusals;

pub(crate) use admission::{Admission, Ticket};
pub(crate) use append_room::AppendRoom;
pub(crate) use buffers::{Buffers, Reservation, Share, UNCOUNTED_BYTES};
pub(crate) use in_flight::InFlight;
pub(crate) use pace::Pace;
pub(crate) use qpc_runtime::Source;
pub(crate) use rate::{ConnectionRates, Rates};
pub(crate) use refusals::{ConnectionRefusals, Refusals};

/// Calls in flight on one connection. Further ones wait unread.
pub(crate) const CALLS_IN_FLIGHT: u32 = 100;

/// Calls that one account has at the services. A response can be charged to the
/// buffers only once it has arrived, and each call holds one of a service's database connections.
pub(crate) const CALLS_PER_ACCOUNT: usize = 4;

/// Whether a connection has a login. Anyone can open more connections that have none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    LoggedIn,
    Anonymous,
}

#[cfg(test)]
pub(crate) fn numbered_source(number: u8) -> Source {
    std::net::IpAddr::from([192, 0, 2, number]).into()
}
