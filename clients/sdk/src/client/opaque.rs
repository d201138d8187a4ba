//! The client's side of OPAQUE, and the account key that the server holds wrapped under it.

use bytes::Bytes;
use opaque_ke::{
    ClientLogin, ClientLoginFinishParameters, ClientRegistration,
    ClientRegistrationFinishParameters, CredentialResponse, RegistrationResponse,
};
use qpc_identity::{
    AccountKey, Address, Password, Record,
    opaque::{self, Suite},
};
use qpc_keyring::Key;
use qpc_wire::pb;
use rand::rngs::OsRng;

use crate::{Error, Result, home::blocking, link::Link};

/// Sets a password, for a new account or an old one.
pub(super) struct Registration {
    state: ClientRegistration<Suite>,
    address: Address,
    password: Password,
}

/// What knowing the password gets from the server.
pub(super) struct Login {
    pub(super) account_key: AccountKey,
    pub(super) record: Record,
    pub(super) grant: Bytes,
}

impl Registration {
    /// With the request for the server.
    pub(super) fn start(address: &Address, password: &Password) -> Result<(Self, Bytes)> {
        let started = ClientRegistration::<Suite>::start(&mut OsRng, password.expose())
            .map_err(Error::protocol)?;
        let request = started.message.serialize().to_vec().into();
        Ok((
            Self { state: started.state, address: address.clone(), password: password.clone() },
            request,
        ))
    }

    /// The registration record, and `account_key` wrapped for the server to hold.
    pub(super) async fn finish(
        self,
        response: &[u8],
        account_key: &AccountKey,
    ) -> Result<(Bytes, Bytes)> {
        let response = RegistrationResponse::deserialize(response).map_err(Error::protocol)?;
        let address = self.address.clone();
        let finished = blocking(move || {
            let stretching = opaque::key_stretching();
            let parameters = ClientRegistrationFinishParameters::new(
                opaque::identifiers(&self.address),
                Some(&stretching),
            );
            self.state.finish(&mut OsRng, self.password.expose(), response, parameters)
        });
        let finished = finished.await.map_err(Error::protocol)?;
        let wrapped = wrapping_key(&finished.export_key)
            .seal(address.as_str().as_bytes(), account_key.expose());
        Ok((finished.message.serialize().to_vec().into(), wrapped.into()))
    }
}

pub(super) async fn log_in(link: &Link, address: &Address, password: &Password) -> Result<Login> {
    let started =
        ClientLogin::<Suite>::start(&mut OsRng, password.expose()).map_err(Error::protocol)?;
    let request = pb::StartLoginRequest {
        address: address.to_string(),
        opaque: started.message.serialize().to_vec().into(),
    };
    let answer = link.call(None, &request).await?;

    let (identity, password) = (address.clone(), password.clone());
    let response = CredentialResponse::deserialize(&answer.opaque).map_err(Error::protocol)?;
    let finished = blocking(move || {
        let stretching = opaque::key_stretching();
        let parameters = ClientLoginFinishParameters::new(
            Some(opaque::CONTEXT),
            opaque::identifiers(&identity),
            Some(&stretching),
        );
        started.state.finish(&mut OsRng, password.expose(), response, parameters).ok()
    })
    .await;

    // A wrong password shows only here. Saying so lets the server count it at once.
    let opaque = finished
        .as_ref()
        .map(|finished| finished.message.serialize().to_vec())
        .unwrap_or_default()
        .into();
    let outcome = link.call(None, &pb::FinishLoginRequest { login: answer.login, opaque }).await;
    let (finished, granted) = (finished.ok_or(Error::WrongCredentials)?, outcome?);

    let forged = || {
        Error::Proof("the server returned an account key or record that is not this account's; do not trust it".into())
    };
    let seed = wrapping_key(&finished.export_key)
        .open(address.as_str().as_bytes(), &granted.wrapped_account_key)
        .map_err(|_| forged())?;
    let account_key = AccountKey::from_bytes(&seed).ok_or_else(forged)?;
    let is_ours = |record: &Record| {
        *record.address() == *address && record.account_key() == account_key.public()
    };
    let record = Record::parse(&granted.record).ok().filter(is_ours).ok_or_else(forged)?;
    Ok(Login { account_key, record, grant: granted.grant })
}

fn wrapping_key(export_key: &[u8]) -> Key {
    Key::derive(export_key, "qpc account key wrap v1")
}
