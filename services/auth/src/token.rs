//! Login tokens. A device gets one with its own key, and none is stored.

use std::sync::LazyLock;

use qpc_identity::{Address, DeviceKey, PublicKey};
use qpc_runtime::Fault;
use qpc_wire::{ErrorCode, WireError, pb};

use crate::{
    Auth, device, now,
    session::{self, Sealed},
};

const NONCE_BYTES: usize = 32;

/// Checked in place of a key that does not exist, so that both refusals take the same work.
pub(crate) static DECOY: LazyLock<PublicKey> = LazyLock::new(|| DeviceKey::generate().public());

pub(crate) async fn issue(
    auth: &Auth,
    nonce: &[u8],
    request: &pb::IssueTokenRequest,
) -> Result<pb::IssueTokenResponse, Fault> {
    check_nonce(nonce)?;
    let address = Address::from_canonical(&request.address).map_err(WireError::from)?;
    let key = device::signature_key(&auth.pool, address.as_str(), &request.device).await?;
    let signed = key.unwrap_or(*DECOY).signed_token_request(&address, nonce, &request.signature);
    if !signed || key.is_none() {
        return Err(device::unknown());
    }
    // `now` rounds down, and the extra second keeps that from cutting a short lifetime to nothing.
    let lifetime = auth.config.auth.session_lifetime.as_secs().cast_signed() + 1;
    let token = auth.session.seal(&Token {
        address: address.to_string(),
        device: request.device.to_vec(),
        expires_at: now() + lifetime,
    });
    Ok(pb::IssueTokenResponse { token: token.into() })
}

pub(crate) async fn check(auth: &Auth, sealed: &[u8]) -> Result<pb::CheckTokenResponse, Fault> {
    let token = auth.session.open::<Token>(sealed).filter(|token| token.expires_at > now());
    let Token { address, device, expires_at } = token.ok_or_else(|| {
        Fault::refused(ErrorCode::NotAuthenticated, "the login token is not valid or has expired")
    })?;
    device::signature_key(&auth.pool, &address, &device).await?.ok_or_else(device::unknown)?;
    let key_version = session::key_version(sealed).unwrap_or_default();
    Ok(pb::CheckTokenResponse { address, device: device.into(), expires_at, key_version })
}

pub(crate) fn check_nonce(nonce: &[u8]) -> Result<(), WireError> {
    let wrong = || WireError::bad_request(format!("a connection's nonce is {NONCE_BYTES} bytes"));
    (nonce.len() == NONCE_BYTES).then_some(()).ok_or_else(wrong)
}

#[derive(prost::Message)]
#[prost(skip_debug)]
struct Token {
    #[prost(string, tag = "1")]
    address: String,
    #[prost(bytes, tag = "2")]
    device: Vec<u8>,
    #[prost(int64, tag = "3")]
    expires_at: i64,
}

impl Sealed for Token {
    const PURPOSE: &'static str = "qpc login token v1";
}
