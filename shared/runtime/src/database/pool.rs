//! A service's connection pool, and the watch that readiness keeps on it.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use prometheus::IntGaugeVec;
use sqlx::{Connection, PgPool, postgres::PgPoolOptions};

use super::{Schema, connect, migrate};
use crate::{Context, Fatal, Fault, Metrics};

const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(3);
const PROBE_PERIOD: Duration = Duration::from_secs(1);

/// A connection that was idle for this long is tested before use. A busy one saves the round trip.
const TRUSTED_IDLE: Duration = Duration::from_millis(250);

/// How long a connection whose query was abandoned has to finish it.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// Connections that were opened before this lead to a server that no longer takes writes.
type StaleBefore = Arc<Mutex<Option<Instant>>>;

/// Connections of their own, beside `pool`, for work that must not wait behind its other users.
///
/// Reserve anew after an error. sqlx pings a connection as it comes back, with no deadline, so one
/// that goes silent just then keeps its place.
pub fn reserve(pool: &PgPool, connections: u32) -> PgPool {
    pool.options()
        .clone()
        .max_connections(connections)
        .connect_lazy_with((*pool.connect_options()).clone())
}

/// Bounds work that no caller's deadline covers. A connection can go silent without breaking.
pub async fn in_time<T, E: From<sqlx::Error>>(
    limit: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    tokio::time::timeout(limit, work)
        .await
        .unwrap_or_else(|_| Err(sqlx::Error::Io(std::io::ErrorKind::TimedOut.into()).into()))
}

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

        let stale_before = StaleBefore::default();
        let pool = pool_options(stale_before.clone())
            .max_connections(self.config.database.pool_size)
            .connect_lazy_with(options);
        let probe = Probe {
            context: self.clone(),
            watched: pool.clone(),
            own: Arc::new(Mutex::new(reserve(&pool, 1))),
            stale_before,
        };
        self.every("database probe", PROBE_PERIOD, move || probe.clone().run());
        Ok(pool)
    }
}

fn pool_options(stale_before: StaleBefore) -> PgPoolOptions {
    PgPoolOptions::new()
        .acquire_timeout(ACQUIRE_TIMEOUT)
        .idle_timeout(Duration::from_secs(60))
        .test_before_acquire(false)
        .before_acquire(move |connection, metadata| {
            let stale_before = *stale_before.lock().unwrap_or_else(PoisonError::into_inner);
            let stale = stale_before.is_some_and(|moment| metadata.age > moment.elapsed());
            Box::pin(async move {
                if !stale && metadata.idle_for > TRUSTED_IDLE {
                    in_time(ACQUIRE_TIMEOUT / 2, connection.ping()).await?;
                }
                Ok(!stale)
            })
        })
        // The pool would wait for ever on a silent connection, and lose its place for good.
        .after_release(|connection, _| {
            Box::pin(async { in_time(RELEASE_TIMEOUT, connection.flush()).await.map(|()| true) })
        })
}

#[derive(Clone)]
struct Probe {
    context: Context,
    watched: PgPool,
    /// A pool that is merely busy must not pass for a database that is down.
    own: Arc<Mutex<PgPool>>,
    stale_before: StaleBefore,
}

impl Probe {
    async fn run(self) -> Result<(), Fault> {
        let (context, pool) = (&self.context, &self.watched);
        let (metrics, service) = (&context.shared.database, context.service.name());
        let idle = i64::try_from(pool.num_idle()).unwrap_or_default();
        let limit = i64::from(context.config.database.pool_size);
        for (state, count) in
            [("busy", i64::from(pool.size()) - idle), ("idle", idle), ("limit", limit)]
        {
            metrics.connections.with_label_values(&[service, state]).set(count);
        }
        let own = self.own.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let outcome = in_time(2 * ACQUIRE_TIMEOUT, self.check_writable(&own)).await;
        if outcome.is_err() {
            *self.own.lock().unwrap_or_else(PoisonError::into_inner) = reserve(pool, 1);
        }
        metrics.up.with_label_values(&[service]).set(outcome.is_ok().into());
        context.shared.health.set_database_down(context.service, outcome.is_err());
        outcome
    }

    /// After a failover, old connections lead to a standby, and only new ones find the primary.
    async fn check_writable(&self, own: &PgPool) -> Result<(), Fault> {
        let read_only: String =
            sqlx::query_scalar("SHOW transaction_read_only").fetch_one(own).await?;
        if read_only == "off" {
            return Ok(());
        }
        *self.stale_before.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
        Err(anyhow::anyhow!("the database is read-only").into())
    }
}
