//! The chain of each account's records.

use anyhow::Context as _;
use qpc_identity::Record;
use qpc_runtime::{Fault, database::PgPool};
use sqlx::{PgConnection, PgExecutor};

use crate::{
    account::{Account, AccountId},
    publish,
};

/// Makes `record` the current one, and its devices the account's. The caller has locked or just
/// created the account, and publishes once the transaction is committed.
pub(crate) async fn append(
    transaction: &mut PgConnection,
    account: AccountId,
    record: &Record,
) -> sqlx::Result<()> {
    let ids: Vec<_> = record.device_ids().map(|id| id.0.to_vec()).collect();
    let keys: Vec<_> = record.devices().iter().map(|key| key.0.to_vec()).collect();
    sqlx::query!(
        "WITH appended AS (
             INSERT INTO auth.records (account, version, signed, publish_at)
             VALUES ($1, $2, $3, now() + make_interval(secs => $4))
         ), unlisted AS (
             DELETE FROM auth.devices WHERE account = $1 AND id <> ALL($5)
         )
         INSERT INTO auth.devices (id, account, signature_key)
         SELECT id, $1, key FROM unnest($5::bytea[], $6::bytea[]) AS listed (id, key)
         ON CONFLICT DO NOTHING",
        account.0,
        record.version().cast_signed(),
        &record.as_bytes()[..],
        publish::RETRY.as_secs_f64(),
        &ids,
        &keys,
    )
    .execute(transaction)
    .await
    .map(drop)
}

pub(crate) async fn current(
    executor: impl PgExecutor<'_>,
    account: AccountId,
) -> Result<Record, Fault> {
    let signed = sqlx::query_scalar!(
        "SELECT signed FROM auth.records WHERE account = $1 ORDER BY version DESC LIMIT 1",
        account.0,
    );
    Ok(Record::parse(&signed.fetch_one(executor).await?).context("a stored record is damaged")?)
}

/// An account and its current record at one moment, so that no rotation falls between the two. It is
/// for a caller who has shown the right to them.
pub(crate) async fn with_account(
    pool: &PgPool,
    address: &str,
) -> Result<Option<(Account, Record)>, Fault> {
    let mut snapshot = pool.begin_with("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
    let Some(account) = Account::find(&mut *snapshot, address).await? else { return Ok(None) };
    let record = current(&mut *snapshot, account.id).await?;
    Ok(Some((account.unless_suspended()?, record)))
}

pub(crate) async fn latest(pool: &PgPool, address: &str) -> Result<Option<Record>, Fault> {
    let signed = sqlx::query_scalar!(
        "SELECT signed FROM auth.records JOIN auth.accounts ON id = account
         WHERE address = $1 ORDER BY version DESC LIMIT 1",
        address,
    );
    let record = signed.fetch_optional(pool).await?.map(|signed| Record::parse_checked(&signed));
    Ok(record.transpose().context("a stored record is damaged")?)
}

/// The account whose chain already holds this very record.
pub(crate) async fn holder(
    executor: impl PgExecutor<'_>,
    record: &Record,
) -> sqlx::Result<Option<AccountId>> {
    let account = sqlx::query_scalar!(
        "SELECT account FROM auth.records JOIN auth.accounts ON id = account
         WHERE address = $1 AND version = $2 AND signed = $3",
        record.address().as_str(),
        record.version().cast_signed(),
        &record.as_bytes()[..],
    );
    Ok(account.fetch_optional(executor).await?.map(AccountId))
}
