//! The audit log of the HTTP API and its keys. It holds nothing about attachments.
//!
//! A change is entered in the transaction that makes it. Reads and refusals are gathered in memory
//! and saved a moment later.

use std::{collections::HashMap, net::IpAddr, sync::Mutex, time::Duration};

use qpc_runtime::database::PgPool;
use sqlx::{Connection, PgConnection, PgExecutor};

use crate::{collect::BATCH, keys::Label, lock};

pub(crate) const TRIM_PERIOD: Duration = Duration::from_secs(10);

const MAX_ENTRIES: i64 = 10_000_000;
const MAX_UNSAVED: usize = 50_000;

/// An entry as an operator sees it.
pub struct Listed {
    /// Seconds since 1970.
    pub at: i64,
    pub action: String,
    pub key: Option<String>,
    pub project: Option<String>,
    pub artifact: Option<String>,
    pub source: Option<String>,
    pub status: Option<i16>,
    pub times: i32,
}

/// One answered request.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Entry {
    pub(crate) action: &'static str,
    pub(crate) key: Option<i64>,
    pub(crate) artifact: Option<String>,
    pub(crate) source: IpAddr,
    pub(crate) status: u16,
}

#[derive(Default)]
pub(crate) struct Recorder {
    unsaved: Mutex<HashMap<Entry, i32>>,
    saving: tokio::sync::Mutex<()>,
}

/// The latest `count` entries, of all keys or those of one name, oldest first.
pub async fn latest(
    connection: &mut PgConnection,
    key: Option<&Label>,
    count: u32,
) -> sqlx::Result<Vec<Listed>> {
    let mut transaction = connection.begin().await?;
    let mut entries = sqlx::query_as!(
        Listed,
        r#"SELECT extract(epoch FROM at)::bigint AS "at!", action, keys.name AS "key?",
                  project AS "project?", artifact, source, status, times
           FROM cache.audit LEFT JOIN cache.keys ON keys.id = key
           WHERE $1::text IS NULL OR keys.name = $1 ORDER BY audit.id DESC LIMIT $2"#,
        key.map(Label::to_string),
        i64::from(count),
    )
    .fetch_all(&mut *transaction)
    .await?;
    entries.reverse();
    transaction.commit().await.map(|()| entries)
}

impl Entry {
    pub(crate) async fn save(&self, transaction: &mut PgConnection) -> sqlx::Result<()> {
        insert(transaction, &HashMap::from([(self.clone(), 1)])).await
    }
}

impl Recorder {
    /// Says whether there was room. Requests with no key get a tenth, so they cannot hide others.
    pub(crate) fn note(&self, entry: Entry) -> bool {
        let room = if entry.key.is_some() { MAX_UNSAVED } else { MAX_UNSAVED / 10 };
        let mut unsaved = lock(&self.unsaved);
        let fits = unsaved.len() < room || unsaved.contains_key(&entry);
        if fits {
            let times = unsaved.entry(entry).or_default();
            *times = times.saturating_add(1);
        }
        fits
    }

    /// What it fails to save stays for the next time.
    pub(crate) async fn save(&self, pool: &PgPool) -> sqlx::Result<()> {
        let _turn = self.saving.lock().await;
        let entries = lock(&self.unsaved).clone();
        if !entries.is_empty() {
            insert(pool, &entries).await?;
            lock(&self.unsaved).retain(|entry, times| {
                *times -= entries.get(entry).unwrap_or(&0);
                *times > 0
            });
        }
        Ok(())
    }
}

async fn insert(executor: impl PgExecutor<'_>, entries: &HashMap<Entry, i32>) -> sqlx::Result<()> {
    fn column<T>(entries: &HashMap<Entry, i32>, field: fn(&Entry) -> T) -> Vec<T> {
        entries.keys().map(field).collect()
    }
    sqlx::query!(
        "INSERT INTO cache.audit (action, key, artifact, source, status, times)
         SELECT * FROM unnest($1::text[], $2::bigint[], $3::text[], $4::text[], $5::smallint[], $6::integer[])",
        &column(entries, |entry| entry.action) as &[&str],
        &column(entries, |entry| entry.key) as &[Option<i64>],
        &column(entries, |entry| entry.artifact.clone()) as &[Option<String>],
        &column(entries, |entry| entry.source.to_string()),
        &column(entries, |entry| entry.status.cast_signed()),
        &Vec::from_iter(entries.values().copied()),
    )
    .execute(executor)
    .await
    .map(drop)
}

/// Removes entries that are too old. Past the limit on their number, reads and refusals go early;
/// changes never do, so no flood can wash one out.
pub(crate) async fn trim(pool: &PgPool, retention: Duration) -> sqlx::Result<()> {
    loop {
        let trimmed = sqlx::query!(
            "WITH old AS (
                 SELECT id FROM (SELECT id, at FROM cache.audit ORDER BY id LIMIT $3) AS oldest
                 WHERE at < now() - make_interval(secs => $1)
             ), surplus AS (
                 SELECT id FROM cache.audit
                 WHERE id <= (SELECT max(id) - $2 FROM cache.audit) AND status NOT IN (201, 204)
                 ORDER BY id LIMIT $3
             )
             DELETE FROM cache.audit WHERE id IN (
                 SELECT id FROM cache.audit WHERE id = ANY(ARRAY(TABLE old UNION TABLE surplus))
                 FOR UPDATE SKIP LOCKED)",
            retention.as_secs_f64(),
            MAX_ENTRIES,
            BATCH,
        );
        if trimmed.execute(pool).await?.rows_affected() == 0 {
            return Ok(());
        }
    }
}
