//! Every published version of every account record.

use std::ops::RangeInclusive;

use akd::{AkdLabel, AkdValue, storage::types::ValueState};
use qpc_runtime::Fault;
use sqlx::PgConnection;

use crate::nodes::{decode_label, encode_label};

/// The latest version of one address that is within both bounds.
pub(crate) struct Latest<'a> {
    pub(crate) address: &'a [u8],
    pub(crate) max_version: u64,
    pub(crate) max_epoch: u64,
}

struct Row {
    address: Vec<u8>,
    version: i64,
    epoch: i64,
    label: Vec<u8>,
    record: Vec<u8>,
}

/// One state for each of `wanted` that has a match, in no order.
pub(crate) async fn latest(
    connection: &mut PgConnection,
    wanted: &[Latest<'_>],
) -> Result<Vec<ValueState>, Fault> {
    let rows = sqlx::query_as!(
        Row,
        "SELECT r.address, r.version, r.epoch, r.label, r.record
         FROM unnest($1::bytea[], $2::bigint[], $3::bigint[]) AS w (address, version, epoch),
         LATERAL (
             SELECT * FROM key_transparency.records
             WHERE address = w.address AND version <= w.version AND epoch <= w.epoch
             ORDER BY version DESC LIMIT 1
         ) r",
        &wanted.iter().map(|one| one.address.to_vec()).collect::<Vec<_>>(),
        &wanted.iter().map(|one| bound(one.max_version)).collect::<Vec<_>>(),
        &wanted.iter().map(|one| bound(one.max_epoch)).collect::<Vec<_>>(),
    );
    rows.fetch_all(connection).await?.into_iter().map(Row::into_state).collect()
}

pub(crate) async fn history(
    connection: &mut PgConnection,
    address: &[u8],
    versions: &RangeInclusive<u64>,
) -> Result<Vec<ValueState>, Fault> {
    let rows = sqlx::query_as!(
        Row,
        "SELECT address, version, epoch, label, record FROM key_transparency.records
         WHERE address = $1 AND version BETWEEN $2 AND $3 ORDER BY version",
        address,
        bound(*versions.start()),
        bound(*versions.end()),
    );
    rows.fetch_all(connection).await?.into_iter().map(Row::into_state).collect()
}

/// A published version never changes, so writing one again is an error.
pub(crate) async fn insert(
    connection: &mut PgConnection,
    states: &[ValueState],
) -> sqlx::Result<()> {
    sqlx::query!(
        "INSERT INTO key_transparency.records (address, version, epoch, label, record)
         SELECT * FROM unnest($1::bytea[], $2::bigint[], $3::bigint[], $4::bytea[], $5::bytea[])",
        &states.iter().map(|state| state.username.0.clone()).collect::<Vec<_>>(),
        &states.iter().map(|state| state.version.cast_signed()).collect::<Vec<_>>(),
        &states.iter().map(|state| state.epoch.cast_signed()).collect::<Vec<_>>(),
        &states.iter().map(|state| encode_label(state.label)).collect::<Vec<_>>(),
        &states.iter().map(|state| state.value.0.clone()).collect::<Vec<_>>(),
    )
    .execute(connection)
    .await
    .map(drop)
}

fn bound(bound: u64) -> i64 {
    i64::try_from(bound).unwrap_or(i64::MAX)
}

impl Row {
    fn into_state(self) -> Result<ValueState, Fault> {
        Ok(ValueState {
            username: AkdLabel(self.address),
            version: self.version.cast_unsigned(),
            epoch: self.epoch.cast_unsigned(),
            label: decode_label(&self.label)?,
            value: AkdValue(self.record),
        })
    }
}
