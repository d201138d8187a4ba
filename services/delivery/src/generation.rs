//! Restores, this domain's and its peers'.
//!
//! Devices and copies remember positions that a restored server has lost. So each log *leaps* past
//! all of them: no position is given out twice, and whoever is inside the leap knows what happened.

use std::collections::BTreeMap;

use qpc_runtime::{Config, Fault, database::PgPool};
use qpc_wire::{ChannelId, ErrorCode, WireError, limits::LEAPS, pb};
use sqlx::{PgConnection, PgExecutor};

/// Past it, a generation's positions would be out of range.
const LAST_GENERATION: u64 = 1 << 33;

#[derive(Clone, Copy, Default)]
pub(crate) struct Generation {
    pub(crate) number: u64,
    /// The restore is within retention, so devices may yet come with what it lost.
    pub(crate) is_recovering: bool,
}

/// Part of a restore. Gives the new generation, which is the time unless an earlier one had that.
pub async fn begin_generation(owner: &mut PgConnection) -> sqlx::Result<u64> {
    let generation = sqlx::query_scalar!(
        "INSERT INTO delivery.generations (domain, generation) VALUES ('', ceil(extract(epoch FROM clock_timestamp())))
         ON CONFLICT (domain) DO UPDATE SET generation = greatest(excluded.generation, generations.generation + 1)
         RETURNING generation"
    )
    .fetch_one(&mut *owner)
    .await?;
    // A copy's positions are its hub's, which sends again what it lacks.
    sqlx::query!(
        "WITH own AS MATERIALIZED (SELECT id, head FROM delivery.logs WHERE kind = 1 AND hub IS NULL FOR NO KEY UPDATE),
              noted AS (INSERT INTO delivery.leaps SELECT id, head, head, delivery.floor_of($1) FROM own)
         UPDATE delivery.logs SET head = delivery.floor_of($1) FROM own WHERE logs.id = own.id",
        generation,
    )
    .execute(&mut *owner)
    .await?;
    // Nothing refers to a position in an inbox, so what is unread there simply moves past the leap.
    sqlx::query!(
        "WITH inboxes AS MATERIALIZED (
             SELECT id, greatest(expired, cursor) AS read, delivery.floor_of($1) AS floor
             FROM delivery.logs JOIN delivery.readers ON log = id WHERE kind = 2 FOR NO KEY UPDATE
         ), dropped AS (
             DELETE FROM delivery.entries USING inboxes WHERE log = id AND position <= read
         ), moved AS (
             UPDATE delivery.entries SET position = floor + position - read FROM inboxes WHERE log = id AND position > read
         ), cursors AS (
             UPDATE delivery.readers SET cursor = floor FROM inboxes WHERE log = id
         )
         UPDATE delivery.logs SET head = floor + head - read, expired = floor, oldest_at = CASE WHEN head > read THEN oldest_at END
         FROM inboxes WHERE logs.id = inboxes.id",
        generation,
    )
    .execute(owner)
    .await?;
    Ok(generation.cast_unsigned())
}

impl Generation {
    pub(crate) async fn own(executor: impl PgExecutor<'_>, config: &Config) -> sqlx::Result<Self> {
        let row = sqlx::query!(
            r#"SELECT generation, generation + $1::float8 > extract(epoch FROM now()) AS "is_recovering!"
               FROM delivery.generations WHERE domain = ''"#,
            config.delivery.retention.as_secs_f64(),
        );
        let own = row.fetch_optional(executor).await?;
        Ok(own.map_or_else(Self::default, |row| Self {
            number: row.generation.cast_unsigned(),
            is_recovering: row.is_recovering,
        }))
    }
}

/// A restored peer has lost pages that it had taken, and channels that it was the hub of.
pub(crate) async fn note_peer(pool: &PgPool, peer: &str, generation: u64) -> Result<(), Fault> {
    if generation > LAST_GENERATION {
        return Err(WireError::bad_request("the generation is out of range").into());
    }
    // Each copy is offered its last page again, and its receipt then says where it really ends.
    sqlx::query!(
        "WITH news AS (
             INSERT INTO delivery.generations (domain, generation) VALUES ($1, $2)
             ON CONFLICT (domain) DO UPDATE SET generation = $2 WHERE generations.generation < $2 RETURNING 1
         ), doubted AS (
             UPDATE delivery.channels SET doubt = $2 FROM delivery.logs WHERE log = id AND hub = $1 AND EXISTS (TABLE news)
         )
         UPDATE delivery.copies SET cursor = least(cursor, least(head, until) - 1)
         FROM delivery.logs WHERE log = id AND peer = $1 AND EXISTS (TABLE news)",
        peer,
        generation.cast_signed(),
    )
    .execute(pool)
    .await?;
    Ok(())
}

