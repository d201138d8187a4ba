//! The audit log of what operators did.

use sqlx::{Connection, PgConnection};

/// Past this many entries the oldest go.
const KEPT: i64 = 1_000_000;

pub struct Entry {
    /// In seconds since 1970.
    pub at: i64,
    pub operator: String,
    /// The command, such as `keys rotate`.
    pub action: String,
    pub subject: String,
}

/// Inside a transaction of the caller's, the entry stands or falls with it.
pub async fn record(
    connection: &mut PgConnection,
    operator: &str,
    action: &str,
    subject: &str,
) -> sqlx::Result<()> {
    let mut transaction = connection.begin().await?;
    sqlx::query!(
        "WITH added AS (INSERT INTO auth.operations (operator, action, subject) VALUES ($1, $2, $3) RETURNING id)
         DELETE FROM auth.operations WHERE id <= (SELECT id FROM added) - $4",
        operator,
        action,
        subject,
        KEPT,
    )
    .execute(&mut *transaction)
    .await?;
    transaction.commit().await
}

/// Oldest first.
pub async fn latest(connection: &mut PgConnection, count: u32) -> sqlx::Result<Vec<Entry>> {
    let mut transaction = connection.begin().await?;
    let mut entries = sqlx::query_as!(
        Entry,
        r#"SELECT extract(epoch FROM at)::bigint AS "at!", operator, action, subject
           FROM auth.operations ORDER BY id DESC LIMIT $1"#,
        i64::from(count),
    )
    .fetch_all(&mut *transaction)
    .await?;
    entries.reverse();
    transaction.commit().await.map(|()| entries)
}
