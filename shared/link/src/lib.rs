//! The state machine that supervises a long-lived link. It does no I/O, and is given the time and
//! its random numbers.
//!
//! Its owner reports each [`Event`] to [`Link::handle`], calls [`Link::poll`] once
//! [`Link::deadline`] has come, and carries out each [`Action`] that either returns. What is to be
//! sent while the link is not up goes through [`Link::hold`] and [`Link::release`].

mod backoff;
mod machine;
mod timing;

pub use backoff::Backoff;
pub use machine::{Link, MAX_HELD};
pub use timing::Timing;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum State {
    /// There is no connection, and no failure to wait out.
    Idle,
    HandshakeInitiated,
    HandshakeReceived,
    Established,
    /// The peer has missed three heartbeats. The connection stays open, but nothing new is sent.
    Degraded,
    /// A connection with fresh keys is being made, while the old one carries on.
    Rotating,
    /// The peer stayed silent, and the connection was given up.
    Suspended,
    /// A handshake failed, or the connection broke.
    Failed,
}

impl State {
    /// Whether the link carries traffic.
    pub fn is_up(self) -> bool {
        matches!(self, Self::Established | Self::Rotating)
    }
}

/// An event about a handshake or a connection that the link does not have is ignored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// Stay connected from now on. Without this, the link dials once for what it holds.
    Open,
    /// The peer starts a handshake. Turn it away unless the answer is [`Action::Accept`].
    Incoming,
    HandshakeDone,
    HandshakeFailed,
    /// The handshake failed because the peer could not prove who it is.
    AuthenticationFailed,
    /// Something authentic came over the connection.
    Heard,
    Broken,
    /// Hang up, and stop waiting to send what is held. It does not end a quarantine.
    Close,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Start a handshake.
    Dial,
    /// Go on with the handshake that the peer started.
    Accept,
    /// Send on the connection that the handshake made. Close an older one once it has drained.
    Adopt,
    /// Drop the handshake, which has taken too long.
    Abandon,
    /// Send something that the peer must answer.
    Heartbeat,
    /// Drop the connection, and any handshake.
    HangUp,
}

/// Why [`Link::hold`] gave an item back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// [`MAX_HELD`] items wait already.
    Full,
    Quarantined,
}
