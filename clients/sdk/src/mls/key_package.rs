//! Makes this device's KeyPackages, and checks other devices'.

use openmls::prelude::{
    Extension, Extensions, KeyPackage, KeyPackageIn, KeyPackageRef, ProtocolVersion,
    UnknownExtension,
    tls_codec::{Deserialize, Serialize, VLBytes},
};
use openmls_traits::{crypto::OpenMlsCrypto, storage::StorageProvider};
use qpc_wire::pb;

use super::{
    EXPIRY_EXTENSION, Identity, Leaf, capabilities,
    provider::{CRYPTO, Provider},
    suite, unbounded,
};
use crate::{Error, Result, Timestamp, store::Txn};

/// Names a KeyPackage's private keys in the store.
pub(crate) type Reference = KeyPackageRef;

/// Another device's KeyPackage that is fit to add.
pub(crate) struct Checked {
    pub(crate) leaf: Leaf,
    pub(super) package: KeyPackage,
}

impl Checked {
    /// Its public keys, none of which may be in a group twice.
    pub(crate) fn keys(&self) -> [Vec<u8>; 3] {
        let node =
            self.package.leaf_node().encryption_key().tls_serialize_detached().unwrap_or_default();
        let node = VLBytes::tls_deserialize_exact(node).map(Vec::from).unwrap_or_default();
        [self.package.hpke_init_key().as_slice().into(), node, self.leaf.key.0.into()]
    }
}

/// Stores the private keys, and returns what to upload.
pub(crate) fn generate(
    txn: &Txn<'_>,
    me: &Identity,
    expires_at: Timestamp,
    last_resort: bool,
) -> Result<(Reference, pb::KeyPackage)> {
    let expiry = Extension::Unknown(
        EXPIRY_EXTENSION,
        UnknownExtension(expires_at.seconds().to_be_bytes().into()),
    );
    let builder = KeyPackage::builder()
        .key_package_lifetime(unbounded())
        .leaf_node_capabilities(capabilities())
        .key_package_extensions(Extensions::single(expiry).map_err(Error::group)?);
    let builder = if last_resort { builder.mark_as_last_resort() } else { builder };
    let package = builder
        .build(suite(), &Provider::empty(txn), me, me.credential())
        .map_err(Error::group)?
        .into_key_package();
    let body = package.tls_serialize_detached().map_err(Error::group)?.into();
    Ok((
        package.hash_ref(&*CRYPTO).map_err(Error::group)?,
        pb::KeyPackage { body, expires_at: expires_at.seconds() },
    ))
}

pub(crate) fn forget(txn: &Txn<'_>, reference: &Reference) -> Result<()> {
    Ok(Provider::empty(txn).delete_key_package(reference)?)
}

/// `None` unless the package is well signed, of our suite, able to join our groups, and current.
/// Whether its key belongs to its account is for the caller to check.
pub(crate) fn check(body: &[u8], now: Timestamp) -> Option<Checked> {
    let package = KeyPackageIn::tls_deserialize_exact(body)
        .ok()?
        .validate(&*CRYPTO, ProtocolVersion::Mls10)
        .ok()?;
    let expires_at =
        i64::from_be_bytes(package.extensions().unknown(EXPIRY_EXTENSION)?.0[..].try_into().ok()?);
    let (offered, needed) = (package.leaf_node().capabilities(), capabilities());
    // openmls checks a leaf's own extensions only as it builds the commit. Ours have none.
    let capable = package.ciphersuite() == suite()
        && package.leaf_node().extensions().iter().next().is_none()
        && offered.ciphersuites().contains(&suite().into())
        && needed.versions().iter().all(|version| offered.versions().contains(version))
        && needed.credentials().iter().all(|credential| offered.credentials().contains(credential))
        && needed.extensions().iter().all(|extension| offered.extensions().contains(extension));
    let leaf = Leaf::of_node(package.leaf_node())?;
    let checked = Checked { leaf, package };
    // openmls finds a bad key only when it encrypts to it, and then the whole commit fails.
    let is_usable =
        |key: &Vec<u8>| CRYPTO.hpke_seal(suite().hpke_config(), key, &[], &[], &[]).is_ok();
    (capable
        && now < Timestamp::from_seconds(expires_at)
        && checked.keys()[..2].iter().all(is_usable))
    .then_some(checked)
}
