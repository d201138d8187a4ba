//! Reads the pages that a peer's copies lack.

use prost::Message;
use qpc_runtime::{Fault, database::PgPool};
use qpc_wire::{
    ChannelId,
    limits::{COPY_BYTES, ENTRIES_PER_CALL, PAGES_PER_COPY},
    pb,
};

use crate::log;

pub(crate) async fn read(
    pool: &PgPool,
    request: &pb::ReadPagesRequest,
) -> Result<pb::ReadPagesResponse, Fault> {
    let (mut response, mut size) = (pb::ReadPagesResponse::default(), 0);
    for cursor in request.cursors.iter().take(PAGES_PER_COPY) {
        if let Some(page) = read_one(pool, &request.peer, cursor).await? {
            size += page.encoded_len();
            if size > COPY_BYTES && !response.pages.is_empty() {
                break;
            }
            response.pages.push(page);
        }
        response.read += 1;
        if size >= COPY_BYTES {
            break;
        }
    }
    Ok(response)
}

/// `None` if the peer has all that it may read. An entry too large to share a page has its own, so
/// that a refusal of it holds up nothing before it.
async fn read_one(
    pool: &PgPool,
    peer: &str,
    cursor: &pb::CopyCursor,
) -> Result<Option<pb::Page>, Fault> {
    let channel = ChannelId::parse(&cursor.channel)?;
    // One statement, so that the entries and the marks of retention come from one snapshot.
    let rows = sqlx::query!(
        r#"SELECT logs.id, logs.expired_commit, copies.since, reach.head AS "head!", kept.floor AS "floor!", start.after AS "after!",
                  due_from.after AS "due_from!", leap.kept AS "kept?", leap.finish AS "finish?",
                  page.kind AS "kind?", page.body AS "body?", page.share AS "share?", page.welcome AS "welcome?"
           FROM delivery.logs
           JOIN delivery.copies ON copies.log = logs.id AND copies.peer = $2,
           LATERAL (SELECT least(logs.head, copies.until) AS head, coalesce($3, copies.cursor) AS cursor) AS reach,
           LATERAL (SELECT least(reach.head, greatest(copies.since - 1, logs.expired)) AS floor) AS kept,
           LATERAL (SELECT greatest(reach.cursor, kept.floor) AS after) AS due_from
           LEFT JOIN LATERAL (
               SELECT * FROM delivery.leaps WHERE log = logs.id AND start <= due_from.after AND due_from.after < reach.head
               AND (finish > due_from.after OR due_from.after = kept.floor) ORDER BY finish DESC LIMIT 1
           ) AS leap ON true,
           LATERAL (SELECT greatest(due_from.after, leap.finish) AS after) AS start
           LEFT JOIN LATERAL (
               SELECT *, sum(octet_length(body) + coalesce(octet_length(share), 0) + coalesce(octet_length(welcome), 0)) OVER so_far AS size,
                      count(*) FILTER (WHERE kind = 2) OVER so_far - (kind = 2)::integer AS commits_before
               FROM (SELECT entries.position, kind, entries.body, shares.body AS share, CASE WHEN invites THEN welcome END AS welcome
                     FROM delivery.entries
                     LEFT JOIN delivery.shares ON kind = 2 AND shares.log = entries.log AND shares.peer = $2 AND shares.position = entries.position
                     WHERE entries.log = logs.id AND entries.position > start.after
                       AND entries.position <= least(reach.head, start.after + $4)) AS due
               WINDOW so_far AS (ORDER BY position)
           ) AS page ON page.position = start.after + 1 OR (page.size <= $5 AND page.commits_before = 0)
           WHERE logs.kind = 1 AND logs.name = $1 AND reach.cursor < reach.head
           ORDER BY page.position"#,
        channel.as_slice(),
        peer,
        cursor.position.map(log::column),
        ENTRIES_PER_CALL as i64,
        // The rest is for what encoding adds.
        (COPY_BYTES - 4096) as i64,
    )
    .fetch_all(pool)
    .await?;
    let Some(first) = rows.first() else { return Ok(None) };
    let mut page = pb::Page {
        channel: channel.into(),
        after: first.after.unsigned_abs(),
        head: first.head.unsigned_abs(),
        ..Default::default()
    };
    page.leap = first.kept.zip(first.finish).map(|(kept, end)| {
        let (kept, end) = (kept.unsigned_abs(), end.unsigned_abs());
        pb::Leap { kept, start: kept, end }
    });
    if first.due_from == first.floor {
        let share = if first.floor >= first.since {
            last_share(pool, first.id, peer, first.floor).await?
        } else {
            None
        };
        let expired_commit = first.expired_commit.min(first.floor).unsigned_abs();
        page.floor = Some(pb::PageFloor { expired_commit, share });
    }
    for row in rows {
        match row.body {
            Some(body) if row.kind == Some(pb::EntryKind::Commit as i16) => {
                page.commit = body.into();
                page.share = row.share.map(decode).transpose()?;
                page.welcome = row.welcome.unwrap_or_default().into();
            }
            body => page.messages.extend(body.map(Into::into)),
        }
    }
    Ok(Some(page))
}

async fn last_share(
    pool: &PgPool,
    log: i64,
    peer: &str,
    through: i64,
) -> Result<Option<pb::Share>, Fault> {
    let body = sqlx::query_scalar!(
        "SELECT body FROM delivery.shares WHERE log = $1 AND peer = $2 AND position <= $3 ORDER BY position DESC LIMIT 1",
        log,
        peer,
        through,
    );
    body.fetch_optional(pool).await?.map(decode).transpose()
}

fn decode(share: Vec<u8>) -> Result<pb::Share, Fault> {
    Ok(pb::Share::decode(&share[..]).map_err(anyhow::Error::from)?)
}
