//! Who may sign up: whoever has the token, and where sign-up is open, whoever has done the work.
//!
//! A challenge is for one address, which can be taken once, so no stamp needs to be remembered.

use qpc_identity::{Address, stamp};
use qpc_runtime::Fault;
use qpc_wire::{ErrorCode, WireError, pb};

use crate::{Auth, account, now, session::Sealed};

const CHALLENGE_SECONDS: i64 = 3600;

#[derive(prost::Message)]
struct Challenge {
    #[prost(string, tag = "1")]
    address: String,
    #[prost(uint32, tag = "2")]
    bits: u32,
    #[prost(int64, tag = "3")]
    expires_at: i64,
}

impl Sealed for Challenge {
    const PURPOSE: &'static str = "qpc challenge v1";
}

pub(crate) fn challenge(auth: &Auth, address: &str) -> Result<pb::GetChallengeResponse, Fault> {
    if !auth.config.auth.open_sign_up {
        return Err(bad_token());
    }
    let address = Address::from_canonical(address).map_err(WireError::from)?;
    account::require_local(&address, &auth.config.domain)?;
    let (address, bits) = (address.to_string(), auth.config.auth.stamp_bits);
    let challenge =
        auth.session.seal(&Challenge { address, bits, expires_at: now() + CHALLENGE_SECONDS });
    Ok(pb::GetChallengeResponse { challenge: challenge.into(), bits })
}

pub(crate) fn check(
    auth: &Auth,
    token: &str,
    stamp: Option<&pb::Stamp>,
) -> Result<Admitted, Fault> {
    if auth.sign_up_tokens.contains(token) {
        return Ok(Admitted(None));
    }
    let stamp = stamp.filter(|_| auth.config.auth.open_sign_up).ok_or_else(bad_token)?;
    let is_met = |challenge: &Challenge| {
        challenge.expires_at > now()
            && stamp::is_valid(&stamp.challenge, challenge.bits, stamp.counter)
    };
    let challenge = auth.session.open(&stamp.challenge).filter(is_met).ok_or_else(bad_stamp)?;
    Ok(Admitted(Some(challenge.address)))
}

/// The right to one name, or to any.
#[must_use]
pub(crate) struct Admitted(Option<String>);

impl Admitted {
    pub(crate) fn to(self, auth: &Auth, address: &Address) -> Result<(), Fault> {
        if self.0.is_some_and(|only| only != address.as_str()) {
            return Err(bad_stamp());
        }
        Ok(account::require_local(address, &auth.config.domain)?)
    }
}

fn bad_token() -> Fault {
    Fault::refused(
        ErrorCode::BadSignUpToken,
        "the sign-up token is missing or wrong; ask the server's operator for it",
    )
}

fn bad_stamp() -> Fault {
    Fault::refused(
        ErrorCode::BadSignUpToken,
        "the proof-of-work stamp is wrong, is for another name, or has expired; start again",
    )
}
