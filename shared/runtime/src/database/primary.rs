//! Keeps connections on the server that takes writes.
//!
//! A failover moves an address or a name, which only new connections follow. The old ones may
//! break, go silent, or go on answering from a server that falls ever further behind.

use std::{
    io,
    sync::{Mutex, MutexGuard},
    time::{Duration, Instant},
};

use sqlx::{PgConnection, Row};
use tokio::sync::Notify;

use crate::lock;

/// What the connections of one service have found out.
#[derive(Default)]
pub(super) struct Primary {
    known: Mutex<Known>,
    replaced: Notify,
}

#[derive(Default)]
struct Known {
    /// When the server started, which tells it from every other.
    server: Option<String>,
    retired_at: Option<Instant>,
}

impl Primary {
    /// Fails unless `connection` leads to a server that takes writes. If that is not the server
    /// that the others found, they are retired.
    pub(super) async fn check(&self, connection: &mut PgConnection) -> sqlx::Result<()> {
        let query = "SELECT current_setting('transaction_read_only')::bool,
                            extract(epoch FROM pg_postmaster_start_time())::text";
        let row = sqlx::raw_sql(query).fetch_one(connection).await?;
        let (is_read_only, server): (bool, String) = (row.try_get(0)?, row.try_get(1)?);
        if is_read_only {
            self.retire_connections();
            return Err(io::Error::other("the server is read-only").into());
        }
        let previous = self.known().server.replace(server.clone());
        if previous.is_some_and(|previous| previous != server) {
            tracing::info!("the database has restarted or failed over");
            self.retire_connections();
            self.replaced.notify_waiters();
        }
        Ok(())
    }

    /// No connection that is open now is used again.
    pub(super) fn retire_connections(&self) {
        self.known().retired_at = Some(Instant::now());
    }

    pub(super) fn has_retired(&self, age: Duration) -> bool {
        self.known().retired_at.is_some_and(|moment| age > moment.elapsed())
    }

    /// Gives `work` up once another server has taken over, since its own may never answer.
    pub(super) async fn unless_replaced<T>(
        &self,
        work: impl Future<Output = sqlx::Result<T>>,
    ) -> sqlx::Result<T> {
        tokio::select! {
            biased;
            outcome = work => outcome,
            () = self.replaced.notified() => {
                Err(io::Error::other("another server has taken over").into())
            }
        }
    }

    fn known(&self) -> MutexGuard<'_, Known> {
        lock(&self.known)
    }
}
