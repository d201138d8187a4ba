//! How logs and positions appear in the tables, and the refusals that concern a log.

use qpc_wire::{ErrorCode, Log, WireError, pb};

/// The `kind` and `name` columns of a log.
pub(crate) fn key(log: &Log) -> (i16, &[u8]) {
    match log {
        Log::Channel(channel) => (pb::LogKind::Channel as i16, channel.as_slice()),
        Log::Inbox(device) => (pb::LogKind::Inbox as i16, device.as_slice()),
    }
}

/// A position from a client. One too large for the column is past every head all the same.
pub(crate) fn column(position: u64) -> i64 {
    i64::try_from(position).unwrap_or(i64::MAX)
}

pub(crate) fn no_such_channel() -> WireError {
    WireError::new(ErrorCode::NoSuchChannel, "there is no such channel")
}

pub(crate) fn denied(reason: &str) -> WireError {
    WireError::new(
        ErrorCode::ChannelAccessDenied,
        format!("access to the channel is denied: {reason}"),
    )
}

pub(crate) fn stale() -> WireError {
    WireError::new(ErrorCode::Stale, "the channel has a later commit; catch up and try again")
}
