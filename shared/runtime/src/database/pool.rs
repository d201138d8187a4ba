//! A service's connection pool.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use sqlx::{Connection, PgConnection, PgTransaction, postgres::PgPoolOptions};

use super::{
    Schema, connect, holders,
    kept::Kept,
    migrate,
    password::{self, Passwords},
    pooler,
    primary::Primary,
    probe, service_url,
};
use crate::{Context, Fatal, Fault, error::is_wrong_password};

const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(3);

/// A connection that was idle for this long is tested before use. A busy one saves the round trip.
const TRUSTED_IDLE: Duration = Duration::from_millis(250);

/// How long a connection whose query was abandoned has to finish it.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// A pool that has missed one rotation may catch up just as the next changes the password again.
const MENDS: u8 = 3;

/// Stands in for sqlx's pool. It runs single statements and transactions, but lends no bare
/// connection, whose statements a pooler could split over several servers.
#[derive(Clone)]
pub struct PgPool {
    pub(super) connections: sqlx::PgPool,
    pub(super) primary: Arc<Primary>,
    pub(super) is_behind_pooler: bool,
    pub(super) kept: Option<Arc<Kept>>,
    passwords: Arc<Passwords>,
    is_starting: Arc<dyn Fn() -> bool + Send + Sync>,
}

impl PgPool {
    pub async fn begin(&self) -> sqlx::Result<PgTransaction<'static>> {
        self.wait_for(|| self.connections.begin()).await
    }

    pub async fn begin_with(&self, begin: &'static str) -> sqlx::Result<PgTransaction<'static>> {
        self.wait_for(|| self.connections.begin_with(begin)).await
    }

    pub fn max_connections(&self) -> u32 {
        self.connections.options().get_max_connections()
    }

    /// On a starved machine a login can outlast a caller's patience, and a start has more than that.
    /// A login that is refused is tried again if the role's password has changed.
    pub(super) async fn wait_for<T, F>(&self, connection: impl Fn() -> F) -> sqlx::Result<T>
    where
        F: Future<Output = sqlx::Result<T>>,
    {
        let mut mends = 0..MENDS;
        loop {
            let options = self.connections.connect_options();
            match connection().await {
                Err(sqlx::Error::PoolTimedOut) if (self.is_starting)() => {}
                Err(error) if is_wrong_password(&error) && mends.next().is_some() => {
                    // Boxed, so that every query does not carry the memory of a login.
                    if !Box::pin(self.passwords.mend(&self.connections, options)).await {
                        return Err(error);
                    }
                }
                outcome => return outcome,
            }
        }
    }
}

impl std::fmt::Debug for PgPool {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.connections.fmt(formatter)
    }
}

/// Connections of their own, beside `pool`, for work that must not wait behind its other users.
///
/// Reserve anew after an error. sqlx pings a connection as it comes back, with no deadline, so one
/// that goes silent just then keeps its place.
pub fn reserve(pool: &PgPool, connections: u32) -> PgPool {
    let options = pool.connections.options().clone().max_connections(connections);
    PgPool {
        connections: options.connect_lazy_with((*pool.connections.connect_options()).clone()),
        kept: None,
        ..pool.clone()
    }
}

/// [`reserve`], for one task that runs single statements in quick succession.
pub fn reserve_for_writer(pool: &PgPool) -> PgPool {
    PgPool { kept: Some(Arc::default()), ..reserve(pool, 1) }
}

