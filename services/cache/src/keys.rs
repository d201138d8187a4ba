//! API keys, for the service to check and for `qpc-ops` to manage. Only their hashes are stored.

use std::time::Duration;

use qpc_runtime::database::PgPool;
use rand::{RngCore, rngs::OsRng};
use sqlx::{Connection, PgConnection};
use zeroize::Zeroizing;

/// Lets people and secret scanners tell what a key is.
const PREFIX: &str = "qpc_cache_";
const RANDOM_BYTES: usize = 32;

pub struct NewKey {
    pub name: Label,
    pub project: Label,
    pub read_only: bool,
    pub lifetime: Option<Duration>,
    /// In place of `cache.key_quota`.
    pub quota: Option<u64>,
}

/// The name of a key or of a project.
#[derive(Clone, Debug)]
pub struct Label(String);

/// A key as an operator sees it. Times are seconds since 1970.
pub struct Listed {
    pub name: String,
    pub project: String,
    pub read_only: bool,
    /// `active`, `expired` or `revoked`.
    pub state: String,
    pub quota: Option<i64>,
    pub used_bytes: i64,
    pub created_at: i64,
    pub expires_at: Option<i64>,
}

/// What a valid key may do.
pub(crate) struct Grant {
    pub(crate) id: i64,
    pub(crate) project: String,
    pub(crate) read_only: bool,
    pub(crate) quota: Option<i64>,
    /// Neither expired nor revoked.
    pub(crate) is_active: bool,
}

impl std::str::FromStr for Label {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_valid = text.len() <= 64
            && text.starts_with(|c: char| c.is_ascii_alphanumeric())
            && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-@".contains(&byte));
        is_valid
            .then(|| Self(text.into()))
            .ok_or("give 1 to 64 of A-Z a-z 0-9 . _ - @, starting with a letter or a digit")
    }
}

impl std::fmt::Display for Label {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

/// The key, which cannot be shown again. `None` if a key that is not revoked has the name.
pub async fn create(
    connection: &mut PgConnection,
    new: &NewKey,
) -> sqlx::Result<Option<Zeroizing<String>>> {
    let mut random = Zeroizing::new([0; RANDOM_BYTES]);
    OsRng.fill_bytes(&mut *random);
    let key = Zeroizing::new(format!("{PREFIX}{}", hex::encode(*random)));
    let hash = blake3::hash(key.as_bytes());
    let mut transaction = connection.begin().await?;
    let created = sqlx::query!(
        "WITH created AS (
             INSERT INTO cache.keys (name, project, hash, read_only, quota, expires_at)
             VALUES ($1, $2, $3, $4, $5, now() + make_interval(secs => $6))
             ON CONFLICT DO NOTHING RETURNING id
         )
         INSERT INTO cache.audit (action, key) SELECT 'create-key', id FROM created",
        new.name.0,
        new.project.0,
        &hash.as_bytes()[..],
        new.read_only,
        new.quota.map(u64::cast_signed),
        new.lifetime.map(|lifetime| lifetime.as_secs_f64()),
    )
    .execute(&mut *transaction)
    .await?;
    transaction.commit().await?;
    Ok((created.rows_affected() > 0).then_some(key))
}

/// Says whether any key has ever had the name. It takes effect with the next request.
pub async fn revoke(connection: &mut PgConnection, name: &Label) -> sqlx::Result<bool> {
    let mut transaction = connection.begin().await?;
    let is_known = sqlx::query_scalar!(
        r#"WITH revoked AS (
               UPDATE cache.keys SET revoked_at = now() WHERE name = $1 AND revoked_at IS NULL RETURNING id
           ), noted AS (
               INSERT INTO cache.audit (action, key) SELECT 'revoke-key', id FROM revoked
           )
           SELECT EXISTS (SELECT FROM cache.keys WHERE name = $1) AS "is_known!""#,
        name.0,
    )
    .fetch_one(&mut *transaction)
    .await?;
    transaction.commit().await.map(|()| is_known)
}

/// In the order of their creation.
pub async fn list(connection: &mut PgConnection) -> sqlx::Result<Vec<Listed>> {
    let mut transaction = connection.begin().await?;
    let keys = sqlx::query_as!(
        Listed,
        r#"SELECT name, project, read_only, quota,
                  CASE WHEN revoked_at IS NOT NULL THEN 'revoked' WHEN expires_at <= now() THEN 'expired'
                       ELSE 'active' END AS "state!",
                  ((SELECT coalesce(sum(bytes), 0) FROM cache.charges WHERE key = keys.id)
                   - (SELECT coalesce(sum(charge), 0) FROM cache.files WHERE key = keys.id AND state = 'removed'))::bigint AS "used_bytes!",
                  extract(epoch FROM created_at)::bigint AS "created_at!",
                  extract(epoch FROM expires_at)::bigint AS expires_at
           FROM cache.keys ORDER BY id"#
    )
    .fetch_all(&mut *transaction)
    .await?;
    transaction.commit().await.map(|()| keys)
}

/// `None` for what cannot be a key.
pub(crate) fn hash(key: &str) -> Option<blake3::Hash> {
    (key.strip_prefix(PREFIX)?.len() == 2 * RANDOM_BYTES).then(|| blake3::hash(key.as_bytes()))
}

pub(crate) async fn find(pool: &PgPool, hash: &blake3::Hash) -> sqlx::Result<Option<Grant>> {
    sqlx::query_as!(
        Grant,
        r#"SELECT id, project, read_only, quota,
                  revoked_at IS NULL AND (expires_at IS NULL OR expires_at > now()) AS "is_active!"
           FROM cache.keys WHERE hash = $1"#,
        &hash.as_bytes()[..],
    )
    .fetch_optional(pool)
    .await
}
