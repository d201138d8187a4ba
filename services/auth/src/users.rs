//! What an operator can do to an account. The running service does the rest in the background.

use std::time::Duration;

use qpc_identity::Address;
use qpc_runtime::Fault;
use sqlx::{Connection, PgConnection};

use crate::{account::AccountId, burn, record, restore};

pub struct Listed {
    pub address: String,
    /// `active`, `suspended`, `deleted`, or `reset` once the name is free.
    pub state: String,
    pub devices: i64,
    /// In seconds since 1970.
    pub created_at: i64,
    /// Other services have yet to delete its data, or the directory to show its last record.
    pub is_unfinished: bool,
}

/// Up to `count` accounts whose addresses sort after `after`, or else `only` that one.
pub async fn list(
    connection: &mut PgConnection,
    only: Option<&Address>,
    after: &str,
    count: u32,
) -> sqlx::Result<Vec<Listed>> {
    let mut transaction = connection.begin().await?;
    let page = sqlx::query_as!(
        Listed,
        r#"SELECT address, extract(epoch FROM created_at)::bigint AS "created_at!",
                  CASE WHEN is_released THEN 'reset' WHEN burned_at IS NOT NULL THEN 'deleted'
                       WHEN suspended_at IS NOT NULL THEN 'suspended' ELSE 'active' END AS "state!",
                  (SELECT count(*) FROM auth.devices WHERE account = accounts.id) AS "devices!",
                  awaits_delivery OR EXISTS (
                      SELECT FROM auth.records WHERE account = accounts.id AND publish_at IS NOT NULL) AS "is_unfinished!"
           FROM auth.accounts WHERE address > $2 AND ($1::text IS NULL OR address = $1) ORDER BY address LIMIT $3"#,
        only.map(Address::as_str),
        after,
        i64::from(count),
    )
    .fetch_all(&mut *transaction)
    .await?;
    transaction.commit().await.map(|()| page)
}

/// Says whether there is such an account that is not deleted.
pub async fn set_suspended(
    connection: &mut PgConnection,
    address: &Address,
    is_suspended: bool,
) -> sqlx::Result<bool> {
    let mut transaction = connection.begin().await?;
    let changed = sqlx::query!(
        "UPDATE auth.accounts SET suspended_at = CASE WHEN $2 THEN coalesce(suspended_at, now()) END
         WHERE address = $1 AND burned_at IS NULL",
        address.as_str(),
        is_suspended,
    );
    let count = changed.execute(&mut *transaction).await?.rows_affected();
    transaction.commit().await.map(|()| count > 0)
}

/// For a name with no account, which a restore may have lost. Says whether that can still come back.
pub async fn set_suspended_if_lost(
    connection: &mut PgConnection,
    address: &Address,
    is_suspended: bool,
    retention: Duration,
) -> sqlx::Result<bool> {
    let mut transaction = connection.begin().await?;
    if !restore::is_recovering(&mut transaction, retention).await? {
        return transaction.commit().await.map(|()| false);
    }
    sqlx::query!(
        "WITH resumed AS (DELETE FROM auth.suspended_names WHERE address = $1 AND NOT $2)
         INSERT INTO auth.suspended_names SELECT $1 WHERE $2 ON CONFLICT DO NOTHING",
        address.as_str(),
        is_suspended,
    )
    .execute(&mut *transaction)
    .await?;
    transaction.commit().await.map(|()| true)
}

/// Deletes what a burning does, and says whether the name ever had an account. The directory stays
/// as it is unless the name is `released`: only an owner can sign a tombstone that groups accept,
/// and any other stops them until an admin has removed the account.
pub async fn delete(
    connection: &mut PgConnection,
    address: &Address,
    released: bool,
) -> Result<bool, Fault> {
    let mut transaction = connection.begin().await?;
    let found = sqlx::query!(
        r#"UPDATE auth.accounts SET is_released = is_released OR $2 WHERE address = $1
           RETURNING id, burned_at IS NOT NULL AS "is_erased!""#,
        address.as_str(),
        released,
    );
    let Some(row) = found.fetch_optional(&mut *transaction).await? else { return Ok(false) };
    let account = AccountId(row.id);
    let current = record::current(&mut *transaction, account).await?;
    if released && !current.is_burned() {
        record::append(&mut transaction, account, &current.ended()).await?;
    }
    if !row.is_erased {
        sqlx::query!("DELETE FROM auth.devices WHERE account = $1", account.0)
            .execute(&mut *transaction)
            .await?;
        burn::erase(&mut transaction, account, &current).await?;
    }
    transaction.commit().await?;
    Ok(true)
}
