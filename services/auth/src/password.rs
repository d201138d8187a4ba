//! Changes a password. Devices log in with their own keys, so none is locked out.

use qpc_identity::Address;
use qpc_rpc::CallerDevice;
use qpc_runtime::Fault;
use qpc_wire::{WireError, pb};

use crate::{
    Auth,
    account::{self, Account},
    device,
    login::Grant,
};

pub(crate) async fn start(
    auth: &Auth,
    caller: &CallerDevice,
    request: &pb::StartPasswordChangeRequest,
) -> Result<pb::StartPasswordChangeResponse, Fault> {
    let address = Address::from_canonical(&caller.address).map_err(WireError::from)?;
    // The answer would let its reader test a password, past the limit on guesses.
    Grant::redeem(auth, &mut *auth.pool.begin().await?, &request.grant, &address).await?;
    let pb::StartRegistrationResponse { opaque, opaque_version, .. } =
        auth.opaque.start_registration(&address, &request.opaque)?;
    Ok(pb::StartPasswordChangeResponse { opaque, opaque_version })
}

pub(crate) async fn finish(
    auth: &Auth,
    caller: &CallerDevice,
    request: &pb::FinishPasswordChangeRequest,
) -> Result<(), Fault> {
    let address = Address::from_canonical(&caller.address).map_err(WireError::from)?;
    // The gateway may take a minute to notice that a device has been revoked.
    device::signature_key(&auth.pool, &caller.address, caller.id.as_slice())
        .await?
        .ok_or_else(device::unknown)?;
    account::check_wrapped_key(&request.wrapped_account_key)?;
    let file =
        auth.opaque.finish_registration(&address, request.opaque_version, &request.opaque)?;
    let mut transaction = auth.pool.begin().await?;
    let account = Grant::redeem(auth, &mut transaction, &request.grant, &address).await?;
    Account::set_password(&mut transaction, account.id, &file, &request.wrapped_account_key)
        .await?;
    Ok(transaction.commit().await?)
}
