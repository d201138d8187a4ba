//! The catalog of backups, which `qpc-ops` keeps and auth reports on.

use qpc_runtime::database::PgPool;
use sqlx::{Connection, PgConnection};

/// Past this many entries the oldest are forgotten.
const KEPT: i64 = 10_000;

/// Times are in seconds since 1970.
#[derive(Clone)]
pub struct Backup {
    pub location: String,
    pub taken_at: i64,
    pub bytes: i64,
    pub lost_blobs: i64,
    pub verified_at: Option<i64>,
}

/// It takes the place of what was known of that location.
pub async fn record(connection: &mut PgConnection, backup: &Backup) -> sqlx::Result<()> {
    let mut transaction = connection.begin().await?;
    sqlx::query!(
        "INSERT INTO auth.backups (location, taken_at, bytes, verified_at, lost_blobs)
         VALUES ($1, to_timestamp($2::bigint), $3, to_timestamp($4::bigint), $5)
         ON CONFLICT (location) DO UPDATE
         SET taken_at = excluded.taken_at, bytes = excluded.bytes, verified_at = excluded.verified_at, lost_blobs = $5",
        backup.location,
        backup.taken_at,
        backup.bytes,
        backup.verified_at,
        backup.lost_blobs,
    )
    .execute(&mut *transaction)
    .await?;
    sqlx::query!(
        "DELETE FROM auth.backups WHERE location IN (SELECT location FROM auth.backups ORDER BY taken_at DESC OFFSET $1)",
        KEPT,
    )
    .execute(&mut *transaction)
    .await?;
    transaction.commit().await
}

/// For an archive that has been found damaged.
pub async fn distrust(connection: &mut PgConnection, location: &str) -> sqlx::Result<()> {
    let mut transaction = connection.begin().await?;
    sqlx::query!("UPDATE auth.backups SET verified_at = NULL WHERE location = $1", location)
        .execute(&mut *transaction)
        .await?;
    transaction.commit().await
}

pub async fn forget(connection: &mut PgConnection, location: &str) -> sqlx::Result<()> {
    let mut transaction = connection.begin().await?;
    sqlx::query!("DELETE FROM auth.backups WHERE location = $1", location)
        .execute(&mut *transaction)
        .await?;
    transaction.commit().await
}

/// Oldest first.
pub async fn all(connection: &mut PgConnection) -> sqlx::Result<Vec<Backup>> {
    let mut transaction = connection.begin().await?;
    let backups = sqlx::query_as!(
        Backup,
        r#"SELECT location, extract(epoch FROM taken_at)::bigint AS "taken_at!", bytes, lost_blobs,
                  extract(epoch FROM verified_at)::bigint AS verified_at
           FROM auth.backups ORDER BY backups.taken_at, location"#
    )
    .fetch_all(&mut *transaction)
    .await?;
    transaction.commit().await.map(|()| backups)
}

/// When its snapshot was taken. Checking an old archive again makes nothing newer safe.
pub(crate) async fn newest_verified(pool: &PgPool) -> sqlx::Result<Option<i64>> {
    sqlx::query_scalar!(
        "SELECT extract(epoch FROM max(taken_at))::bigint FROM auth.backups WHERE verified_at IS NOT NULL"
    )
    .fetch_one(pool)
    .await
}
