//! How logs and positions appear in the tables, and the refusals that concern a log.

use qpc_identity::Domain;
use qpc_runtime::Fault;
use qpc_wire::{ChannelId, ErrorCode, Log, WireError, pb};
use sqlx::PgConnection;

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

pub(crate) fn suite(code_point: u32) -> Result<u16, WireError> {
    code_point.try_into().map_err(|_| WireError::bad_request("a cipher suite has 16 bits"))
}

/// Gives the id of the new log, whose row is locked. With a `hub`, it is a copy.
pub(crate) async fn create_channel(
    connection: &mut PgConnection,
    channel: ChannelId,
    hub: Option<&Domain>,
    suite: u16,
    direct_key: Option<&[u8]>,
) -> Result<i64, Fault> {
    // When two people write to each other first at once, the second waits here and then loses.
    let log = sqlx::query_scalar!(
        "WITH log AS (INSERT INTO delivery.logs (kind, name, hub) VALUES (1, $1, $4) ON CONFLICT DO NOTHING RETURNING id)
         INSERT INTO delivery.channels (log, suite, direct_key, group_info) SELECT id, $2, $3, '' FROM log
         ON CONFLICT DO NOTHING RETURNING log",
        channel.as_slice(),
        i32::from(suite),
        direct_key,
        hub.map(Domain::as_str),
    );
    let exists =
        || Fault::refused(ErrorCode::ChannelExists, "the channel exists already; join it instead");
    log.fetch_optional(connection).await?.ok_or_else(exists)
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
