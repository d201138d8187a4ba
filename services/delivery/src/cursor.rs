//! Cursors: how far each device has read each of its logs.

use qpc_rpc::CallerDevice;
use qpc_runtime::{Config, Fault, database::PgPool};
use qpc_wire::{Log, pb};

use crate::{
    generation::{self, Generation},
    log,
};

/// A log that the device does not read is passed over, since it may have been removed meanwhile.
pub(crate) async fn save(
    pool: &PgPool,
    caller: &CallerDevice,
    cursors: &[pb::Cursor],
) -> Result<(), Fault> {
    let logs = cursors
        .iter()
        .map(|cursor| Log::parse(cursor.log.as_ref()))
        .collect::<Result<Vec<_>, _>>()?;
    let (kinds, names): (Vec<_>, Vec<_>) = logs.iter().map(log::key).unzip();
    let positions: Vec<_> = cursors.iter().map(|cursor| log::column(cursor.position)).collect();
    // Rows are locked in the order of their logs, so that two such statements cannot deadlock.
    sqlx::query!(
        "WITH moved AS MATERIALIZED (
             SELECT readers.log, least(wanted.position, logs.head, readers.until) AS cursor
             FROM unnest($2::smallint[], $3::bytea[], $4::bigint[]) AS wanted (kind, name, position)
             JOIN delivery.logs USING (kind, name)
             JOIN delivery.readers ON readers.log = logs.id AND readers.device = $1
             ORDER BY readers.log FOR NO KEY UPDATE OF readers
         )
         UPDATE delivery.readers SET cursor = moved.cursor FROM moved
         WHERE readers.log = moved.log AND readers.device = $1 AND readers.cursor < moved.cursor",
        caller.id.as_slice(),
        &kinds,
        &names as &[&[u8]],
        &positions,
    )
    .execute(pool)
    .await?;
    Ok(())
}

pub(crate) async fn list_logs(
    pool: &PgPool,
    config: &Config,
    caller: &CallerDevice,
) -> sqlx::Result<pb::ListLogsResponse> {
    let rows = sqlx::query!(
        r#"SELECT logs.kind, logs.name, least(logs.head, readers.until) AS "head!", readers.cursor AS "cursor?",
                  readers.log IS NOT NULL AND readers.until IS NULL AS "reader!",
                  EXISTS (SELECT FROM delivery.members WHERE log = logs.id AND address = $2) AS "member!",
                  CASE WHEN channels.direct_key IS NOT NULL THEN
                      coalesce((SELECT min(address) FROM delivery.members WHERE log = logs.id AND address <> $2), $2)
                  END AS direct_peer,
                  logs.hub IS NOT NULL AS "is_copy!", CASE WHEN logs.head < delivery.floor_of(doubt) THEN doubt END AS doubt,
                  EXISTS (SELECT FROM delivery.leaps WHERE log = logs.id) AS "has_leapt!"
           FROM (SELECT log FROM delivery.readers WHERE device = $1 UNION SELECT log FROM delivery.members WHERE address = $2 AND NOT former) AS mine
           JOIN delivery.logs ON logs.id = mine.log
           LEFT JOIN delivery.readers ON readers.log = logs.id AND readers.device = $1
           LEFT JOIN delivery.channels ON channels.log = logs.id
           ORDER BY logs.id"#,
        caller.id.as_slice(),
        caller.address,
    )
    .fetch_all(pool)
    .await?;
    let leapt: Vec<_> = rows.iter().filter(|row| row.has_leapt).map(|row| &row.name[..]).collect();
    let mut leaps =
        if leapt.is_empty() { Default::default() } else { generation::leaps(pool, &leapt).await? };
    let statuses = rows.into_iter().map(|row| pb::LogStatus {
        leaps: leaps.remove(&row.name).unwrap_or_default(),
        is_copy: row.is_copy,
        doubt: row.doubt.unwrap_or_default().unsigned_abs(),
        log: Some(pb::LogId { kind: row.kind.into(), id: row.name.into() }),
        head: row.head.unsigned_abs(),
        reader: row.reader,
        member: row.member,
        cursor: row.cursor.unwrap_or_default().unsigned_abs(),
        direct_peer: row.direct_peer.unwrap_or_default(),
    });
    let logs = statuses.collect();
    let Generation { number, is_recovering } = Generation::own(pool, config).await?;
    Ok(pb::ListLogsResponse { logs, generation: number, is_recovering })
}

/// How many stored entries lie past the cursor of some current reader.
pub(crate) async fn unread_entries(pool: &PgPool) -> sqlx::Result<i64> {
    sqlx::query_scalar!(
        r#"SELECT coalesce(sum(head - read - CASE WHEN head > read THEN delivery.leapt(id, read, head) ELSE 0 END), 0)::bigint AS "unread!"
           FROM (SELECT log, min(cursor) AS cursor FROM delivery.readers WHERE until IS NULL GROUP BY log) AS slowest
           JOIN delivery.logs ON logs.id = slowest.log, greatest(expired, cursor) AS read"#
    )
    .fetch_one(pool)
    .await
}
