//! Burned accounts: what is deleted of them here and in other services, and who may have the name next.

use std::time::Duration;

use qpc_identity::{Address, Record};
use qpc_rpc::{CacheServiceClient, DeliveryServiceClient};
use qpc_runtime::{Context, Fault, database::PgPool, grpc::Channel};
use qpc_wire::{ErrorCode, pb};
use sqlx::PgConnection;

use crate::{account::AccountId, record};

const PERIOD: Duration = Duration::from_secs(5);

/// Finishes each burning. A background job takes what a crash or an outage left behind.
#[derive(Clone)]
pub(crate) struct Burner {
    pool: PgPool,
    delivery: DeliveryServiceClient<Channel>,
    cache: CacheServiceClient<Channel>,
    /// For this long, a commit that began before the burning may yet store rows of the account. So
    /// the others are told once more after it.
    call_timeout: Duration,
}

impl Burner {
    pub(crate) fn start(
        context: &Context,
        pool: PgPool,
        delivery: DeliveryServiceClient<Channel>,
        cache: CacheServiceClient<Channel>,
    ) -> Self {
        let burner = Self { pool, delivery, cache, call_timeout: context.config.internal.timeout };
        let background = burner.clone();
        context.every("finish burnings", PERIOD, move || background.clone().catch_up());
        burner
    }

    /// Succeeds once delivery and the cache have forgotten the account. Its older records go too, as far as the
    /// directory has them.
    pub(crate) async fn finish(&self, account: AccountId) -> Result<(), Fault> {
        // The lock keeps the name from a new owner, whose channels this would delete.
        let mut transaction = self.pool.begin().await?;
        let waiting = sqlx::query!(
            "SELECT FROM auth.accounts WHERE id = $1 AND awaits_delivery FOR NO KEY UPDATE",
            account.0,
        );
        if waiting.fetch_optional(&mut *transaction).await?.is_none() {
            return Ok(());
        }
        // An operator's deletion leaves a record that still lists its devices.
        let last = record::current(&mut *transaction, account).await?;
        let (address, keys) = (last.address(), last.revoked().iter().chain(last.devices()));
        let devices = keys.map(|key| key.device_id(address).into()).collect();
        let request = pb::ForgetAccountRequest { address: address.to_string(), devices };
        let unfinished = |_| {
            let text =
                "the account is burned, but some of its data is not deleted yet; try again shortly";
            Fault::refused(ErrorCode::Unavailable, text)
        };
        self.delivery.clone().forget_account(request).await.map_err(unfinished)?;
        let request = pb::DisownAttachmentsRequest { address: address.to_string() };
        self.cache.clone().disown_attachments(request).await.map_err(unfinished)?;
        sqlx::query!(
            "WITH older AS (DELETE FROM auth.records WHERE account = $1 AND version < $2 AND publish_at IS NULL)
             UPDATE auth.accounts SET awaits_delivery = now() < burned_at + make_interval(secs => $3)
             WHERE id = $1",
            account.0,
            last.version().cast_signed(),
            self.call_timeout.as_secs_f64(),
        )
        .execute(&mut *transaction)
        .await?;
        Ok(transaction.commit().await?)
    }

    async fn catch_up(self) -> Result<(), Fault> {
        let waiting =
            sqlx::query_scalar!("SELECT id FROM auth.accounts WHERE awaits_delivery LIMIT 100");
        for account in waiting.fetch_all(&self.pool).await? {
            self.finish(AccountId(account)).await?;
        }
        Ok(())
    }
}

/// The account is locked, and the devices of its `last` record are gone, with their KeyPackages.
pub(crate) async fn erase(
    transaction: &mut PgConnection,
    account: AccountId,
    last: &Record,
) -> sqlx::Result<()> {
    sqlx::query!(
        "WITH list AS (DELETE FROM auth.lists WHERE account = $1),
              claims AS (DELETE FROM auth.claims WHERE claimer = $1 OR device = ANY($2))
         UPDATE auth.accounts SET password_file = '', wrapped_account_key = '', sealed_account_key = NULL,
             burned_at = now(), awaits_delivery = true, suspended_at = NULL, is_password_lost = false
         WHERE id = $1",
        account.0,
        &last.device_ids().map(|id| id.0.to_vec()).collect::<Vec<_>>(),
    )
    .execute(transaction)
    .await
    .map(drop)
}

/// The tombstone of the name's last account, if it had one and `hold` has passed since or an operator
/// has freed it. It locks that account, and fails if the name is still held. A name in use is for the caller to refuse.
pub(crate) async fn released(
    transaction: &mut PgConnection,
    address: &Address,
    hold: Option<Duration>,
) -> Result<Option<(AccountId, Record)>, Fault> {
    let burned = sqlx::query!(
        "SELECT id, NOT awaits_delivery AND (is_released OR burned_at + make_interval(secs => $2) <= now()) AS is_free
         FROM auth.accounts WHERE address = $1 AND burned_at IS NOT NULL FOR NO KEY UPDATE",
        address.as_str(),
        hold.map(|hold| hold.as_secs_f64()),
    );
    let Some(row) = burned.fetch_optional(&mut *transaction).await? else { return Ok(None) };
    let last = record::current(transaction, AccountId(row.id)).await?;
    if row.is_free == Some(true) && last.is_burned() {
        return Ok(Some((AccountId(row.id), last)));
    }
    Err(Fault::refused(
        ErrorCode::NameTaken,
        "that name belonged to an account that was burned, and is not free; choose another name",
    ))
}
