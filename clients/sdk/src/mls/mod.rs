//! MLS, through openmls: the suite, KeyPackages, groups, and the rules for commits.

mod cache;
mod charter;
mod envelope;
#[cfg(test)]
mod fuzz;
mod group;
pub(crate) mod key_package;
mod provider;
mod rules;
mod settings;
mod state;

pub(crate) use cache::GroupCache;
pub(crate) use charter::{Charter, MAX_ADMINS, MAX_CHARTERS};
pub(crate) use envelope::Envelope;
pub(crate) use group::{Change, Commit, Group, Incoming, Verdict};
use openmls::prelude::{
    BasicCredential, Capabilities, Ciphersuite, Credential, CredentialType, CredentialWithKey,
    ExtensionType, Lifetime, SignatureScheme,
};
use openmls_traits::signatures::{Signer, SignerError};
pub(crate) use provider::Slot;
use qpc_identity::{Address, DeviceKey, PublicKey};
use qpc_wire::DeviceId;
pub(crate) use rules::Ruling;
use serde::{Deserialize, Serialize};
pub(crate) use settings::Settings;
pub(crate) use state::{Account, GroupState};

/// X25519 with ML-KEM-768. Its code point is provisional, so each channel records its suite.
pub(crate) fn suite() -> Ciphersuite {
    #[cfg(test)]
    if crate::simulation::uses_small_keys() {
        return Ciphersuite::MLS_128_DHKEMX25519_AES128GCM_SHA256_Ed25519;
    }
    Ciphersuite::MLS_128_MLKEM768X25519_AES128GCM_SHA256_Ed25519
}

/// Both are in the range for private use.
const GROUP_STATE_EXTENSION: u16 = 0xF0A1;
const EXPIRY_EXTENSION: u16 = 0xF0A2;

/// This device, as it signs.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) address: Address,
    pub(crate) key: DeviceKey,
}

/// A device in a group. Its credential is its account's address.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Leaf {
    pub(crate) address: Address,
    pub(crate) key: PublicKey,
}

impl Identity {
    pub(crate) fn leaf(&self) -> Leaf {
        Leaf { address: self.address.clone(), key: self.key.public() }
    }

    fn credential(&self) -> CredentialWithKey {
        CredentialWithKey {
            credential: BasicCredential::new(self.address.as_str().into()).into(),
            signature_key: self.key.public().0[..].into(),
        }
    }
}

impl Signer for Identity {
    fn sign(&self, payload: &[u8]) -> Result<Vec<u8>, SignerError> {
        Ok(self.key.sign_mls(payload).into())
    }

    fn signature_scheme(&self) -> SignatureScheme {
        SignatureScheme::ED25519
    }
}

impl Leaf {
    pub(crate) fn id(&self) -> DeviceId {
        self.key.device_id(&self.address)
    }

    fn parse(credential: &Credential, signature_key: &[u8]) -> Option<Self> {
        let address = (credential.credential_type() == CredentialType::Basic)
            .then(|| credential.serialized_content())?;
        Some(Self {
            address: Address::from_canonical(str::from_utf8(address).ok()?).ok()?,
            key: PublicKey::parse(signature_key)?,
        })
    }

    /// `None` also for a leaf whose lifetime has an end.
    fn of_node(node: &openmls::prelude::LeafNode) -> Option<Self> {
        match node.leaf_node_source() {
            openmls::treesync::LeafNodeSource::KeyPackage(lifetime) if *lifetime != unbounded() => {
                None
            }
            _ => Self::parse(node.credential(), node.signature_key().as_slice()),
        }
    }
}

/// openmls checks a leaf's lifetime against the system clock, so with any other lifetime members
/// could disagree on whether a commit is valid. This departs from RFC 9420, section 7.2. The real
/// expiry is in an extension of the KeyPackage, which only the adder checks.
fn unbounded() -> Lifetime {
    Lifetime::init(0, u64::MAX)
}

fn capabilities() -> Capabilities {
    let extensions = [
        ExtensionType::LastResort,
        ExtensionType::Unknown(GROUP_STATE_EXTENSION),
        ExtensionType::Unknown(EXPIRY_EXTENSION),
    ];
    Capabilities::builder().ciphersuites(vec![suite()]).extensions(extensions.into()).build()
}
