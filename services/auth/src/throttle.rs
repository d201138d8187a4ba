//! Limits password guessing. It never looks at accounts, so an unknown name fares as any other.
//!
//! A login counts from its start until it succeeds or leaves the window.

use std::time::Duration;

use qpc_identity::Address;
use qpc_runtime::{Fault, database::PgPool};
use qpc_wire::WireError;
use sqlx::PgConnection;

use crate::{Auth, SWEEP_ROWS};

const WINDOW: Duration = Duration::from_secs(600);

/// A name takes this many sources' worth of attempts, so one source cannot lock its owner out.
const SOURCES_PER_NAME: i64 = 10;

pub(crate) struct Attempt {
    name_tag: [u8; 32],
    name_source_tag: [u8; 32],
    what: &'static str,
}

impl Attempt {
    pub(crate) fn new(auth: &Auth, address: &Address, source: &str) -> Self {
        let name = address.as_str().as_bytes();
        Self {
            name_tag: auth.session.tag(&[name]),
            name_source_tag: auth.session.tag(&[name, source.as_bytes()]),
            what: "failed logins for this name",
        }
    }

    /// The first answer of a sign-up lets its reader test one password against whoever takes the
    /// name later. These count apart from logins.
    pub(crate) fn to_sign_up(auth: &Auth, address: &Address, source: &str) -> Self {
        let name = address.as_str().as_bytes();
        Self {
            name_tag: auth.session.tag(&[b"sign-up", name]),
            name_source_tag: auth.session.tag(&[b"sign-up", name, source.as_bytes()]),
            what: "unfinished sign-ups for this name",
        }
    }

    /// Stores the login `id` with its sealed `state`, unless that would pass a limit.
    pub(crate) async fn admit(
        &self,
        auth: &Auth,
        id: &[u8],
        state: Option<&[u8]>,
    ) -> Result<(), Fault> {
        let mut transaction = auth.pool.begin().await?;
        // An unknown name has no row to lock. This lock ends with the transaction.
        let lock = i64::from_be_bytes(std::array::from_fn(|index| self.name_tag[index]));
        sqlx::query!("SELECT FROM pg_advisory_xact_lock($1)", lock)
            .execute(&mut *transaction)
            .await?;
        if let Some(wait) = self.wait(&mut transaction, auth.config.auth.login_attempts).await? {
            transaction.rollback().await?;
            auth.metrics.logins_throttled.inc();
            return Err(WireError::rate_limited(self.what, wait).into());
        }
        sqlx::query!(
            "INSERT INTO auth.logins (id, name_tag, name_source_tag, state) VALUES ($1, $2, $3, $4)",
            id,
            &self.name_tag[..],
            &self.name_source_tag[..],
            state,
        )
        .execute(&mut *transaction)
        .await?;
        Ok(transaction.commit().await?)
    }

    /// With a limit of n, there is room again when the n-th newest attempt leaves the window.
    async fn wait(
        &self,
        transaction: &mut PgConnection,
        limit: u32,
    ) -> sqlx::Result<Option<Duration>> {
        let seconds = sqlx::query_scalar!(
            "WITH recent AS (
                 SELECT name_source_tag, started_at + make_interval(secs => $3) AS until
                 FROM auth.logins WHERE name_tag = $1 AND started_at > now() - make_interval(secs => $3)
             )
             SELECT extract(epoch FROM greatest(
                 (SELECT until FROM recent WHERE name_source_tag = $2 ORDER BY until DESC OFFSET $4 LIMIT 1),
                 (SELECT until FROM recent ORDER BY until DESC OFFSET $5 LIMIT 1)
             ) - clock_timestamp())::float8",
            &self.name_tag[..],
            &self.name_source_tag[..],
            WINDOW.as_secs_f64(),
            i64::from(limit) - 1,
            i64::from(limit) * SOURCES_PER_NAME - 1,
        );
        let seconds = seconds.fetch_one(transaction).await?;
        Ok(seconds.map(|seconds| Duration::try_from_secs_f64(seconds).unwrap_or_default()))
    }
}

/// Forgets the failures that have left the window.
pub(crate) async fn sweep(pool: &PgPool) -> sqlx::Result<()> {
    loop {
        let forgotten = sqlx::query!(
            "DELETE FROM auth.logins WHERE id IN (
                 SELECT id FROM auth.logins
                 WHERE state IS NULL AND started_at <= now() - make_interval(secs => $1)
                 LIMIT $2 FOR UPDATE SKIP LOCKED)",
            WINDOW.as_secs_f64(),
            SWEEP_ROWS,
        );
        if forgotten.execute(pool).await?.rows_affected() == 0 {
            return Ok(());
        }
    }
}
