//! Makes the protocol's error message a Rust error.

use std::{fmt, time::Duration};

use crate::{
    ErrorCode, WireError,
    frame::{PUSH_MARKER, STATUS_OK},
};

impl WireError {
    pub fn new(code: ErrorCode, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into(), retry_after_ms: 0 }
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(ErrorCode::BadRequest, message)
    }

    pub fn too_large(what: &str, size: usize, limit: usize) -> Self {
        Self::new(ErrorCode::TooLarge, format!("{what} is {size} bytes; the limit is {limit}"))
    }

    pub fn rate_limited(what: &str, wait: Duration) -> Self {
        let wait_ms = u32::try_from(wait.as_millis()).unwrap_or(u32::MAX).max(1);
        let message = format!("too many {what}; try again in {} s", wait_ms.div_ceil(1000));
        Self { retry_after_ms: wait_ms, ..Self::new(ErrorCode::RateLimited, message) }
    }

    pub fn overloaded() -> Self {
        let message = "the server is overloaded; try again shortly";
        Self { retry_after_ms: 250, ..Self::new(ErrorCode::Unavailable, message) }
    }

    /// `cause` completes "DOMAIN cannot be reached:".
    pub fn unreachable(domain: &str, cause: impl fmt::Display) -> Self {
        Self::new(ErrorCode::DomainUnreachable, format!("{domain} cannot be reached: {cause}"))
    }

    pub fn no_such_domain(own: &str, other: &str) -> Self {
        let message =
            format!("{own} does not federate with {other}; check the address, or ask its operator");
        Self::new(ErrorCode::NoSuchDomain, message)
    }

    /// A domain that this server may federate with, but has not found. Unlike a refusal, that may pass.
    pub fn not_discovered(message: String) -> Self {
        Self { retry_after_ms: 30_000, ..Self::new(ErrorCode::NoSuchDomain, message) }
    }

    pub fn retry_after(&self) -> Option<Duration> {
        (self.retry_after_ms > 0).then(|| Duration::from_millis(self.retry_after_ms.into()))
    }

    /// The status byte of the response frame. It never says success, nor marks a push.
    pub fn status(&self) -> u8 {
        let is_free = |code: &u8| ![STATUS_OK, PUSH_MARKER].contains(code);
        u8::try_from(self.code).ok().filter(is_free).unwrap_or(ErrorCode::Internal as u8)
    }
}

impl fmt::Display for WireError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (E{:03})", self.message, self.code)
    }
}

impl std::error::Error for WireError {}
