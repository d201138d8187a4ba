//! Inboxes: logs with one reader, which carry invitations.

use std::collections::BTreeSet;

use bytes::Bytes;
use qpc_runtime::Fault;
use qpc_wire::{DeviceId, ErrorCode, pb};
use sqlx::PgConnection;

/// Leaves out the devices whose inbox is full. They find the channel in their list of logs.
pub(crate) async fn skip_full(
    connection: &mut PgConnection,
    devices: &mut BTreeSet<DeviceId>,
    limit: u32,
) -> sqlx::Result<()> {
    if devices.is_empty() {
        return Ok(());
    }
    let names: Vec<_> = devices.iter().map(DeviceId::as_slice).collect();
    let full = sqlx::query_scalar!(
        "SELECT name FROM delivery.logs JOIN delivery.readers ON readers.log = logs.id
         WHERE kind = 2 AND name = ANY($1) AND head - greatest(expired, cursor) >= $2",
        &names as &[&[u8]],
        i64::from(limit),
    );
    let full = full.fetch_all(connection).await?;
    devices.retain(|device| !full.iter().any(|name| name == device.as_slice()));
    Ok(())
}

/// Appends `invitation` to each device's inbox, which its first invitation creates.
pub(crate) async fn invite(
    connection: &mut PgConnection,
    devices: &BTreeSet<DeviceId>,
    invitation: Bytes,
    limit: u32,
) -> Result<Vec<(DeviceId, pb::Entry)>, Fault> {
    if devices.is_empty() {
        return Ok(Vec::new());
    }
    // The set is sorted, so all commits lock inboxes in one order.
    let names: Vec<_> = devices.iter().map(DeviceId::as_slice).collect();
    let rows = sqlx::query!(
        r#"WITH inbox AS (
               INSERT INTO delivery.logs AS logs (kind, name, head, expired, oldest_at)
               SELECT 2, unnest($1::bytea[]), floor + 1, floor, now() FROM delivery.own_floor() AS floor
               ON CONFLICT (kind, name) DO UPDATE SET head = logs.head + 1, oldest_at = coalesce(logs.oldest_at, now())
               RETURNING id, name, head, expired
           ), reader AS (
               INSERT INTO delivery.readers (log, device, since, cursor) SELECT id, name, 0, expired FROM inbox
               WHERE NOT EXISTS (SELECT FROM delivery.readers WHERE log = inbox.id) ON CONFLICT DO NOTHING
           ), stored AS (
               INSERT INTO delivery.entries (log, position, kind, body) SELECT id, head, 3, $2 FROM inbox
           )
           SELECT name AS "name!", head AS "head!", head - greatest(expired, cursor) AS "unread!"
           FROM inbox LEFT JOIN delivery.readers ON readers.log = inbox.id"#,
        &names as &[&[u8]],
        &invitation[..],
    )
    .fetch_all(connection)
    .await?;
    rows.into_iter()
        .map(|row| {
            let device = DeviceId::parse(&row.name)?;
            if row.unread > i64::from(limit) {
                let message = format!("the device {device} has {limit} unread invitations, which is the limit; try again once it has been online");
                return Err(Fault::refused(ErrorCode::LimitReached, message));
            }
            Ok((device, pb::Entry { position: row.head.unsigned_abs(), kind: pb::EntryKind::Invitation.into(), body: invitation.clone() }))
        })
        .collect()
}
