//! How long each step of a link may take.

use std::time::Duration;

const SHORTEST: Duration = Duration::from_millis(1);
const LONGEST: Duration = Duration::from_secs(365 * 86_400);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub handshake: Duration,
    /// Each silence this long is a missed heartbeat, and the link sends one of its own.
    pub heartbeat: Duration,
    /// How long a link stays degraded before it is suspended.
    pub degraded: Duration,
    /// No connection is used for longer.
    pub key_life: Duration,
    /// The end of `key_life`. Rotation starts at random in its first half, which leaves time to
    /// try again.
    pub rotation_window: Duration,
    pub first_backoff: Duration,
    /// A connection that lasts this long also starts the backoff afresh.
    pub max_backoff: Duration,
    /// How long a peer that failed to authenticate is neither dialled nor accepted.
    pub quarantine: Duration,
}

impl Timing {
    pub const DEFAULT: Self = Self {
        handshake: Duration::from_secs(5),
        heartbeat: Duration::from_secs(30),
        degraded: Duration::from_secs(60),
        key_life: Duration::from_secs(24 * 3600),
        rotation_window: Duration::from_secs(3600),
        first_backoff: Duration::from_millis(20),
        max_backoff: Duration::from_secs(4),
        quarantine: Duration::from_secs(60),
    };

    /// The error states the rule that is broken.
    pub fn check(&self) -> Result<(), &'static str> {
        let Self {
            handshake,
            heartbeat,
            degraded,
            key_life,
            rotation_window,
            first_backoff,
            max_backoff,
            quarantine,
        } = *self;
        let all = [
            handshake,
            heartbeat,
            degraded,
            key_life,
            rotation_window,
            first_backoff,
            max_backoff,
            quarantine,
        ];
        if !all.iter().all(|time| (SHORTEST..=LONGEST).contains(time)) {
            Err("each time is from a millisecond to a year")
        } else if rotation_window >= key_life {
            Err("`rotation_window` is shorter than `key_life`")
        } else if first_backoff > max_backoff {
            Err("`first_backoff` is at most `max_backoff`")
        } else {
            Ok(())
        }
    }
}
