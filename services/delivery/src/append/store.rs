//! The statements that store a batch of appends.

use qpc_runtime::database::PgPool;

use super::{Append, Outcome, Placed};
use crate::log;

/// The other domains that copy a channel.
type Peers = Vec<String>;

pub(super) async fn store(pool: &PgPool, batch: &[Append]) -> sqlx::Result<Vec<(Outcome, Peers)>> {
    if let [append] = batch
        && let Some((first, peers)) = store_one(pool, append).await?
    {
        return Ok(vec![(Ok(Some(Placed::At(first))), peers)]);
    }
    store_all(pool, batch).await
}

/// A quiet server's batches hold one append, which PostgreSQL sets up much faster in this form.
/// `None` means that nothing was stored, and [`store_all`] says why.
async fn store_one(pool: &PgPool, append: &Append) -> sqlx::Result<Option<(u64, Peers)>> {
    let bodies: Vec<&[u8]> = append.messages.iter().map(|body| &body[..]).collect();
    let row = sqlx::query!(
        r#"WITH advanced AS (
               UPDATE delivery.logs SET head = head + cardinality($4::bytea[]), oldest_at = coalesce(oldest_at, now())
               WHERE id = (SELECT id FROM delivery.logs
                           WHERE kind = 1 AND name = $1 AND last_commit = $2 AND capability_hash = $3
                           FOR NO KEY UPDATE SKIP LOCKED)
               RETURNING id, head - cardinality($4::bytea[]) AS before, peers
           ), stored AS (
               INSERT INTO delivery.entries (log, position, kind, body)
               SELECT id, before + place, 1, body FROM advanced, unnest($4::bytea[]) WITH ORDINALITY AS message (body, place)
           )
           SELECT before + 1 AS "first!", peers FROM advanced"#,
        append.channel.as_slice(),
        append.after_commit,
        &append.capability_hash[..],
        &bodies as &[&[u8]],
    );
    Ok(row.fetch_optional(pool).await?.map(|row| (row.first.unsigned_abs(), row.peers)))
}

/// One statement, and so one transaction and one round trip. It judges each append on its own, so
/// a refusal never fails the others. It locks a log only for a sender with the capability, and
/// waits for no lock, so one channel never holds up another.
async fn store_all(pool: &PgPool, batch: &[Append]) -> sqlx::Result<Vec<(Outcome, Peers)>> {
    let channels: Vec<&[u8]> = batch.iter().map(|append| append.channel.as_slice()).collect();
    let after_commits: Vec<i64> = batch.iter().map(|append| append.after_commit).collect();
    let capability_hashes: Vec<&[u8]> =
        batch.iter().map(|append| &append.capability_hash[..]).collect();
    let counts: Vec<i64> = batch.iter().map(|append| append.messages.len() as i64).collect();
    let (mut owners, mut offsets, mut bodies) =
        (Vec::<i64>::new(), Vec::<i64>::new(), Vec::<&[u8]>::new());
    for (owner, append) in (1..).zip(batch) {
        for (offset, body) in (0..).zip(&append.messages) {
            owners.push(owner);
            offsets.push(offset);
            bodies.push(body);
        }
    }
    let rows = sqlx::query!(
        r#"WITH judged AS MATERIALIZED (
               SELECT append.n, append.count, append.after_commit, logs.id, logs.hub, logs.peers,
                      logs.last_commit = append.after_commit AS current,
                      logs.capability_hash = append.capability_hash AS capable
               FROM unnest($1::bytea[], $2::bigint[], $3::bytea[], $4::bigint[])
                    WITH ORDINALITY AS append (channel, after_commit, capability_hash, count, n)
               LEFT JOIN delivery.logs ON logs.kind = 1 AND logs.name = append.channel
           ), locked AS MATERIALIZED (
               SELECT id, head, last_commit FROM delivery.logs
               WHERE id = ANY(ARRAY(SELECT id FROM judged WHERE current AND capable))
               FOR NO KEY UPDATE SKIP LOCKED
           ), placed AS (
               -- The locked row may be newer than the one judged. Only a commit changes the capability.
               SELECT n, id, count,
                      head + (sum(count) OVER (PARTITION BY id ORDER BY n))::bigint - count + 1 AS first
               FROM judged JOIN locked USING (id)
               WHERE current AND capable AND locked.last_commit = judged.after_commit
           ), advanced AS (
               UPDATE delivery.logs SET head = moved.head, oldest_at = coalesce(oldest_at, now())
               FROM (SELECT id, max(first + count - 1) AS head FROM placed GROUP BY id) AS moved
               WHERE logs.id = moved.id
           ), stored AS (
               INSERT INTO delivery.entries (log, position, kind, body)
               SELECT placed.id, placed.first + message.place, 1, message.body
               FROM unnest($5::bigint[], $6::bigint[], $7::bytea[]) AS message (n, place, body)
               JOIN placed USING (n)
           )
           SELECT judged.current AS "current?", judged.capable AS "capable?", placed.first AS "first?",
                  judged.hub AS "hub?", judged.peers AS "peers?"
           FROM judged LEFT JOIN placed USING (n) ORDER BY n"#,
        &channels as &[&[u8]],
        &after_commits,
        &capability_hashes as &[&[u8]],
        &counts,
        &owners,
        &offsets,
        &bodies as &[&[u8]],
    )
    .fetch_all(pool)
    .await?;
    let outcomes = rows.into_iter().map(|row| {
        let outcome = match (row.hub, row.current, row.capable) {
            (Some(hub), ..) => Ok(Some(Placed::Elsewhere(hub))),
            (_, None, _) => Err(log::no_such_channel()),
            (_, Some(false), _) => Err(log::stale()),
            (_, Some(true), Some(true)) => {
                Ok(row.first.map(|first| Placed::At(first.unsigned_abs())))
            }
            (_, Some(true), _) => Err(log::denied("the capability is wrong")),
        };
        (outcome, row.peers.unwrap_or_default())
    });
    Ok(outcomes.collect())
}
