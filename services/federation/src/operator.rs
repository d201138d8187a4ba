//! What `qpc-ops peer` does. The connection may lead to a pooler, so each is one transaction.

use std::time::Duration;

use qpc_identity::{Domain, PublicKey};
use sqlx::{Connection, PgConnection};

use crate::{Card, registry::REPLICA_LIFETIME};

const POLL: Duration = Duration::from_millis(50);

pub struct Listed {
    pub domain: String,
    /// These three are `None` for a domain that is only blocked.
    pub address: Option<String>,
    /// `file`, `added` or `discovered`.
    pub origin: Option<String>,
    /// Also `None` for a peer that is known by its certificate.
    pub key: Option<Vec<u8>>,
    /// That of its link, `blocked`, or `unknown` while no replica runs.
    pub state: String,
    pub backlog: i64,
    pub lag_seconds: i64,
    pub last_error: Option<String>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Added {
    New,
    /// Its key is the one that was known, or one that that has replaced.
    Again,
    WithAnotherKey,
    RefusedAsBlocked,
    RefusedAsInFile,
}

/// `None` until the service has started with federation on.
pub async fn own_card(connection: &mut PgConnection) -> sqlx::Result<Option<Card>> {
    let mut transaction = connection.begin().await?;
    let row = sqlx::query!(
        "SELECT domain, address, key FROM federation.card, federation.keys ORDER BY version DESC LIMIT 1"
    );
    let row = row.fetch_optional(&mut *transaction).await?;
    transaction.commit().await?;
    Ok(row.and_then(|row| {
        Some(Card {
            domain: row.domain.parse().ok()?,
            address: row.address.parse().ok()?,
            key: PublicKey::parse(&row.key)?,
        })
    }))
}

pub async fn add(connection: &mut PgConnection, card: &Card) -> sqlx::Result<Added> {
    let mut transaction = connection.begin().await?;
    let before = sqlx::query!(
        r#"SELECT EXISTS (SELECT FROM federation.blocks WHERE domain = $1) AS "is_blocked!", origin AS "origin?", $2 = ANY(keys) AS has_key
           FROM (SELECT) AS one LEFT JOIN federation.peers ON domain = $1"#,
        card.domain.as_str(),
        &card.key.0,
    );
    let before = before.fetch_one(&mut *transaction).await?;
    let added = match (before.origin.as_deref(), before.has_key) {
        _ if before.is_blocked => return Ok(Added::RefusedAsBlocked),
        (Some("file"), _) => return Ok(Added::RefusedAsInFile),
        (None, _) => Added::New,
        (_, Some(true)) => Added::Again,
        _ => Added::WithAnotherKey,
    };
    // The revision is new even after a removal that no replica has seen yet.
    sqlx::query!(
        "INSERT INTO federation.peers (domain, address, origin, keys, revision) VALUES ($1, $2, 'added', ARRAY[$3::bytea], $4)
         ON CONFLICT (domain) DO UPDATE SET address = $2, origin = 'added', revision = $4, state = 'idle', last_error = NULL,
             keys = CASE WHEN $3 = ANY(peers.keys) THEN peers.keys ELSE excluded.keys END",
        card.domain.as_str(),
        card.address.to_string(),
        &card.key.0,
        i64::from(rand::random::<u32>()),
    )
    .execute(&mut *transaction)
    .await?;
    transaction.commit().await.map(|()| added)
}

/// Gives the origin that it had. One of the file stays, and so does any block.
pub async fn remove(
    connection: &mut PgConnection,
    domain: &Domain,
) -> sqlx::Result<Option<String>> {
    let mut transaction = connection.begin().await?;
    let origin = sqlx::query_scalar!(
        "WITH removed AS (DELETE FROM federation.peers WHERE domain = $1 AND origin <> 'file')
         SELECT origin FROM federation.peers WHERE domain = $1",
        domain.as_str(),
    );
    let origin = origin.fetch_optional(&mut *transaction).await?;
    transaction.commit().await.map(|()| origin)
}

/// Says whether that is a change.
pub async fn set_blocked(
    connection: &mut PgConnection,
    domain: &Domain,
    blocked: bool,
) -> sqlx::Result<bool> {
    let mut transaction = connection.begin().await?;
    let change = if blocked {
        sqlx::query!(
            "INSERT INTO federation.blocks VALUES ($1) ON CONFLICT DO NOTHING",
            domain.as_str()
        )
    } else {
        sqlx::query!("DELETE FROM federation.blocks WHERE domain = $1", domain.as_str())
    };
    let changed = change.execute(&mut *transaction).await?.rows_affected() > 0;
    transaction.commit().await.map(|()| changed)
}

pub async fn list(connection: &mut PgConnection) -> sqlx::Result<Vec<Listed>> {
    let mut transaction = connection.begin().await?;
    let listed = sqlx::query_as!(
        Listed,
        r#"SELECT domain AS "domain!", address AS "address?", origin AS "origin?", keys[cardinality(keys)] AS key,
                  CASE WHEN blocks.domain IS NOT NULL THEN 'blocked' WHEN runs THEN state ELSE 'unknown' END AS "state!",
                  coalesce(backlog, 0) AS "backlog!", coalesce(lag, 0) AS "lag_seconds!",
                  CASE WHEN runs THEN last_error ELSE 'no replica of the federation service is running' END AS last_error
           FROM federation.peers FULL JOIN federation.blocks USING (domain),
                (SELECT EXISTS (SELECT FROM federation.replicas WHERE seen_at > now() - make_interval(secs => $1)) AS runs) AS service
           ORDER BY 1"#,
        REPLICA_LIFETIME.as_secs_f64(),
    );
    let listed = listed.fetch_all(&mut *transaction).await?;
    transaction.commit().await.map(|()| listed)
}

/// Waits until every running replica has acted on all that was changed so far. Says whether any runs.
pub async fn await_replicas(connection: &mut PgConnection) -> sqlx::Result<bool> {
    let mut since = None;
    loop {
        let mut transaction = connection.begin().await?;
        let row = sqlx::query!(
            r#"SELECT extract(epoch FROM now())::float8 AS "now!", extract(epoch FROM min(seen_at))::float8 AS slowest
               FROM federation.replicas WHERE seen_at > now() - make_interval(secs => $1)"#,
            REPLICA_LIFETIME.as_secs_f64(),
        );
        let row = row.fetch_one(&mut *transaction).await?;
        transaction.commit().await?;
        match (row.slowest, *since.get_or_insert(row.now)) {
            (Some(slowest), since) if slowest <= since => tokio::time::sleep(POLL).await,
            (slowest, _) => return Ok(slowest.is_some()),
        }
    }
}

/// Whether `version` of the domain's key has been signed for by the one before, which takes that
/// one's secret. The service does it as it takes the key up.
pub async fn is_published(connection: &mut PgConnection, version: u32) -> sqlx::Result<bool> {
    let mut transaction = connection.begin().await?;
    let row = sqlx::query!("SELECT FROM federation.keys WHERE version = $1", version.cast_signed());
    let row = row.fetch_optional(&mut *transaction).await?;
    transaction.commit().await.map(|()| row.is_some())
}
