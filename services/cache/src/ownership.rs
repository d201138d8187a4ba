//! Whether this database may delete from the store, and whether the store is the one it knows.
//!
//! A copy of the database, such as a restored backup, does not know the original's newer objects,
//! and would take them for garbage.

use std::time::Duration;

use qpc_runtime::{Fault, database::PgPool};
use sqlx::{Connection, PgConnection};

use crate::Cache;

pub(crate) const CHECK_PERIOD: Duration = Duration::from_secs(10);

/// Makes this database the one that deletes from the store. Says whether it was a copy.
pub async fn adopt(connection: &mut PgConnection) -> sqlx::Result<bool> {
    let mut transaction = connection.begin().await?;
    let adopted = sqlx::query!(
        "UPDATE cache.store SET owner = cache.this_database() WHERE owner <> cache.this_database()"
    )
    .execute(&mut *transaction)
    .await?;
    transaction.commit().await.map(|()| adopted.rows_affected() > 0)
}

/// Asked before each deletion, since a database can be swapped under a running service.
pub(crate) async fn is_owner(pool: &PgPool) -> sqlx::Result<bool> {
    sqlx::query_scalar!(r#"SELECT owner = cache.this_database() AS "is_owner!" FROM cache.store"#)
        .fetch_one(pool)
        .await
}

pub(crate) async fn check(cache: &Cache) -> Result<(), Fault> {
    let has_files = sqlx::query_scalar!(
        r#"SELECT EXISTS (SELECT FROM cache.files WHERE state = 'stored') AS "any!""#
    );
    let probed = cache.store.probe(has_files.fetch_one(&cache.pool).await?).await;
    let (is_owner, gauge) = (is_owner(&cache.pool).await?, &cache.metrics.is_copy);
    if is_owner && gauge.get() == 1 {
        cache.strays.wake();
    }
    gauge.set((!is_owner).into());
    probed.map_err(anyhow::Error::from)?;
    if is_owner {
        return Ok(());
    }
    Err(anyhow::anyhow!(
        "this database is a copy, so nothing is deleted from the cache's store; once no other database uses that store, run `qpc-ops cache adopt`"
    )
    .into())
}
