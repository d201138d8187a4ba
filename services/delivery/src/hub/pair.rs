//! Which of two domains is the hub of a direct chat. The one that sorts first decides, and it names
//! whichever asked first.

use std::time::Duration;

use qpc_identity::Domain;
use qpc_runtime::{Context, database::PgPool};

/// By then the chat's log is here, or was never made.
const LIFETIME: Duration = Duration::from_secs(30 * 86_400);
const SWEEP_PERIOD: Duration = Duration::from_secs(3600);

/// A peer can make accounts up. Its oldest choices give way, which matter the least.
const CHOICES_PER_PEER: i64 = 10_000;

pub(crate) async fn choose_hub(
    pool: &PgPool,
    direct_key: &[u8],
    asker: &Domain,
    own: &Domain,
) -> sqlx::Result<String> {
    sqlx::query_scalar!(
        "WITH oldest AS (
             DELETE FROM delivery.pairs WHERE direct_key IN (
                 SELECT direct_key FROM delivery.pairs WHERE direct_key <> $1 AND direct_key IN (
                     SELECT direct_key FROM delivery.pairs WHERE hub = $2 AND $2 <> $3 ORDER BY chosen_at DESC OFFSET $4)
                 FOR UPDATE SKIP LOCKED)
         )
         INSERT INTO delivery.pairs (direct_key, hub)
         SELECT $1, coalesce((SELECT coalesce(hub, $3) FROM delivery.channels JOIN delivery.logs ON id = log WHERE direct_key = $1), $2)
         ON CONFLICT (direct_key) DO UPDATE SET chosen_at = now() RETURNING hub",
        direct_key,
        asker.as_str(),
        own.as_str(),
        CHOICES_PER_PEER - 1,
    )
    .fetch_one(pool)
    .await
}

pub(crate) fn start_sweeping(context: &Context, pool: PgPool) {
    context.every("choices of hubs", SWEEP_PERIOD, move || {
        let pool = pool.clone();
        async move {
            let old = sqlx::query!(
                "DELETE FROM delivery.pairs WHERE chosen_at < now() - make_interval(secs => $1)",
                LIFETIME.as_secs_f64(),
            );
            Ok(old.execute(&pool).await.map(drop)?)
        }
    });
}
