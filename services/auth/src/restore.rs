//! What a restore does to auth, and how the account records that it has lost come back.

use std::time::Duration;

use qpc_identity::{Address, Record};
use qpc_runtime::{Config, Fault, database::PgPool};
use qpc_wire::{ErrorCode, WireError, pb};
use sqlx::{Connection, PgConnection};

use crate::{
    Auth,
    account::{self, Account, AccountId},
    burn, device,
    opaque::PasswordFile,
    record,
};

pub const SIGN_UP_PAUSE: Duration = Duration::from_secs(86_400);

/// `qpc-ops smoke` must work after a restore, and its accounts never outlast it.
const NEVER_PAUSED: &str = "smoke-";

/// Part of a restore. Any single-use KeyPackage in the backup may have been handed out since.
pub async fn begin_generation(owner: &mut PgConnection) -> sqlx::Result<()> {
    sqlx::query!(
        "WITH spent AS (UPDATE auth.single_use_packages SET body = NULL WHERE body IS NOT NULL)
         INSERT INTO auth.last_restore (at, paused_until) VALUES (now(), now() + make_interval(secs => $1))
         ON CONFLICT (only_row) DO UPDATE SET at = now(), paused_until = excluded.paused_until",
        SIGN_UP_PAUSE.as_secs_f64(),
    )
    .execute(owner)
    .await
    .map(drop)
}

/// Says whether sign-up was paused.
pub async fn resume_sign_up(connection: &mut PgConnection) -> sqlx::Result<bool> {
    let mut transaction = connection.begin().await?;
    let ended =
        sqlx::query!("UPDATE auth.last_restore SET paused_until = at WHERE paused_until > now()");
    let was_paused = ended.execute(&mut *transaction).await?.rows_affected() > 0;
    transaction.commit().await.map(|()| was_paused)
}

/// Whether a lost account may still come back.
pub(crate) async fn is_recovering(
    transaction: &mut PgConnection,
    retention: Duration,
) -> sqlx::Result<bool> {
    let recent = sqlx::query!(
        "SELECT FROM auth.last_restore WHERE at + make_interval(secs => $1) > now()",
        retention.as_secs_f64()
    );
    Ok(recent.fetch_optional(transaction).await?.is_some())
}

/// A name that the backup has in use belongs to no lost account.
pub(crate) async fn check_not_paused(pool: &PgPool, address: &Address) -> Result<(), Fault> {
    let minutes = sqlx::query_scalar!(
        r#"SELECT ceil(extract(epoch FROM paused_until - now()) / 60)::bigint AS "minutes!" FROM auth.last_restore
           WHERE paused_until > now() AND NOT EXISTS (SELECT FROM auth.accounts WHERE address = $1 AND burned_at IS NULL)"#,
        address.as_str(),
    );
    match minutes.fetch_optional(pool).await? {
        Some(minutes) if !address.as_str().starts_with(NEVER_PAUSED) => Err(Fault::refused(
            ErrorCode::Unavailable,
            format!(
                "the server was restored from a backup, and sign-up is paused for {minutes} more minutes \
                 while lost accounts take their names back; try again then, or ask its operator for an invitation to this name"
            ),
        )),
        _ => Ok(()),
    }
}

/// It asks for no password. The old proof shows that the last record passed every check once, and
/// that record names the hash of the one before.
pub(crate) async fn republish(auth: &Auth, request: pb::RepublishRequest) -> Result<(), Fault> {
    let no_run = || WireError::bad_request("the records must be versions of one account, in a row");
    let last =
        Record::parse(request.records.last().ok_or_else(no_run)?).map_err(WireError::from)?;
    account::require_local(last.address(), &auth.config.domain)?;
    if let Some(account) = record::holder(&auth.pool, &last).await? {
        return auth.publisher.publish(account).await;
    }
    auth.publisher.check_lost(&last, request.proof).await?;
    let records = request.records.iter().map(|bytes| Record::parse(bytes));
    let records = records.collect::<Result<Vec<_>, _>>().map_err(WireError::from)?;
    if !records.is_sorted_by(|earlier, later| later.follows(earlier)) {
        return Err(no_run().into());
    }

    let mut transaction = auth.pool.begin().await?;
    let account = take_back(&mut transaction, &auth.config, &records, &last).await?;
    transaction.commit().await?;
    auth.metrics.republished.inc();
    auth.publisher.publish(account).await
}

async fn take_back(
    transaction: &mut PgConnection,
    config: &Config,
    records: &[Record],
    last: &Record,
) -> Result<AccountId, Fault> {
    if is_recovering(transaction, config.delivery.retention).await? {
        recreate(transaction, config, &records[0]).await?;
    }
    let account = Account::lock_even_if_suspended(transaction, last.address().as_str()).await?;
    let account = account.ok_or_else(device::stale)?.id;
    let current = record::current(&mut *transaction, account).await?;
    let lost: Vec<_> = records.iter().filter(|it| it.version() > current.version()).collect();
    if !lost.first().map_or(current == *last, |next| next.follows(&current)) {
        return Err(device::stale().into());
    }
    for record in lost {
        record::append(transaction, account, record).await?;
    }
    if last.is_burned() {
        burn::erase(transaction, account, &current).await?;
    } else if !last.has_keys_of(&current) {
        Account::drop_stale_keys(transaction, account, last.account_key() != current.account_key())
            .await?;
    }
    Ok(account)
}

/// Does nothing unless `first` starts an account, and its name is free.
async fn recreate(
    transaction: &mut PgConnection,
    config: &Config,
    first: &Record,
) -> Result<(), Fault> {
    // No OPAQUE key has version 0, so a login meets a decoy.
    let (address, no_password) = (first.address(), PasswordFile { version: 0, sealed: Vec::new() });
    let account = match burn::released(transaction, address, config.auth.burned_name_hold).await? {
        Some((account, tombstone)) if first.restarts(&tombstone) => Some(account),
        None if first.is_first() => {
            Account::create(transaction, address, &no_password, &[]).await?
        }
        _ => None,
    };
    let Some(account) = account else { return Ok(()) };
    sqlx::query!(
        "WITH barred AS (DELETE FROM auth.suspended_names WHERE address = $2 RETURNING now() AS since)
         UPDATE auth.accounts SET opaque_version = 0, is_password_lost = true, burned_at = NULL, is_released = false,
             suspended_at = (SELECT since FROM barred)
         WHERE id = $1",
        account.0,
        address.as_str(),
    )
    .execute(&mut *transaction)
    .await?;
    Ok(record::append(transaction, account, first).await?)
}
