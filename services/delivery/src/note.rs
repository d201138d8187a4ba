//! Notes: a group's settings, sealed to each of its accounts and devices.

use std::collections::BTreeMap;

use qpc_identity::Domain;
use qpc_rpc::CallerDevice;
use qpc_runtime::database::PgPool;
use qpc_wire::{ChannelId, WireError, pb};
use sqlx::PgConnection;

use crate::roster::Roster;

const NOTE_BYTES: usize = 1024;

pub(crate) fn check(notes: &[pb::Note]) -> Result<(), WireError> {
    if notes.iter().any(|note| note.sealed.len() > NOTE_BYTES) {
        return Err(WireError::bad_request(format!("a note is at most {NOTE_BYTES} bytes")));
    }
    Ok(())
}

/// Stores those of `notes` that are for the roster's accounts or, by auth's word, their devices.
pub(crate) async fn save(
    connection: &mut PgConnection,
    log: i64,
    notes: &[pb::Note],
    (roster, known): (&Roster, &[pb::AccountDevices]),
    (committer, by_admin): (&str, bool),
) -> sqlx::Result<()> {
    let known: BTreeMap<_, _> = known.iter().map(|one| (&one.address, &one.devices)).collect();
    let has_reader = |note: &&pb::Note| {
        let is_listed = known.get(&note.address).is_some_and(|ids| ids.contains(&note.device));
        roster.accounts.contains_key(&note.address) && (note.device.is_empty() || is_listed)
    };
    let notes = notes.iter().filter(has_reader);
    let notes: BTreeMap<_, _> =
        notes.map(|note| ((&note.device[..], note.address.clone()), &note.sealed[..])).collect();
    if notes.is_empty() {
        return Ok(());
    }
    let ((devices, addresses), sealed): ((Vec<_>, Vec<_>), Vec<_>) = notes.into_iter().unzip();
    sqlx::query!(
        "INSERT INTO delivery.notes (log, device, address, sealed)
         SELECT $1, * FROM unnest($2::bytea[], $3::text[], $4::bytea[])
         ON CONFLICT (log, device, address) DO UPDATE SET sealed = excluded.sealed
         WHERE $5 OR notes.device <> '' OR notes.address = $6",
        log,
        &devices as &[&[u8]],
        &addresses,
        &sealed as &[&[u8]],
        by_admin,
        committer,
    )
    .execute(connection)
    .await
    .map(drop)
}

/// Deletes the notes of former members, but for devices that may still read. Retention takes those.
pub(crate) async fn prune(connection: &mut PgConnection, log: i64) -> sqlx::Result<()> {
    sqlx::query!(
        "DELETE FROM delivery.notes WHERE log = $1
         AND NOT EXISTS (SELECT FROM delivery.members WHERE log = $1 AND address = notes.address)
         AND NOT EXISTS (SELECT FROM delivery.readers WHERE log = $1 AND device = notes.device)",
        log,
    )
    .execute(connection)
    .await
    .map(drop)
}

/// Deletes the notes of other domains' devices that are not `known`. Those have no row to go by.
pub(crate) async fn prune_outside(
    connection: &mut PgConnection,
    log: i64,
    known: &[pb::AccountDevices],
    own: &Domain,
) -> sqlx::Result<()> {
    let devices: Vec<_> =
        known.iter().flat_map(|account| &account.devices).map(|id| &id[..]).collect();
    sqlx::query!(
        "DELETE FROM delivery.notes WHERE log = $1 AND device <> '' AND device <> ALL($2) AND split_part(address, '@', 2) <> $3",
        log,
        &devices as &[&[u8]],
        own.as_str(),
    )
    .execute(connection)
    .await
    .map(drop)
}

pub(crate) async fn get(
    pool: &PgPool,
    caller: &CallerDevice,
    channel: ChannelId,
) -> sqlx::Result<Vec<pb::Note>> {
    let rows = sqlx::query!(
        "SELECT device, address, sealed FROM delivery.logs JOIN delivery.notes ON notes.log = logs.id
         WHERE kind = 1 AND name = $1 AND device IN ('', $2) AND address = $3",
        channel.as_slice(),
        caller.id.as_slice(),
        caller.address,
    );
    let notes = rows.fetch_all(pool).await?.into_iter().map(|row| pb::Note {
        address: row.address,
        device: row.device.into(),
        sealed: row.sealed.into(),
    });
    Ok(notes.collect())
}
