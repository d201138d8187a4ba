//! The tables of peers, blocks and replicas, as the service uses them.

use std::time::Duration;

use qpc_identity::{Domain, PublicKey};
use qpc_runtime::{
    Config, Fault,
    database::PgPool,
    keys::{FEDERATION, Held},
};
use qpc_wire::{WireError, pb};

use crate::{Card, peer::Entry};

/// A replica that has not reported for this long is taken for dead.
pub(crate) const REPLICA_LIFETIME: Duration = Duration::from_secs(4);

/// Anyone with a DNS name can become one, if federation is open.
const MAX_DISCOVERED: i64 = 1000;

pub(super) struct Reading {
    /// Microseconds since 1970, by the database's clock.
    pub(super) at: i64,
    pub(super) entries: Vec<Entry>,
    pub(super) blocks: Vec<String>,
    pub(super) replicas: Vec<i64>,
    pub(super) own_keys: Held,
}

pub(super) struct Report {
    domain: String,
    state: &'static str,
    backlog: i64,
    lag: i64,
    error: String,
}

impl Report {
    pub(super) fn new(
        domain: &Domain,
        state: &'static str,
        backlog: Option<pb::Backlog>,
        error: Option<String>,
    ) -> Self {
        let (backlog, lag) =
            backlog.map_or((0, 0), |it| (it.entries.cast_signed(), it.lag_seconds.cast_signed()));
        Self { domain: domain.to_string(), state, backlog, lag, error: error.unwrap_or_default() }
    }
}

/// Makes the file's peers the table's. One whose key has moved on from the file's keeps the later key.
pub(super) async fn enter_listed(pool: &PgPool, config: &Config) -> sqlx::Result<()> {
    let listed = &config.federation.peers;
    let domains: Vec<_> = listed.iter().map(|peer| peer.domain.to_string()).collect();
    let addresses: Vec<_> = listed.iter().map(|peer| peer.address.to_string()).collect();
    let keys: Vec<_> =
        listed.iter().map(|peer| peer.key.map(|key| key.0.to_vec()).unwrap_or_default()).collect();
    sqlx::query!(
        "WITH unlisted AS (DELETE FROM federation.peers WHERE origin = 'file' AND domain <> ALL($1))
         INSERT INTO federation.peers (domain, address, origin, keys)
         SELECT domain, address, 'file', array_remove(ARRAY[key], '') FROM unnest($1::text[], $2::text[], $3::bytea[]) AS listed (domain, address, key)
         ORDER BY domain
         ON CONFLICT (domain) DO UPDATE SET address = excluded.address, origin = 'file', revision = peers.revision + 1,
             keys = CASE WHEN peers.keys && excluded.keys THEN peers.keys ELSE excluded.keys END
         WHERE (peers.address, peers.origin) <> (excluded.address, 'file') OR NOT (peers.keys && excluded.keys OR peers.keys = excluded.keys)",
        &domains,
        &addresses,
        &keys,
    )
    .execute(pool)
    .await
    .map(drop)
}

/// Says whether that is a change. It never changes a peer that the operator has entered. Past the
/// limit, one gives way that is down and has nothing waiting; that is found again when it dials in.
pub(super) async fn enter_discovered(pool: &PgPool, card: &Card) -> Result<bool, Fault> {
    let outcome = sqlx::query!(
        r#"WITH others AS (
               SELECT count(*) >= $4 AND NOT EXISTS (SELECT FROM federation.peers WHERE domain = $1) AS fill_it
               FROM federation.peers WHERE origin = 'discovered' AND state <> 'blocked'
           ), evicted AS (
               DELETE FROM federation.peers WHERE domain = (
                   SELECT domain FROM federation.peers WHERE (TABLE others) AND origin = 'discovered' AND backlog = 0
                       AND state IN ('failed', 'handshake_initiated') AND last_error IS NOT NULL
                   LIMIT 1 FOR UPDATE SKIP LOCKED)
               RETURNING domain
           ), room AS (
               SELECT NOT fill_it OR EXISTS (TABLE evicted) AS is_left FROM others
           ), entered AS (
               INSERT INTO federation.peers (domain, address, origin, keys) SELECT $1, $2, 'discovered', ARRAY[$3::bytea] FROM room WHERE is_left
               ON CONFLICT (domain) DO UPDATE SET address = $2, revision = peers.revision + 1,
                   keys = CASE WHEN $3 = ANY(peers.keys) THEN peers.keys ELSE excluded.keys END
               WHERE peers.origin = 'discovered' AND (peers.address <> $2 OR $3 <> ALL(peers.keys))
               RETURNING domain
           )
           SELECT is_left AS "has_room!", EXISTS (TABLE entered) AS "is_change!" FROM room"#,
        card.domain.as_str(),
        card.address.to_string(),
        &card.key.0,
        MAX_DISCOVERED,
    );
    let outcome = outcome.fetch_one(pool).await?;
    let full = || {
        WireError::not_discovered(format!(
            "this server has discovered {MAX_DISCOVERED} domains, which is the limit; ask its operator to add {}",
            card.domain
        ))
    };
    Ok(outcome.has_room.then_some(outcome.is_change).ok_or_else(full)?)
}

