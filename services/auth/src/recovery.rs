//! The recovery key's way in. It has 160 random bits, so there is no guessing to limit.
//!
//! The account key has the same way in while a restore has lost the password.

use qpc_identity::{Address, Record};
use qpc_runtime::Fault;
use qpc_wire::{ErrorCode, WireError, pb};

use crate::{Auth, account::Account, login::Grant, record, token};

pub(crate) async fn recover(
    auth: &Auth,
    nonce: &[u8],
    request: &pb::RecoverRequest,
) -> Result<pb::RecoverResponse, Fault> {
    token::check_nonce(nonce)?;
    let address = Address::from_canonical(&request.address).map_err(WireError::from)?;
    // Up to the signature, an unknown name takes about the same work as any other.
    let key_of = |record: &Record| {
        if request.by_account_key { Some(record.account_key()) } else { record.recovery_key() }
    };
    let key = record::latest(&auth.pool, address.as_str()).await?.as_ref().and_then(key_of);
    let is_signed =
        key.unwrap_or(*token::DECOY).signed_recovery(&address, nonce, &request.signature);
    let found = if is_signed && key.is_some() {
        record::with_account(&auth.pool, address.as_str()).await?
    } else {
        None
    };
    let is_open = |(account, record): &(Account, Record)| {
        let is_usable = if request.by_account_key {
            account.is_password_lost
        } else {
            account.sealed_account_key.is_some()
        };
        is_usable && key_of(record) == key
    };
    let Some((account, record)) = found.filter(is_open) else {
        auth.metrics.login_failures.inc();
        let text = "the name or the recovery key is wrong, or that key has been replaced";
        return Err(Fault::refused(ErrorCode::BadCredentials, text));
    };
    auth.metrics.recoveries.inc();
    Ok(pb::RecoverResponse {
        grant: Grant::issue(auth, &account, &address),
        sealed_account_key: account.sealed_account_key.unwrap_or_default().into(),
        record: record.as_bytes().clone(),
    })
}
