//! The client's half of a sign-up and of a login, with no I/O.
//!
//! The password is stretched at the lowest cost, which no server can tell. So `qpc login` does not
//! work on these accounts.

use bytes::Bytes;
use opaque_ke::{
    ClientLogin, ClientLoginFinishParameters, ClientRegistration,
    ClientRegistrationFinishParameters, CredentialResponse, RegistrationResponse,
    argon2::{Argon2, Params},
};
use qpc_identity::{
    Address, Record,
    opaque::{CONTEXT, Suite, identifiers},
};
use qpc_wire::pb;
use rand::rngs::OsRng;

/// A sign-up between its two steps.
pub struct RawSignUp {
    pub request: pb::StartRegistrationRequest,
    record: Record,
    password: String,
    state: ClientRegistration<Suite>,
}

/// A login between its two steps.
pub struct RawLogin {
    pub request: pb::StartLoginRequest,
    address: Address,
    password: String,
    state: ClientLogin<Suite>,
}

impl RawSignUp {
    /// `record` is the account's first.
    pub fn begin(record: &Record, password: &str, token: &str, stamp: Option<pb::Stamp>) -> Self {
        let started = ClientRegistration::start(&mut OsRng, password.as_bytes())
            .expect("the password is short enough");
        let request = pb::StartRegistrationRequest {
            address: record.address().to_string(),
            sign_up_token: token.into(),
            opaque: bytes(started.message.serialize()),
            stamp,
        };
        Self { request, record: record.clone(), password: password.into(), state: started.state }
    }

    /// The second request, unless the server's answer is malformed.
    pub fn answer(
        self,
        answer: pb::StartRegistrationResponse,
    ) -> Option<pb::FinishRegistrationRequest> {
        let (names, stretching) = (identifiers(self.record.address()), least_stretching());
        let parameters = ClientRegistrationFinishParameters::new(names, Some(&stretching));
        let response = RegistrationResponse::deserialize(&answer.opaque).ok()?;
        let finished =
            self.state.finish(&mut OsRng, self.password.as_bytes(), response, parameters).ok()?;
        Some(pb::FinishRegistrationRequest {
            sign_up_token: self.request.sign_up_token,
            opaque: bytes(finished.message.serialize()),
            opaque_version: answer.opaque_version,
            // The server only stores it, and this account keeps its key.
            wrapped_account_key: bytes(rand::random::<[u8; 32]>()),
            record: self.record.as_bytes().clone(),
            stamp: self.request.stamp,
        })
    }
}

impl RawLogin {
    pub fn begin(address: &Address, password: &str) -> Self {
        let started = ClientLogin::start(&mut OsRng, password.as_bytes())
            .expect("the password is short enough");
        let request = pb::StartLoginRequest {
            address: address.to_string(),
            opaque: bytes(started.message.serialize()),
        };
        Self { request, address: address.clone(), password: password.into(), state: started.state }
    }

    /// The second request. It has no KE3 if the password does not fit.
    pub fn answer(self, challenge: pb::StartLoginResponse) -> pb::FinishLoginRequest {
        let (names, stretching) = (identifiers(&self.address), least_stretching());
        let parameters = ClientLoginFinishParameters::new(Some(CONTEXT), names, Some(&stretching));
        let finished = CredentialResponse::deserialize(&challenge.opaque).and_then(|ke2| {
            self.state.finish(&mut OsRng, self.password.as_bytes(), ke2, parameters)
        });
        let opaque = finished.map(|finished| bytes(finished.message.serialize()));
        pb::FinishLoginRequest { login: challenge.login, opaque: opaque.unwrap_or_default() }
    }
}

fn least_stretching() -> Argon2<'static> {
    Params::new(Params::MIN_M_COST, 1, 1, None).expect("Argon2's lowest cost").into()
}

fn bytes(value: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(value.as_ref())
}
