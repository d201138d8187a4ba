//! The devices of an account, as its current record lists them.

use bytes::Bytes;
use qpc_identity::{Address, PublicKey, Record};
use qpc_rpc::CallerDevice;
use qpc_runtime::{Fault, database::PgPool};
use qpc_wire::{ErrorCode, WireError, pb};

use crate::{
    Auth,
    account::{self, Account},
    login::Grant,
    record,
};

pub(crate) async fn add(auth: &Auth, request: &pb::AddDeviceRequest) -> Result<(), Fault> {
    let next = Record::parse(&request.record).map_err(WireError::from)?;
    let mut transaction = auth.pool.begin().await?;
    let account = Grant::redeem(auth, &mut transaction, &request.grant, next.address()).await?.id;
    if record::holder(&mut *transaction, &next).await?.is_none() {
        let current = record::current(&mut *transaction, account).await?;
        check_addition(&current, &next, auth.config.limits.account_devices)?;
        record::append(&mut transaction, account, &next).await?;
    }
    transaction.commit().await?;
    auth.publisher.publish(account).await
}

/// The account key's signature is the authority. The device's tokens and KeyPackages go with it.
pub(crate) async fn revoke(auth: &Auth, caller: &CallerDevice, record: &[u8]) -> Result<(), Fault> {
    let next = Record::parse(record).map_err(WireError::from)?;
    let mut transaction = auth.pool.begin().await?;
    let account = Account::lock(&mut transaction, &caller.address).await?.ok_or_else(unknown)?.id;
    // Two devices that revoke each other at once must not both succeed.
    let current = record::current(&mut *transaction, account).await?;
    if !current.device_ids().any(|id| id == caller.id) {
        return Err(unknown());
    }
    if record::holder(&mut *transaction, &next).await? != Some(account) {
        check_revocation(&current, &next, caller)?;
        record::append(&mut transaction, account, &next).await?;
    }
    transaction.commit().await?;
    auth.publisher.publish(account).await
}

pub(crate) async fn list(
    auth: &Auth,
    addresses: &[String],
) -> Result<Vec<pb::AccountDevices>, Fault> {
    check_count(auth, "accounts", addresses.len())?;
    for address in addresses {
        Address::from_canonical(address).map_err(WireError::from)?;
    }
    let rows = sqlx::query!(
        r#"SELECT address, array(SELECT id FROM auth.devices WHERE account = accounts.id ORDER BY id) AS "devices!"
           FROM auth.accounts WHERE address = ANY($1) ORDER BY address"#,
        addresses,
    );
    let accounts = rows.fetch_all(&auth.pool).await?.into_iter().map(|row| pb::AccountDevices {
        address: row.address,
        devices: row.devices.into_iter().map(Bytes::from).collect(),
    });
    Ok(accounts.collect())
}

/// The device's key, if the account lists it. It fails if the account is suspended.
pub(crate) async fn signature_key(
    pool: &PgPool,
    address: &str,
    device: &[u8],
) -> Result<Option<PublicKey>, Fault> {
    let row = sqlx::query!(
        r#"SELECT signature_key, suspended_at IS NOT NULL AS "is_suspended!"
           FROM auth.devices JOIN auth.accounts ON accounts.id = account WHERE devices.id = $1 AND address = $2"#,
        device,
        address,
    );
    match row.fetch_optional(pool).await? {
        Some(row) if row.is_suspended => Err(account::suspended()),
        row => Ok(row.and_then(|row| PublicKey::parse(&row.signature_key))),
    }
}

/// No call has a use for more accounts or devices than fit in a channel.
pub(crate) fn check_count(auth: &Auth, what: &str, count: usize) -> Result<(), WireError> {
    let limit = auth.config.limits.channel_devices;
    if count <= limit as usize {
        return Ok(());
    }
    let message = format!("the call names {count} {what}; the limit is {limit}");
    Err(WireError::new(ErrorCode::LimitReached, message))
}

pub(crate) fn unknown() -> Fault {
    Fault::refused(
        ErrorCode::UnknownDevice,
        "the server does not know this device; use `qpc login` in a new home to add one",
    )
}

fn check_addition(current: &Record, next: &Record, limit: u32) -> Result<(), WireError> {
    let (before, after) = (current.devices(), next.devices());
    if !next.follows(current) {
        Err(stale())
    } else if !next.has_keys_of(current) {
        Err(changes_keys())
    } else if after.len() != before.len() + 1 || !before.iter().all(|key| after.contains(key)) {
        Err(WireError::bad_request("the record must keep every device and add exactly one"))
    } else if after.len() > limit as usize {
        let message = format!(
            "the account is at its limit of {limit} devices; revoke one with `qpc device revoke`"
        );
        Err(WireError::new(ErrorCode::LimitReached, message))
    } else {
        Ok(())
    }
}

fn check_revocation(
    current: &Record,
    next: &Record,
    caller: &CallerDevice,
) -> Result<(), WireError> {
    let (before, after) = (current.devices(), next.devices());
    if !next.follows(current) {
        Err(stale())
    } else if !next.has_keys_of(current) {
        Err(changes_keys())
    } else if after.len() + 1 != before.len() || !after.iter().all(|key| before.contains(key)) {
        Err(WireError::bad_request("the record must revoke exactly one device and add none"))
    } else if !next.device_ids().any(|id| id == caller.id) {
        Err(WireError::bad_request("a device cannot revoke itself"))
    } else {
        Ok(())
    }
}

fn changes_keys() -> WireError {
    WireError::bad_request("the record must change nothing but the devices")
}

pub(crate) fn stale() -> WireError {
    WireError::new(
        ErrorCode::Stale,
        "the record does not follow the account's current one; try again",
    )
}
