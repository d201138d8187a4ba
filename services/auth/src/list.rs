//! Each account's sealed conversation list. A write names the version that it replaces, so no
//! device overwrites what it has not merged.

use qpc_identity::Record;
use qpc_runtime::{Fault, database::PgPool};
use qpc_wire::{DeviceId, ErrorCode, WireError, pb};
use sqlx::PgConnection;

use crate::{
    account::{self, AccountId},
    device,
};

pub(crate) async fn get(
    pool: &PgPool,
    caller: DeviceId,
    known_version: u64,
) -> Result<pb::GetListResponse, Fault> {
    let row = sqlx::query!(
        r#"SELECT version AS "version?", CASE WHEN version <> $2 THEN sealed END AS sealed, handover,
                  (SELECT is_password_lost FROM auth.accounts WHERE id = account) AS "is_password_lost!"
           FROM auth.devices LEFT JOIN auth.lists USING (account) WHERE id = $1"#,
        caller.as_slice(),
        known_version.cast_signed(),
    );
    let row = row.fetch_optional(pool).await?.ok_or_else(device::unknown)?;
    Ok(pb::GetListResponse {
        version: row.version.unwrap_or_default().unsigned_abs(),
        sealed: row.sealed.unwrap_or_default().into(),
        handover: row.handover.unwrap_or_default().into(),
        is_password_lost: row.is_password_lost,
    })
}

pub(crate) async fn put(
    pool: &PgPool,
    caller: DeviceId,
    request: &pb::PutListRequest,
) -> Result<pb::PutListResponse, Fault> {
    let stored = sqlx::query_scalar!(
        r#"WITH caller AS (
               SELECT account FROM auth.devices WHERE id = $1 FOR KEY SHARE
           ), stored AS (
               INSERT INTO auth.lists AS lists (account, version, sealed) SELECT account, 1, $3 FROM caller
               ON CONFLICT (account) DO UPDATE SET version = lists.version + 1, sealed = excluded.sealed
               WHERE lists.version = $2
               RETURNING version
           )
           SELECT (SELECT version FROM stored) AS "version?" FROM caller"#,
        caller.as_slice(),
        request.after_version.cast_signed(),
        &request.sealed[..],
    );
    match stored.fetch_optional(pool).await?.ok_or_else(device::unknown)? {
        Some(version) => Ok(pb::PutListResponse { version: version.unsigned_abs() }),
        None => Err(Fault::refused(ErrorCode::Stale, "the list has changed; read it again")),
    }
}

/// Stores the list's new key for each device of `record`, and empties the list, which was under the
/// old one. Its version rises, so no device writes it again before it has read its handover.
pub(crate) async fn hand_over(
    transaction: &mut PgConnection,
    account: AccountId,
    record: &Record,
    handovers: &[pb::Handover],
) -> Result<(), Fault> {
    let (devices, sealed): (Vec<_>, Vec<_>) =
        handovers.iter().map(|one| (&one.device[..], &one.sealed[..])).unzip();
    if !record.device_ids().map(|id| id.0).eq(devices.iter().copied()) {
        return Err(WireError::bad_request(
            "a rotation has a handover for each device, in the record's order",
        )
        .into());
    }
    sealed.iter().try_for_each(|key| account::check_key("a handover", key))?;
    sqlx::query!(
        "WITH handed AS (
             UPDATE auth.devices SET handover = given.sealed
             FROM unnest($2::bytea[], $3::bytea[]) AS given (id, sealed) WHERE devices.id = given.id
         )
         INSERT INTO auth.lists AS lists (account, version, sealed) VALUES ($1, 1, '')
         ON CONFLICT (account) DO UPDATE SET version = lists.version + 1, sealed = ''",
        account.0,
        &devices as &[&[u8]],
        &sealed as &[&[u8]],
    )
    .execute(transaction)
    .await?;
    Ok(())
}
