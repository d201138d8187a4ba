//! The OPAQUE (RFC 9807) configuration that client and server share.

use argon2::Argon2;
use opaque_ke::{CipherSuite, Identifiers, Ristretto255, TripleDh};

use crate::Address;

/// Bound into every login, so that a transcript from another protocol is of no use here.
pub const CONTEXT: &[u8] = b"qpc login v1";

/// ristretto255-SHA512, 3DH and Argon2id.
pub struct Suite;

impl CipherSuite for Suite {
    type OprfCs = Ristretto255;
    type KeyExchange = TripleDh<Ristretto255, sha2::Sha512>;
    type Ksf = Argon2<'static>;
}

pub fn key_stretching() -> Argon2<'static> {
    crate::password::argon2id()
}

/// The address is also the credential identifier. The server is identified by its public key.
pub fn identifiers(address: &Address) -> Identifiers<'_> {
    Identifiers { client: Some(address.as_str().as_bytes()), server: None }
}
