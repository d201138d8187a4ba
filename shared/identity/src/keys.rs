//! The keys of accounts, devices and domains, and what each signs.

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use qpc_wire::{ChannelId, DeviceId};
use rand::rngs::OsRng;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::{Address, Domain};

/// An Ed25519 public key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);

macro_rules! secret_key {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone)]
        pub struct $name(SigningKey);

        impl $name {
            pub fn generate() -> Self {
                Self(SigningKey::generate(&mut OsRng))
            }

            pub fn from_bytes(seed: &[u8]) -> Option<Self> {
                SigningKey::try_from(seed).ok().map(Self)
            }

            pub fn expose(&self) -> &[u8; 32] {
                self.0.as_bytes()
            }

            pub fn public(&self) -> PublicKey {
                PublicKey(self.0.verifying_key().to_bytes())
            }

            /// The X25519 secret that goes with [`PublicKey::to_x25519`].
            pub fn to_x25519(&self) -> Zeroizing<[u8; 32]> {
                Zeroizing::new(self.0.to_scalar_bytes())
            }
        }
    };
}

secret_key!(
    /// Signs the account's records, and opens the notes that a new device needs.
    AccountKey
);
secret_key!(
    /// Signs the device's MLS messages, charters and requests for login tokens, and opens its notes.
    DeviceKey
);

secret_key!(
    /// Gets the account key from the server without the password. See [`crate::RecoveryCode`].
    RecoveryKey
);

secret_key!(
    /// Proves a domain to the others that it federates with.
    DomainKey
);

/// One end's word on a connection between two domains.
pub struct Greeting<'a> {
    pub from: &'a Domain,
    pub to: &'a Domain,
    pub is_dialler: bool,
    /// The connection's TLS exporter, so that the word holds on no other.
    pub binding: &'a [u8; 32],
}

impl DomainKey {
    pub fn sign_greeting(&self, greeting: &Greeting<'_>) -> [u8; 64] {
        self.0.sign(&greeting_payload(greeting)).to_bytes()
    }

    pub fn sign_next_key(&self, domain: &Domain, next: PublicKey) -> [u8; 64] {
        self.0.sign(&next_domain_key_payload(domain, next)).to_bytes()
    }
}

impl RecoveryKey {
    pub fn sign_recovery(&self, address: &Address, nonce: &[u8]) -> [u8; 64] {
        self.0.sign(&recovery_payload(address, nonce)).to_bytes()
    }
}

impl AccountKey {
    /// Stands in for the recovery key's while a restore has lost the account's password.
    pub fn sign_recovery(&self, address: &Address, nonce: &[u8]) -> [u8; 64] {
        self.0.sign(&recovery_payload(address, nonce)).to_bytes()
    }

    pub fn sign_list_key(&self, address: &Address, list_key: &[u8]) -> [u8; 64] {
        self.0.sign(&list_key_payload(address, list_key)).to_bytes()
    }

    pub(crate) fn sign_succession(
        &self,
        address: &Address,
        version: u64,
        next: PublicKey,
    ) -> [u8; 64] {
        self.0.sign(&succession_payload(address, version, next)).to_bytes()
    }

    pub(crate) fn sign_record(&self, record: &[u8]) -> [u8; 64] {
        self.0.sign(&record_payload(record)).to_bytes()
    }
}

impl DeviceKey {
    pub fn sign_token_request(&self, address: &Address, nonce: &[u8]) -> [u8; 64] {
        self.0.sign(&token_payload(address, nonce)).to_bytes()
    }

    pub fn sign_charter(&self, channel: ChannelId, terms: &[u8]) -> [u8; 64] {
        self.0.sign(&charter_payload(channel, terms)).to_bytes()
    }

    /// `since` is the version of the charter that added the account.
    pub fn sign_farewell(&self, channel: ChannelId, address: &Address, since: u64) -> [u8; 64] {
        self.0.sign(&farewell_payload(channel, address, since)).to_bytes()
    }

    /// Signs an MLS `SignContent`, whose label starts with "MLS 1.0 " as none of ours does.
    pub fn sign_mls(&self, content: &[u8]) -> [u8; 64] {
        self.0.sign(content).to_bytes()
    }
}

impl PublicKey {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    /// From 64 hexadecimal digits.
    pub fn from_hex(text: &str) -> Option<Self> {
        Self::parse(&hex::decode(text).ok()?)
    }

    /// The id of the device with this key. It covers the address, so that no account can take
    /// over another's inbox by listing its key.
    pub fn device_id(&self, address: &Address) -> DeviceId {
        let digest =
            Sha256::digest(labelled("qpc device id v1", &[address.as_str().as_bytes(), &self.0]));
        DeviceId(std::array::from_fn(|index| digest[index]))
    }

    /// What people compare to check an account key: its SHA-256, in hexadecimal.
    pub fn fingerprint(&self) -> String {
        hex::encode(Sha256::digest(self.0))
    }

    pub fn signed_token_request(&self, address: &Address, nonce: &[u8], signature: &[u8]) -> bool {
        self.verifies(&token_payload(address, nonce), signature)
    }

