//! Removes copies that have no member and no entry left. A hub that adds someone again starts a new one.

use std::time::Duration;

use qpc_runtime::{Context, database::PgPool};

const PERIOD: Duration = Duration::from_secs(3600);
const AT_ONCE: i64 = 1000;

pub(crate) fn start_sweeping(context: &Context, pool: PgPool) {
    context.every("empty copies", PERIOD, move || {
        let pool = pool.clone();
        async move {
            while sweep(&pool).await? > 0 {}
            Ok(())
        }
    });
}

async fn sweep(pool: &PgPool) -> sqlx::Result<u64> {
    let removed = sqlx::query!(
        "WITH empty AS MATERIALIZED (
             SELECT id FROM delivery.logs
             WHERE hub IS NOT NULL AND oldest_at IS NULL AND NOT EXISTS (SELECT FROM delivery.members WHERE log = id)
             LIMIT $1 FOR UPDATE SKIP LOCKED
         ), readers AS (
             DELETE FROM delivery.readers WHERE log IN (TABLE empty)
         ), channels AS (
             DELETE FROM delivery.channels WHERE log IN (TABLE empty)
         )
         DELETE FROM delivery.logs WHERE id IN (TABLE empty)",
        AT_ONCE,
    );
    Ok(removed.execute(pool).await?.rows_affected())
}