/// Bounds work that no caller's deadline covers. A connection can go silent without breaking.
pub async fn in_time<T, E: From<sqlx::Error>>(
    limit: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T, E> {
    tokio::time::timeout(limit, work)
        .await
        .unwrap_or_else(|_| Err(sqlx::Error::Io(io::ErrorKind::TimedOut.into()).into()))
}

impl Context {
    /// Connects as the service's own role. Given the owner's URL, it migrates first.
    pub async fn database(&self, schema: Schema) -> Result<PgPool, Fatal> {
        let service = schema.service.name();
        let url = service_url(&self.config, schema.service)?;
        let prepare = async {
            if self.config.database.url.is_some() {
                migrate(&self.config, schema).await?;
            }
            let options = connect::accepted_options(&self.config, &url, service).await?;
            let mut connection =
                migrate::connect_when_applied(&self.config, &options, schema).await?;
            let found = pooler::is_in_between(&mut connection).await.map_err(Fault::from)?;
            connection.close().await.map_err(Fault::from)?;
            Ok::<_, Fatal>((options, found))
        };
        let (mut options, is_behind_pooler) = (self.stop.run_until_cancelled(prepare).await)
            .ok_or_else(|| anyhow::anyhow!("stopped while starting"))??;
        if is_behind_pooler {
            tracing::info!(service, "the database is behind a pooler");
            options = pooler::without_named_statements(options);
        }

        let primary = Arc::<Primary>::default();
        let connections = pool_options(&primary, is_behind_pooler)
            .max_connections(self.config.database.pool_size)
            .connect_lazy_with(options);
        let give_up = Instant::now() + self.config.database.startup_timeout;
        let (health, own) = (self.shared.health.clone(), self.service);
        let is_starting = Arc::new(move || Instant::now() < give_up && health.is_starting(own));
        let passwords = Arc::new(Passwords::new(self.config.clone(), schema.service));
        let pool =
            PgPool { connections, primary, is_behind_pooler, kept: None, passwords, is_starting };
        // The first call finds a connection waiting.
        drop(pool.wait_for(|| pool.connections.acquire()).await);
        probe::start(self, &pool);
        password::follow_files(self, &pool);
        holders::keep_reporting(self, &pool).await;
        Ok(pool)
    }
}

fn pool_options(primary: &Arc<Primary>, is_behind_pooler: bool) -> PgPoolOptions {
    let (on_connect, on_acquire, on_release) = (primary.clone(), primary.clone(), primary.clone());
    PgPoolOptions::new()
        .acquire_timeout(ACQUIRE_TIMEOUT)
        .idle_timeout(Duration::from_secs(60))
        .test_before_acquire(false)
        .after_connect(move |connection, _| {
            Box::pin(admit(connection, on_connect.clone(), is_behind_pooler))
        })
        .before_acquire(move |connection, metadata| {
            let primary = on_acquire.clone();
            Box::pin(async move {
                let is_retired = primary.has_retired(metadata.age);
                if !is_retired && metadata.idle_for > TRUSTED_IDLE {
                    in_time(ACQUIRE_TIMEOUT / 2, primary.check(connection)).await?;
                }
                Ok(!is_retired)
            })
        })
        // The pool would wait for ever on a silent connection, and lose its place for good.
        .after_release(move |connection, metadata| {
            let is_retired = on_release.has_retired(metadata.age);
            Box::pin(async move {
                if !is_retired {
                    in_time(RELEASE_TIMEOUT, connection.flush()).await?;
                }
                Ok(!is_retired)
            })
        })
}

/// After an error the pool connects again, for as long as its caller waits.
async fn admit(
    connection: &mut PgConnection,
    primary: Arc<Primary>,
    expects_pooler: bool,
) -> sqlx::Result<()> {
    if !expects_pooler && pooler::is_in_between(connection).await? {
        let cause = "the database's address now leads to a pooler; restart this service";
        return Err(io::Error::other(cause).into());
    }
    primary.check(connection).await
}

#[cfg(test)]
mod tests {
    use std::{cell::Cell, future::ready};

    use sqlx::postgres::PgConnectOptions;

    use super::*;

    #[tokio::test]
    async fn only_a_service_that_is_starting_waits_on_past_the_pools_timeout() {
        for is_starting in [true, false] {
            let pool = PgPool {
                connections: PgPoolOptions::new().connect_lazy_with(PgConnectOptions::new()),
                primary: Arc::default(),
                is_behind_pooler: false,
                kept: None,
                passwords: Arc::new(Passwords::new(Arc::default(), qpc_rpc::Service::Auth)),
                is_starting: Arc::new(move || is_starting),
            };
            let tries = Cell::new(0);
            let slow = || {
                let is_open = tries.replace(tries.get() + 1) == 2;
                ready(is_open.then_some(()).ok_or(sqlx::Error::PoolTimedOut))
            };
            assert_eq!(pool.wait_for(slow).await.is_ok(), is_starting);
        }
    }
}
