//! How far each peer has copied each channel.

use qpc_runtime::database::PgPool;
use qpc_wire::pb;

use crate::log;

const CHANNELS_PER_PEER: i32 = 4096;

pub(crate) async fn list(pool: &PgPool) -> sqlx::Result<Vec<pb::Backlog>> {
    let rows = sqlx::query!(
        r#"SELECT peer, sum(greatest(reach - copied, 0) - delivery.leapt(id, copied, reach))::bigint AS "entries!",
                  coalesce(extract(epoch FROM now() - min((
                      SELECT stored_at FROM delivery.entries WHERE log = logs.id AND position > copied ORDER BY position LIMIT 1
                  ))), 0)::bigint AS "lag!",
                  (array_agg(name ORDER BY random()))[:$1] AS "channels!"
           FROM delivery.copies JOIN delivery.logs ON logs.id = log, least(head, until) AS reach, greatest(cursor, expired) AS copied
           WHERE cursor < reach GROUP BY peer"#,
        CHANNELS_PER_PEER,
    );
    let backlogs = rows.fetch_all(pool).await?.into_iter().map(|row| pb::Backlog {
        peer: row.peer,
        entries: row.entries.unsigned_abs(),
        lag_seconds: row.lag.try_into().unwrap_or_default(),
        channels: row.channels.into_iter().map(Into::into).collect(),
    });
    Ok(backlogs.collect())
}

/// A cursor that is not saved only has a page sent again. So this waits for no lock and no disk.
pub(crate) async fn save(pool: &PgPool, request: &pb::SaveCopyCursorsRequest) -> sqlx::Result<()> {
    let (channels, positions): (Vec<_>, Vec<_>) = request
        .cursors
        .iter()
        .map(|cursor| (&cursor.channel[..], log::column(cursor.position())))
        .unzip();
    sqlx::query!(
        "WITH moved AS MATERIALIZED (
             SELECT copies.log, greatest(position, since - 1) AS cursor
             FROM unnest($2::bytea[], $3::bigint[]) AS wanted (name, position)
             JOIN delivery.logs ON kind = 1 AND logs.name = wanted.name AND position <= head
             JOIN delivery.copies ON copies.log = logs.id AND peer = $1
             FOR NO KEY UPDATE OF copies SKIP LOCKED
         )
         UPDATE delivery.copies SET cursor = moved.cursor FROM moved, set_config('synchronous_commit', 'off', true)
         WHERE copies.log = moved.log AND peer = $1",
        request.peer,
        &channels as &[&[u8]],
        &positions,
    )
    .execute(pool)
    .await
    .map(drop)
}
