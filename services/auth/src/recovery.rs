//! The recovery key's way in. It has 160 random bits, so there is no guessing to limit.

use qpc_identity::Address;
use qpc_runtime::Fault;
use qpc_wire::{ErrorCode, WireError, pb};

use crate::{Auth, login::Grant, record, token};

pub(crate) async fn recover(
    auth: &Auth,
    nonce: &[u8],
    request: &pb::RecoverRequest,
) -> Result<pb::RecoverResponse, Fault> {
    token::check_nonce(nonce)?;
    let address = Address::from_canonical(&request.address).map_err(WireError::from)?;
    let found = record::with_account(&auth.pool, address.as_str()).await?;
    let key = found.as_ref().and_then(|(_, record)| record.recovery_key());
    let is_signed =
        key.unwrap_or(*token::DECOY).signed_recovery(&address, nonce, &request.signature);
    let Some((account, record)) = found.filter(|_| is_signed && key.is_some()) else {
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
