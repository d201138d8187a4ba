//! Brings the key directory up to date with the records that auth has committed.
//!
//! The call that stores a record publishes it. A background job takes what a crash or an outage
//! left behind. Publishing is idempotent, so the two need no lock between them.

use std::{collections::BTreeSet, time::Duration};

use anyhow::anyhow;
use futures::future::join_all;
use qpc_identity::Record;
use qpc_rpc::KeyTransparencyServiceClient;
use qpc_runtime::{Context, Fault, database::PgPool, grpc::Channel};
use qpc_wire::{ErrorCode, pb};
use tonic::Status;

use crate::account::AccountId;

/// How long the background job leaves a record to whoever tried last.
pub(crate) const RETRY: Duration = Duration::from_secs(2);

/// No shorter than [`RETRY`], so that a round with nothing due means that nothing is failing.
const PERIOD: Duration = Duration::from_millis(2500);

/// Records that are offered together can share an epoch of the directory.
const RECORDS_AT_ONCE: i64 = 64;

#[derive(Clone)]
pub(crate) struct Publisher {
    pool: PgPool,
    directory: KeyTransparencyServiceClient<Channel>,
}

impl Publisher {
    pub(crate) fn start(
        context: &Context,
        pool: PgPool,
        directory: KeyTransparencyServiceClient<Channel>,
    ) -> Self {
        let publisher = Self { pool, directory };
        let background = publisher.clone();
        context.every("publish records", PERIOD, move || background.clone().catch_up());
        publisher
    }

    /// Succeeds once the directory has every record that the account had at the call.
    pub(crate) async fn publish(&self, account: AccountId) -> Result<(), Fault> {
        let waiting = sqlx::query!(
            "SELECT version, signed FROM auth.records
             WHERE account = $1 AND publish_at IS NOT NULL ORDER BY version",
            account.0,
        );
        for row in waiting.fetch_all(&self.pool).await? {
            let request = pb::PublishRequest { record: row.signed.into() };
            self.directory.clone().publish(request).await.map_err(|status| failure(&status))?;
            sqlx::query!(
                "UPDATE auth.records SET publish_at = NULL WHERE account = $1 AND version = $2",
                account.0,
                row.version,
            )
            .execute(&self.pool)
            .await?;
        }
        Ok(())
    }

    /// Succeeds if `proof` shows that the directory held `record` before its last restore.
    pub(crate) async fn check_lost(
        &self,
        record: &Record,
        proof: Option<pb::LookupResponse>,
    ) -> Result<(), Fault> {
        let request = pb::CheckLostProofRequest { record: record.as_bytes().clone(), proof };
        Ok(self.directory.clone().check_lost_proof(request).await.map(drop)?)
    }

    async fn catch_up(self) -> Result<(), Fault> {
        loop {
            // Taking a record sends it to the back, so one that is refused holds up no others.
            let due = sqlx::query_scalar!(
                "UPDATE auth.records SET publish_at = now() + make_interval(secs => $1)
                 WHERE (account, version) IN (
                     SELECT account, version FROM auth.records WHERE publish_at <= now()
                     ORDER BY publish_at LIMIT $2 FOR UPDATE SKIP LOCKED)
                 RETURNING account",
                RETRY.as_secs_f64(),
                RECORDS_AT_ONCE,
            );
            let due: BTreeSet<_> = due.fetch_all(&self.pool).await?.into_iter().collect();
            if due.is_empty() {
                return Ok(());
            }
            let outcomes = join_all(due.into_iter().map(|id| self.publish(AccountId(id)))).await;
            outcomes.into_iter().collect::<Result<(), _>>()?;
        }
    }
}

pub(crate) async fn backlog(pool: &PgPool) -> sqlx::Result<i64> {
    sqlx::query_scalar!(
        r#"SELECT count(*) AS "count!" FROM auth.records WHERE publish_at IS NOT NULL"#
    )
    .fetch_one(pool)
    .await
}

/// The record is committed by now, so the client must not hear a code that says it was refused.
fn failure(status: &Status) -> Fault {
    match qpc_rpc::from_status(status) {
        error if matches!(error.code(), ErrorCode::Unavailable | ErrorCode::RateLimited) => {
            Fault::refused(
                ErrorCode::Unavailable,
                "the change is saved, but the key directory does not show it yet; try again shortly",
            )
        }
        error => anyhow!("the directory refused a committed record: {:?}", error.code()).into(),
    }
}
