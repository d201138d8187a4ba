//! Creates accounts. Nothing is kept between the two steps, so any replica can take either.

use qpc_identity::{Address, Record};
use qpc_runtime::Fault;
use qpc_wire::{ErrorCode, WireError, pb};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::{
    Auth,
    account::{self, Account},
    record,
    throttle::Attempt,
};

pub(crate) async fn start(
    auth: &Auth,
    source: &str,
    request: &pb::StartRegistrationRequest,
) -> Result<pb::StartRegistrationResponse, Fault> {
    check_token(auth, &request.sign_up_token)?;
    let address = Address::from_canonical(&request.address).map_err(WireError::from)?;
    account::require_local(&address, &auth.config.domain)?;
    if Account::find(&auth.pool, address.as_str()).await?.is_some() {
        return Err(name_taken());
    }
    let response = auth.opaque.start_registration(&address, &request.opaque)?;
    Attempt::to_sign_up(auth, &address, source)
        .admit(auth, &rand::random::<[u8; 32]>(), None)
        .await?;
    Ok(response)
}

pub(crate) async fn finish(
    auth: &Auth,
    request: &pb::FinishRegistrationRequest,
) -> Result<(), Fault> {
    check_token(auth, &request.sign_up_token)?;
    let record = Record::parse(&request.record).map_err(WireError::from)?;
    let (address, wrapped_key) = (record.address(), &request.wrapped_account_key);
    account::require_local(address, &auth.config.domain)?;
    check_parts(&record, wrapped_key)?;
    let file = auth.opaque.finish_registration(address, request.opaque_version, &request.opaque)?;

    let mut transaction = auth.pool.begin().await?;
    let account = match Account::create(&mut transaction, address, &file, wrapped_key).await? {
        Some(account) => {
            record::append(&mut transaction, account, &record).await?;
            transaction.commit().await?;
            auth.metrics.sign_ups.inc();
            account
        }
        // Records are public, so a repeat changes nothing: the first password stays.
        None => {
            transaction.rollback().await?;
            record::holder(&auth.pool, &record).await?.ok_or_else(name_taken)?
        }
    };
    auth.publisher.publish(account).await
}

fn check_token(auth: &Auth, given: &str) -> Result<(), Fault> {
    // Comparing digests keeps the token's length secret too.
    if Sha256::digest(given).ct_eq(&Sha256::digest(auth.config.auth.token.expose())).into() {
        return Ok(());
    }
    Err(Fault::refused(
        ErrorCode::BadSignUpToken,
        "the sign-up token is missing or wrong; ask the server's operator for it",
    ))
}

fn check_parts(record: &Record, wrapped_key: &[u8]) -> Result<(), WireError> {
    if record.version() != 1 || record.devices().len() != 1 || !record.revoked().is_empty() {
        return Err(WireError::bad_request(
            "a new account's record has version 1 and lists one device",
        ));
    }
    account::check_wrapped_key(wrapped_key)
}

fn name_taken() -> Fault {
    Fault::refused(
        ErrorCode::NameTaken,
        "that name is taken; choose another name, or use `qpc login` if it is yours",
    )
}
