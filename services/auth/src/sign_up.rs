//! Creates accounts. Nothing is kept between the two steps, so any replica can take either.

use qpc_identity::{Address, Record};
use qpc_runtime::Fault;
use qpc_wire::{ErrorCode, WireError, pb};

use crate::{
    Auth,
    account::{self, Account},
    admission::{self, Admitted},
    burn,
    invitation::Invitation,
    record, restore,
    throttle::Attempt,
};

pub(crate) async fn start(
    auth: &Auth,
    source: &str,
    request: &pb::StartRegistrationRequest,
) -> Result<pb::StartRegistrationResponse, Fault> {
    let pass = Pass::of(auth, &request.sign_up_token, request.stamp.as_ref()).await?;
    let address = Address::from_canonical(&request.address).map_err(WireError::from)?;
    pass.to(auth, &address).await?;
    if Account::find(&auth.pool, address.as_str()).await?.is_some() {
        return Err(name_taken());
    }
    let hold = auth.config.auth.burned_name_hold;
    let released = burn::released(&mut *auth.pool.begin().await?, &address, hold).await?;
    let mut response = auth.opaque.start_registration(&address, &request.opaque)?;
    response.tombstone = released.map(|(_, record)| record.as_bytes().clone()).unwrap_or_default();
    Attempt::to_sign_up(auth, &address, source)
        .admit(auth, &rand::random::<[u8; 32]>(), None)
        .await?;
    Ok(response)
}

pub(crate) async fn finish(
    auth: &Auth,
    request: &pb::FinishRegistrationRequest,
) -> Result<(), Fault> {
    let pass = Pass::of(auth, &request.sign_up_token, request.stamp.as_ref()).await?;
    let record = Record::parse(&request.record).map_err(WireError::from)?;
    let (address, wrapped_key) = (record.address(), &request.wrapped_account_key);
    let invitation = pass.to(auth, address).await?;
    account::check_wrapped_key(wrapped_key)?;
    let file = auth.opaque.finish_registration(address, request.opaque_version, &request.opaque)?;

    let mut transaction = auth.pool.begin().await?;
    let created =
        match burn::released(&mut transaction, address, auth.config.auth.burned_name_hold).await? {
            Some((account, tombstone)) if record.restarts(&tombstone) => {
                Account::set_password(&mut transaction, account, &file, wrapped_key).await?;
                Some(account)
            }
            None if record.is_first() => {
                Account::create(&mut transaction, address, &file, wrapped_key).await?
            }
            _ => None,
        };
    let account = match created {
        Some(account) => {
            if let Some(invitation) = invitation {
                invitation.spend(&mut transaction, address).await?;
            }
            record::append(&mut transaction, account, &record).await?;
            transaction.commit().await?;
            auth.metrics.sign_ups.inc();
            account
        }
        // Records are public, so a repeat changes nothing: the first password stays.
        None => {
            transaction.rollback().await?;
            let refusal = || if record.is_first() { name_taken() } else { not_first() };
            record::holder(&auth.pool, &record).await?.ok_or_else(refusal)?
        }
    };
    auth.publisher.publish(account).await
}

/// What lets a caller sign up. It is checked before anything else that they have sent.
enum Pass {
    Invitation(Invitation),
    Admitted(Admitted),
}

impl Pass {
    async fn of(auth: &Auth, token: &str, stamp: Option<&pb::Stamp>) -> Result<Self, Fault> {
        match Invitation::find(&auth.pool, token).await? {
            Some(invitation) => Ok(Self::Invitation(invitation)),
            None => admission::check(auth, token, stamp).map(Self::Admitted),
        }
    }

    /// Fails unless the caller may take `address` now. Gives the invitation that lets it, if one does.
    async fn to(self, auth: &Auth, address: &Address) -> Result<Option<Invitation>, Fault> {
        let invitation = match self {
            Self::Invitation(invitation) => {
                account::require_local(address, &auth.config.domain)?;
                invitation.check(address).map(|()| Some(invitation))
            }
            Self::Admitted(admitted) => admitted.to(auth, address).map(|()| None),
        }?;
        if !invitation.as_ref().is_some_and(Invitation::is_named) {
            restore::check_not_paused(&auth.pool, address).await?;
        }
        Ok(invitation)
    }
}

fn not_first() -> Fault {
    let text =
        "a new account's record lists one device, and has version 1 or comes after a tombstone";
    WireError::bad_request(text).into()
}

fn name_taken() -> Fault {
    Fault::refused(
        ErrorCode::NameTaken,
        "that name is taken; choose another name, or use `qpc login` if it is yours",
    )
}
