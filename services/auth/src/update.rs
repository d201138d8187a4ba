//! Changes an account's keys, or burns it. It takes both a grant and the account key's signature.

use qpc_identity::Record;
use qpc_runtime::Fault;
use qpc_wire::{WireError, pb};
use sqlx::PgConnection;

use crate::{
    Auth,
    account::{self, Account},
    burn, device, list,
    login::Grant,
    record,
};

pub(crate) async fn update(auth: &Auth, request: &pb::UpdateAccountRequest) -> Result<(), Fault> {
    let next = Record::parse(&request.record).map_err(WireError::from)?;
    let mut transaction = auth.pool.begin().await?;
    let redeemed = Grant::redeem(auth, &mut transaction, &request.grant, next.address()).await;
    // The change voids its own grant. Records are public, and a repeat changes nothing.
    let account = match record::holder(&mut *transaction, &next).await? {
        Some(account) => account,
        None => {
            let account = redeemed?;
            let id = account.id;
            apply(auth, &mut transaction, account, &next, request).await?;
            id
        }
    };
    transaction.commit().await?;
    auth.publisher.publish(account).await?;
    if next.is_burned() { auth.burner.finish(account).await } else { Ok(()) }
}

async fn apply(
    auth: &Auth,
    transaction: &mut PgConnection,
    mut account: Account,
    next: &Record,
    request: &pb::UpdateAccountRequest,
) -> Result<(), Fault> {
    let current = record::current(&mut *transaction, account.id).await?;
    if !next.follows(&current) {
        return Err(device::stale().into());
    }
    let limit = current.devices().len().max(auth.config.limits.account_devices as usize);
    if !next.is_burned() && !(1..=limit).contains(&next.devices().len()) {
        return Err(
            WireError::bad_request(format!("the record must list 1 to {limit} devices")).into()
        );
    }
    record::append(transaction, account.id, next).await?;
    if next.is_burned() {
        return Ok(burn::erase(transaction, account.id, &current).await?);
    }
    let is_rotation = next.account_key() != current.account_key();
    if is_rotation {
        account::check_wrapped_key(&request.wrapped_account_key)?;
        account.wrapped_account_key = request.wrapped_account_key.to_vec();
        list::hand_over(transaction, account.id, next, &request.handovers).await?;
    }
    if next.recovery_key().is_none() {
        account.sealed_account_key = None;
    } else if !next.has_keys_of(&current) {
        account::check_key("the sealed account key", &request.sealed_account_key)?;
        account.sealed_account_key = Some(request.sealed_account_key.to_vec());
    }
    Ok(account.save_keys(transaction).await?)
}