    pub fn signed_recovery(&self, address: &Address, nonce: &[u8], signature: &[u8]) -> bool {
        self.verifies(&recovery_payload(address, nonce), signature)
    }

    pub fn signed_list_key(&self, address: &Address, list_key: &[u8], signature: &[u8]) -> bool {
        self.verifies(&list_key_payload(address, list_key), signature)
    }

    pub fn signed_charter(&self, channel: ChannelId, terms: &[u8], signature: &[u8]) -> bool {
        self.verifies(&charter_payload(channel, terms), signature)
    }

    pub fn signed_farewell(
        &self,
        channel: ChannelId,
        address: &Address,
        since: u64,
        signature: &[u8],
    ) -> bool {
        self.verifies(&farewell_payload(channel, address, since), signature)
    }

    pub fn signed_greeting(&self, greeting: &Greeting<'_>, signature: &[u8]) -> bool {
        self.verifies(&greeting_payload(greeting), signature)
    }

    pub fn signed_next_domain_key(&self, domain: &Domain, next: Self, signature: &[u8]) -> bool {
        self.verifies(&next_domain_key_payload(domain, next), signature)
    }

    /// The same point in Montgomery form, for HPKE. `None` for a key that would hide nothing.
    pub fn to_x25519(&self) -> Option<[u8; 32]> {
        let key = VerifyingKey::from_bytes(&self.0).ok().filter(|key| !key.is_weak())?;
        Some(key.to_montgomery().to_bytes())
    }

    pub(crate) fn signed_record(&self, record: &[u8], signature: &[u8]) -> bool {
        self.verifies(&record_payload(record), signature)
    }

    pub(crate) fn signed_succession(
        &self,
        address: &Address,
        version: u64,
        next: Self,
        signature: &[u8],
    ) -> bool {
        self.verifies(&succession_payload(address, version, next), signature)
    }

    fn verifies(&self, payload: &[u8], signature: &[u8]) -> bool {
        match (VerifyingKey::from_bytes(&self.0), Signature::from_slice(signature)) {
            (Ok(key), Ok(signature)) => key.verify_strict(payload, &signature).is_ok(),
            _ => false,
        }
    }
}

fn record_payload(record: &[u8]) -> Vec<u8> {
    labelled("qpc account record v1", &[record])
}

fn succession_payload(address: &Address, version: u64, next: PublicKey) -> Vec<u8> {
    labelled("qpc succession v1", &[address.as_str().as_bytes(), &version.to_be_bytes(), &next.0])
}

fn recovery_payload(address: &Address, nonce: &[u8]) -> Vec<u8> {
    labelled("qpc recovery v1", &[address.as_str().as_bytes(), nonce])
}

fn list_key_payload(address: &Address, list_key: &[u8]) -> Zeroizing<Vec<u8>> {
    labelled("qpc list key v1", &[address.as_str().as_bytes(), list_key]).into()
}

fn token_payload(address: &Address, nonce: &[u8]) -> Vec<u8> {
    labelled("qpc login token v1", &[address.as_str().as_bytes(), nonce])
}

fn charter_payload(channel: ChannelId, terms: &[u8]) -> Vec<u8> {
    labelled("qpc charter v1", &[channel.as_slice(), terms])
}

fn farewell_payload(channel: ChannelId, address: &Address, since: u64) -> Vec<u8> {
    labelled(
        "qpc farewell v1",
        &[channel.as_slice(), address.as_str().as_bytes(), &since.to_be_bytes()],
    )
}

fn greeting_payload(Greeting { from, to, is_dialler, binding }: &Greeting<'_>) -> Vec<u8> {
    let (from, to) = (from.as_str().as_bytes(), to.as_str().as_bytes());
    labelled("qpc domain greeting v1", &[from, to, &[u8::from(*is_dialler)], *binding])
}

fn next_domain_key_payload(domain: &Domain, next: PublicKey) -> Vec<u8> {
    labelled("qpc domain succession v1", &[domain.as_str().as_bytes(), &next.0])
}

/// The label and each part, each after its length in eight bytes.
pub(crate) fn labelled(label: &str, parts: &[&[u8]]) -> Vec<u8> {
    let mut payload = Vec::new();
    for part in [label.as_bytes()].iter().chain(parts) {
        payload.extend((part.len() as u64).to_be_bytes());
        payload.extend_from_slice(part);
    }
    payload
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_request_holds_for_one_address_and_one_connection() {
        let [alice, bob] =
            ["alice@a.example", "bob@a.example"].map(|text| Address::from_canonical(text).unwrap());
        let key = DeviceKey::generate();
        let signature = key.sign_token_request(&alice, b"nonce");
        assert!(key.public().signed_token_request(&alice, b"nonce", &signature));
        assert!(!key.public().signed_token_request(&alice, b"other", &signature));
        assert!(!key.public().signed_token_request(&bob, b"nonce", &signature));
        assert_ne!(key.public().device_id(&alice), key.public().device_id(&bob));
    }
}