/// The last leaps of each of these channels that has any, oldest first.
pub(crate) async fn leaps(
    pool: &PgPool,
    channels: &[&[u8]],
) -> sqlx::Result<BTreeMap<Vec<u8>, Vec<pb::Leap>>> {
    let rows = sqlx::query!(
        "SELECT name, kept, start, finish FROM delivery.logs,
             LATERAL (SELECT * FROM delivery.leaps WHERE log = id ORDER BY finish DESC LIMIT $2) AS leap
         WHERE kind = 1 AND name = ANY($1) ORDER BY finish",
        channels as &[&[u8]],
        LEAPS as i64,
    );
    let mut all = BTreeMap::<_, Vec<_>>::new();
    for row in rows.fetch_all(pool).await? {
        let [kept, start, end] = [row.kept, row.start, row.finish].map(i64::unsigned_abs);
        all.entry(row.name).or_default().push(pb::Leap { kept, start, end });
    }
    Ok(all)
}

/// Makes a locked log that ends at `leap.start` go on from `leap.end`.
pub(crate) async fn leap(
    connection: &mut PgConnection,
    log: i64,
    leap: pb::Leap,
) -> Result<(), Fault> {
    let [kept, start, end] = [leap.kept, leap.start, leap.end].map(u64::cast_signed);
    let moved = sqlx::query!(
        "WITH moved AS (
             UPDATE delivery.logs SET head = $4
             WHERE id = $1 AND (SELECT count(*) FROM delivery.leaps WHERE log = $1 AND finish > expired) < $5 RETURNING id
         )
         INSERT INTO delivery.leaps SELECT id, $2, $3, $4 FROM moved",
        log,
        kept,
        start,
        end,
        LEAPS as i64,
    );
    if moved.execute(connection).await?.rows_affected() == 0 {
        return Err(Fault::refused(
            ErrorCode::LimitReached,
            format!("a log has at most {LEAPS} leaps within retention"),
        ));
    }
    Ok(())
}

/// Starts a new, locked log past every position that it may have had before a restore lost it.
/// Gives its head.
pub(crate) async fn start_again(connection: &mut PgConnection, log: i64) -> Result<i64, Fault> {
    let floor = sqlx::query_scalar!(r#"SELECT delivery.own_floor() AS "floor!""#);
    match floor.fetch_one(&mut *connection).await? {
        0 => Err(WireError::bad_request(
            "this server has never been restored, and so has lost no channel",
        )
        .into()),
        floor => leap(connection, log, pb::Leap { kept: 0, start: 0, end: floor.unsigned_abs() })
            .await
            .map(|()| floor),
    }
}

/// While this domain is recovering, a caller who is turned away from a channel is told which of the
/// two the restore may have lost. It can then make the channel again, or wait to be put back in.
pub(crate) async fn explain<T>(
    pool: &PgPool,
    config: &Config,
    channel: ChannelId,
    outcome: Result<T, Fault>,
) -> Result<T, Fault> {
    let is_turned_away = matches!(&outcome, Err(Fault::Refused(error))
        if matches!(error.code(), ErrorCode::NoSuchChannel | ErrorCode::ChannelAccessDenied));
    if !is_turned_away || !Generation::own(pool, config).await?.is_recovering {
        return outcome;
    }
    let log =
        sqlx::query!("SELECT FROM delivery.logs WHERE kind = 1 AND name = $1", channel.as_slice());
    Err(match log.fetch_optional(pool).await? {
        None => Fault::refused(
            ErrorCode::ChannelLost,
            "the server was restored, and has no such channel",
        ),
        Some(_) => Fault::refused(
            ErrorCode::MemberLost,
            "the server was restored, and does not have this account in the channel",
        ),
    })
}