pub(super) async fn read(pool: &PgPool) -> sqlx::Result<Reading> {
    // The time comes first, so whatever was committed before it is in both answers.
    let general = sqlx::query!(
        r#"SELECT (extract(epoch FROM now()) * 1000000)::bigint AS "at!", ARRAY(SELECT domain FROM federation.blocks) AS "blocks!",
                  ARRAY(SELECT id FROM federation.replicas WHERE seen_at > now() - make_interval(secs => $1)) AS "replicas!",
                  (SELECT version FROM federation.keyring WHERE kind = 'federation' AND state = 'current') AS key_version,
                  ARRAY(SELECT version FROM federation.keyring WHERE kind = 'federation') AS "key_versions!""#,
        REPLICA_LIFETIME.as_secs_f64(),
    );
    let general = general.fetch_one(pool).await?;
    let rows = sqlx::query!("SELECT domain, address, origin, keys, revision FROM federation.peers")
        .fetch_all(pool)
        .await?;
    let entries = rows.into_iter().filter_map(|row| {
        Some(Entry {
            domain: row.domain.parse().ok()?,
            address: row.address.parse().ok()?,
            revision: row.revision,
            is_discovered: row.origin == "discovered",
            keys: row.keys.iter().map(|key| PublicKey::parse(key)).collect::<Option<_>>()?,
        })
    });
    Ok(Reading {
        at: general.at,
        entries: entries.collect(),
        blocks: general.blocks,
        replicas: general.replicas,
        own_keys: Held::new(
            FEDERATION,
            general.key_version.unwrap_or_default(),
            general.key_versions,
        ),
    })
}

/// The next report says it all again, so this waits for no lock and no disk.
pub(super) async fn report(
    pool: &PgPool,
    (replica, seen_at): (i64, i64),
    reports: &[Report],
) -> sqlx::Result<()> {
    sqlx::query!(
        "WITH changed AS MATERIALIZED (
             SELECT now.* FROM unnest($3::text[], $4::text[], $5::bigint[], $6::bigint[], $7::text[]) AS now (domain, state, backlog, lag, error)
             JOIN federation.peers USING (domain)
             WHERE (peers.state, peers.backlog, peers.lag, coalesce(last_error, '')) <> (now.state, now.backlog, now.lag, error)
             FOR NO KEY UPDATE OF peers SKIP LOCKED
         ), reported AS (
             UPDATE federation.peers SET state = changed.state, backlog = changed.backlog, lag = changed.lag, last_error = nullif(error, '')
             FROM changed WHERE peers.domain = changed.domain
         ), buried AS (
             DELETE FROM federation.replicas WHERE id IN (
                 SELECT id FROM federation.replicas WHERE id <> $1 AND seen_at < now() - interval '1 hour' FOR UPDATE SKIP LOCKED)
         )
         INSERT INTO federation.replicas SELECT $1, timestamptz 'epoch' + $2::bigint * interval '1 microsecond'
         FROM set_config('synchronous_commit', 'off', true)
         ON CONFLICT (id) DO UPDATE SET seen_at = excluded.seen_at",
        replica,
        seen_at,
        &Vec::from_iter(reports.iter().map(|it| it.domain.clone())),
        &Vec::from_iter(reports.iter().map(|it| it.state.to_owned())),
        &Vec::from_iter(reports.iter().map(|it| it.backlog)),
        &Vec::from_iter(reports.iter().map(|it| it.lag)),
        &Vec::from_iter(reports.iter().map(|it| it.error.clone())),
    )
    .execute(pool)
    .await
    .map(drop)
}

pub(super) async fn leave(pool: &PgPool, replica: i64) -> sqlx::Result<()> {
    sqlx::query!("DELETE FROM federation.replicas WHERE id = $1", replica)
        .execute(pool)
        .await
        .map(drop)
}
