//! Reads logs, Welcomes and groups' public state, for those whom the roster admits.

use qpc_rpc::CallerDevice;
use qpc_runtime::{Fault, database::PgPool};
use qpc_wire::{ChannelId, ErrorCode, Log, limits::ENTRIES_PER_CALL, pb};

use crate::{generation, log};

/// A fetch stops at the entry that passes this size.
const FETCH_BYTES: i64 = 1 << 20;

pub(crate) async fn fetch(
    pool: &PgPool,
    caller: &CallerDevice,
    log: Log,
    after: u64,
) -> Result<pb::FetchResponse, Fault> {
    if matches!(log, Log::Inbox(owner) if owner != caller.id) {
        return Err(log::denied("this is another device's inbox").into());
    }
    let (kind, name) = log::key(&log);
    // One statement, so that the entries and the marks of retention come from one snapshot.
    let rows = sqlx::query!(
        r#"SELECT least(logs.head, readers.until) AS "head!", logs.expired, logs.expired_commit,
                  coalesce(readers.since <= $4, false) AS "admitted!",
                  page.position AS "position?", page.kind AS "kind?", page.body AS "body?"
           FROM delivery.logs
           LEFT JOIN delivery.readers ON readers.log = logs.id AND readers.device = $3
           LEFT JOIN LATERAL (
               SELECT position, kind, body, sum(octet_length(body)) OVER (ORDER BY position) - octet_length(body) AS before
               FROM delivery.entries
               WHERE log = logs.id AND position > $4 AND readers.since <= $4
                 AND position <= least(logs.head, readers.until, greatest(least($4, logs.head), logs.expired) + $5)
           ) AS page ON page.before < $6
           WHERE logs.kind = $1 AND logs.name = $2
           ORDER BY page.position"#,
        kind,
        name,
        caller.id.as_slice(),
        log::column(after),
        ENTRIES_PER_CALL as i64,
        FETCH_BYTES,
    )
    .fetch_all(pool)
    .await?;
    let mut response = match (rows.first(), log) {
        (None, Log::Inbox(_)) => return Ok(pb::FetchResponse::default()),
        (None, Log::Channel(_)) => return Err(log::no_such_channel().into()),
        (Some(row), _) if !row.admitted => {
            return Err(log::denied("this device is not a reader at that position").into());
        }
        (Some(row), _) => pb::FetchResponse {
            entries: Vec::with_capacity(rows.len()),
            head: row.head.unsigned_abs(),
            expired: row.expired.min(row.head).unsigned_abs(),
            expired_commit: row.expired_commit.unsigned_abs(),
            leaps: Vec::new(),
        },
    };
    response.entries.extend(rows.into_iter().filter_map(|row| {
        Some(pb::Entry {
            position: row.position?.unsigned_abs(),
            kind: row.kind?.into(),
            body: row.body?.into(),
        })
    }));
    if response.entries.is_empty() && after < response.head {
        response.leaps = generation::leaps(pool, &[name]).await?.remove(name).unwrap_or_default();
    }
    Ok(response)
}

pub(crate) async fn welcome(
    pool: &PgPool,
    caller: &CallerDevice,
    invitation: &pb::Invitation,
) -> Result<pb::GetWelcomeResponse, Fault> {
    let channel = ChannelId::parse(&invitation.channel)?;
    let row = sqlx::query!(
        r#"SELECT coalesce($3 BETWEEN readers.since AND least(logs.head, readers.until), false) AS "admitted!", entries.welcome AS "welcome?"
           FROM delivery.logs
           LEFT JOIN delivery.readers ON readers.log = logs.id AND readers.device = $2
           LEFT JOIN delivery.entries ON entries.log = readers.log AND entries.position = $3
           WHERE logs.kind = 1 AND logs.name = $1"#,
        channel.as_slice(),
        caller.id.as_slice(),
        log::column(invitation.position),
    )
    .fetch_optional(pool)
    .await?
    .ok_or_else(log::no_such_channel)?;
    match row.welcome {
        _ if !row.admitted => {
            Err(log::denied("this device is not a reader at that position").into())
        }
        Some(welcome) => Ok(pb::GetWelcomeResponse { welcome: welcome.into() }),
        None => {
            Err(Fault::refused(ErrorCode::Expired, "the log holds no Welcome at that position"))
        }
    }
}

pub(crate) async fn group_info(
    pool: &PgPool,
    caller: &CallerDevice,
    channel: ChannelId,
) -> Result<pb::GetGroupInfoResponse, Fault> {
    let row = sqlx::query!(
        r#"SELECT logs.last_commit, channels.group_info AS "group_info?",
                  (SELECT body FROM delivery.deposits WHERE log = members.log AND address = '') AS state,
                  ARRAY(SELECT body FROM delivery.deposits WHERE log = members.log AND address <> '') AS "farewells!"
           FROM delivery.logs
           LEFT JOIN delivery.members ON members.log = logs.id AND members.address = $2
           LEFT JOIN delivery.channels ON channels.log = members.log
           WHERE logs.kind = 1 AND logs.name = $1"#,
        channel.as_slice(),
        caller.address,
    )
    .fetch_optional(pool)
    .await?
    .ok_or_else(log::no_such_channel)?;
    let group_info = row.group_info.ok_or_else(|| log::denied("this account is not a member"))?;
    Ok(pb::GetGroupInfoResponse {
        group_info: group_info.into(),
        last_commit: row.last_commit.unsigned_abs(),
        deposited_state: row.state.unwrap_or_default().into(),
        farewells: row.farewells.into_iter().map(Into::into).collect(),
    })
}
