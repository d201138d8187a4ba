//! The table `key_holders` of every schema: the replicas that run, and the keys that each holds.

use std::time::Duration;

use qpc_rpc::Service;
use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tokio::time::timeout;

use super::{PgPool, in_time, migrate::schema_name};
use crate::{Context, Fault, keys::Held};

/// How often a replica says again what has not changed.
pub const HOLDER_PERIOD: Duration = Duration::from_secs(5);

/// A replica that has been silent for this long is taken for gone.
pub const HOLDER_LIFETIME: Duration = Duration::from_secs(12);

/// The same for every service, so the runtime makes it, as it does the table of migrations.
pub(super) const CREATE: &str = "CREATE TABLE IF NOT EXISTS %I.key_holders (
    service text, replica text, held text[] NOT NULL, seen_at timestamptz NOT NULL,
    PRIMARY KEY (service, replica))";

pub struct Holder {
    pub service: String,
    pub replica: String,
    /// The text of each [`Held`].
    pub held: Vec<String>,
}

impl Holder {
    pub fn holds(&self, held: &Held) -> bool {
        self.held.contains(&held.0)
    }

    /// Those in the schema of `service`. Just after PostgreSQL has started, none could have spoken yet.
    pub async fn list(connection: &mut PgConnection, service: Service) -> sqlx::Result<Vec<Self>> {
        let select = format!(
            "SELECT service, replica, held FROM {}.key_holders
             WHERE greatest(seen_at, pg_postmaster_start_time()) > now() - make_interval(secs => $1)",
            schema_name(service)
        );
        let mut transaction = connection.begin().await?;
        let rows = sqlx::query_as(AssertSqlSafe(select)).bind(HOLDER_LIFETIME.as_secs_f64());
        let rows = rows.fetch_all(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(rows
            .into_iter()
            .map(|(service, replica, held)| Self { service, replica, held })
            .collect())
    }

    /// Into the schema of `service`. The next report says it all again, so this waits for no disk.
    pub async fn report(&self, pool: &PgPool, service: Service) -> sqlx::Result<()> {
        let upsert = format!(
            "WITH buried AS (
                 DELETE FROM {0}.key_holders WHERE (service, replica) IN (
                     SELECT service, replica FROM {0}.key_holders
                     WHERE seen_at < now() - interval '1 minute' AND (service, replica) <> ($1, $2)
                     FOR UPDATE SKIP LOCKED))
             INSERT INTO {0}.key_holders SELECT $1, $2, $3, now()
             FROM set_config('synchronous_commit', 'off', true)
             ON CONFLICT (service, replica) DO UPDATE SET held = $3, seen_at = now()",
            schema_name(service)
        );
        let upsert = sqlx::query(AssertSqlSafe(upsert)).bind(&self.service).bind(&self.replica);
        in_time(HOLDER_PERIOD, upsert.bind(&self.held).execute(pool)).await.map(drop)
    }
}

/// The first report comes before the service loads a key, so that a rotation waits for it.
pub(super) async fn keep_reporting(context: &Context, pool: &PgPool) {
    let (service, replica, pool) = (context.service, context.replica().to_owned(), pool.clone());
    let holder =
        move |held| Holder { service: service.to_string(), replica: replica.clone(), held };
    let mut held = context.held();
    let first = holder(held.borrow_and_update().clone());
    let mut outcome = first.report(&pool, service).await;
    context.spawn(async move {
        loop {
            if let Err(error) = outcome {
                // The probe tells of an outage.
                tracing::debug!(error = %Fault::from(error), "cannot report the keys in use");
                tokio::time::sleep(HOLDER_PERIOD / 5).await;
            } else if let Ok(Err(_)) = timeout(HOLDER_PERIOD, held.changed()).await {
                return;
            }
            let next = holder(held.borrow_and_update().clone());
            outcome = next.report(&pool, service).await;
        }
    });
}
