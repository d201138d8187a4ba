//! A service's connection pool, and the watch that readiness keeps on it.

use std::time::Duration;

use prometheus::IntGaugeVec;
use sqlx::{Connection, PgPool, postgres::PgPoolOptions};

use super::{Schema, connect, migrate};
use crate::{Context, Fatal, Fault, Metrics};

const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_PERIOD: Duration = Duration::from_secs(1);

/// A connection that was idle for this long is tested before use. A busy one saves the round trip.
const TRUSTED_IDLE: Duration = Duration::from_millis(250);

pub(crate) struct PoolMetrics {
    up: IntGaugeVec,
    connections: IntGaugeVec,
}

impl PoolMetrics {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        Self {
            up: metrics.gauges(
                "qpc_database_up",
                "1 while the service reaches a database that takes writes.",
                &["service"],
            ),
            connections: metrics.gauges(
                "qpc_database_connections",
                "The pool's connections: busy, idle, and its limit.",
                &["service", "state"],
            ),
        }
    }
}

impl Context {
    /// Connects as the service's own role. Given the owner's URL, it migrates first.
    pub async fn database(&self, schema: Schema) -> Result<PgPool, Fatal> {
        let options = connect::options(
            &connect::role_url(&self.config, schema.service)?,
            schema.service.name(),
        )?;
        let prepare = async {
            if self.config.database.url.is_some() {
                migrate(&self.config, schema).await?;
            }
            let mut connection = connect::connect(&self.config, &options).await?;
            migrate::check_applied(&mut connection, schema).await?;
            Ok::<_, Fatal>(connection.close().await.map_err(Fault::from)?)
        };
        self.stop
            .run_until_cancelled(prepare)
            .await
            .ok_or_else(|| anyhow::anyhow!("stopped while starting"))??;

        let pool = PgPoolOptions::new()
            .max_connections(self.config.database.pool_size)
            .acquire_timeout(ACQUIRE_TIMEOUT)
            .idle_timeout(Duration::from_secs(60))
            .test_before_acquire(false)
            .before_acquire(|connection, metadata| {
                Box::pin(async move {
                    Ok(metadata.idle_for < TRUSTED_IDLE || connection.ping().await.is_ok())
                })
            })
            .connect_lazy_with(options);
        let (context, watched) = (self.clone(), pool.clone());
        self.every("database probe", PROBE_PERIOD, move || probe(context.clone(), watched.clone()));
        Ok(pool)
    }
}

async fn probe(context: Context, pool: PgPool) -> Result<(), Fault> {
    let (metrics, service) = (&context.shared.database, context.service.name());
    let idle = i64::try_from(pool.num_idle()).unwrap_or_default();
    let limit = i64::from(context.config.database.pool_size);
    for (state, count) in
        [("busy", i64::from(pool.size()) - idle), ("idle", idle), ("limit", limit)]
    {
        metrics.connections.with_label_values(&[service, state]).set(count);
    }
    let outcome = match tokio::time::timeout(2 * ACQUIRE_TIMEOUT, check_writable(&pool)).await {
        Ok(outcome) => outcome,
        Err(_) => Err(anyhow::anyhow!("the database does not answer").into()),
    };
    metrics.up.with_label_values(&[service]).set(outcome.is_ok().into());
    context.shared.health.set_database_down(context.service, outcome.is_err());
    outcome
}

async fn check_writable(pool: &PgPool) -> Result<(), Fault> {
    let mut connection = pool.acquire().await?;
    let read_only: String =
        sqlx::query_scalar("SHOW transaction_read_only").fetch_one(&mut *connection).await?;
    if read_only == "off" {
        return Ok(());
    }
    // After a failover, old connections lead to a standby, and only new ones find the primary.
    connection.close_on_drop();
    std::iter::from_fn(|| pool.try_acquire()).for_each(|mut stale| stale.close_on_drop());
    Err(anyhow::anyhow!("the database is read-only").into())
}
