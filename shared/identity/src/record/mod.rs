//! The account record: an account's key and devices, signed, in a chain of versions.

mod encoding;
#[cfg(test)]
mod tests;

use bytes::Bytes;
use qpc_wire::{DeviceId, WireError};
use sha2::{Digest, Sha256};

use crate::{AccountKey, Address, PublicKey};

const MAX_REVOKED: usize = 200;

/// How many earlier account keys a record remembers.
pub const MAX_SUCCESSIONS: usize = 32;

/// A record that is well formed and signed by the key it names, as is each succession that leads
/// to that key. Whether the key is the account's own is for the directory to prove.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    signed: Bytes,
    body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Body {
    address: Address,
    version: u64,
    previous: Bytes,
    account_key: PublicKey,
    devices: Vec<PublicKey>,
    revoked: Vec<PublicKey>,
    successions: Vec<Succession>,
    recovery_key: Option<PublicKey>,
    burned: bool,
}

/// `key` has signed that the next key takes over from `version` on.
#[derive(Clone, Debug, PartialEq, Eq)]
struct Succession {
    key: PublicKey,
    version: u64,
    signature: Bytes,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecordError {
    #[error("the account record is malformed")]
    Malformed,
    #[error("the account record has format {0}, which needs a newer release")]
    UnknownFormat(u32),
    #[error("the account record's signature is wrong")]
    BadSignature,
}

impl Record {
    pub fn first(address: Address, key: &AccountKey, device: PublicKey) -> Self {
        Body::fresh(address, key.public(), device).sign(key)
    }

    /// The next version, listing `devices`. Any that this version lists beside them are revoked.
    pub fn next(&self, key: &AccountKey, devices: Vec<PublicKey>) -> Self {
        Body { revoked: self.revoked_after(&devices), devices, ..self.next_body() }.sign(key)
    }

    /// The next version, in which `new` takes over from `old`. It has no recovery key.
    pub fn rotated(&self, old: &AccountKey, new: &AccountKey) -> Self {
        let mut body = Body { recovery_key: None, ..self.next_body() };
        let signature = old.sign_succession(&body.address, body.version, new.public());
        body.successions = self.successions_before_next().into();
        body.successions.push(Succession {
            key: old.public(),
            version: body.version,
            signature: Bytes::copy_from_slice(&signature),
        });
        body.sign(new)
    }

    pub fn with_recovery_key(&self, key: &AccountKey, recovery_key: Option<PublicKey>) -> Self {
        Body { recovery_key, ..self.next_body() }.sign(key)
    }

    /// The tombstone. It keeps the public keys, so that what they signed still verifies.
    pub fn burned(&self, key: &AccountKey) -> Self {
        let (devices, revoked) = (Vec::new(), self.revoked_after(&[]));
        Body { devices, revoked, recovery_key: None, burned: true, ..self.next_body() }.sign(key)
    }

    /// The tombstone with which an operator frees the name. Its key is made for it and thrown away, so
    /// nothing links it to the owner, and whoever knew the account sees a change of key.
    pub fn ended(&self) -> Self {
        let key = AccountKey::generate();
        self.end_body(key.public()).sign(&key)
    }

    /// Whether this is what [`Record::ended`] makes of `earlier`.
    pub fn ends(&self, earlier: &Self) -> bool {
        !earlier.is_burned()
            && !earlier.descends_from(self.account_key())
            && self.body == earlier.end_body(self.account_key())
    }

    /// The first record of a new account under this tombstone's name.
    pub fn restarted(&self, key: &AccountKey, device: PublicKey) -> Self {
        self.restart_body(key.public(), device).sign(key)
    }

    /// Whether this is the version right after `earlier`, by the same owner, and carries every
    /// revocation over.
    pub fn follows(&self, earlier: &Self) -> bool {
        let (this, last) = (&self.body, &earlier.body);
        let has_authority = match this.successions.split_last() {
            _ if this.account_key == last.account_key => this.successions == last.successions,
            Some((newest, older)) => {
                (newest.key, newest.version) == (last.account_key, this.version)
                    && older == earlier.successions_before_next()
            }
            None => false,
        };
        has_authority
            && !last.burned
            && this.address == last.address
            && this.version == last.version + 1
            && this.previous == earlier.digest()
            && this.revoked == earlier.revoked_after(&this.devices)
    }

    /// Whether this starts an account under a name that never had one.
    pub fn is_first(&self) -> bool {
        let fresh = |device| Body::fresh(self.address().clone(), self.account_key(), device);
        matches!(*self.devices(), [device] if self.body == fresh(device))
    }

    /// Whether this starts a new account right after `tombstone`. Nothing links the two owners.
    pub fn restarts(&self, tombstone: &Self) -> bool {
        tombstone.is_burned()
            && !tombstone.descends_from(self.account_key())
            && matches!(*self.devices(), [device] if self.body == tombstone.restart_body(self.account_key(), device))
    }

    /// Whether `key` is the account key, or one that has signed its way to it.
    pub fn descends_from(&self, key: PublicKey) -> bool {
        self.account_key() == key || self.has_replaced(key)
    }

    /// Whether `key` was once the account key, as far as a record remembers.
    pub fn has_replaced(&self, key: PublicKey) -> bool {
        self.body.successions.iter().any(|succession| succession.key == key)
    }

    /// The account keys that it remembers, oldest first, and then the current one.
    pub fn keys(&self) -> Vec<PublicKey> {
        self.body.successions.iter().map(|one| one.key).chain([self.account_key()]).collect()
    }

    /// Whether `line`, a run of this account's keys, ends in a key that this record has replaced, or
    /// branches off from one. Whoever stole that key could have made the rest.
    pub fn overrules(&self, line: &[PublicKey]) -> bool {
        line.iter()
            .rfind(|&&key| self.descends_from(key))
            .is_some_and(|&key| self.has_replaced(key))
    }

    /// Whether nothing but the devices differs between the two.
    pub fn has_keys_of(&self, other: &Self) -> bool {
        let keys =
            |record: &Self| (record.account_key(), record.recovery_key(), record.is_burned());
        keys(self) == keys(other)
    }

    /// Whether every device that `earlier` revokes still is revoked, as far as a record remembers.
    pub fn upholds(&self, earlier: &Self) -> bool {
        let may_forget = |key| self.revoked().len() >= MAX_REVOKED && !self.devices().contains(key);
        earlier.revoked().iter().all(|key| self.revoked().contains(key) || may_forget(key))
    }

    /// The encoded `SignedRecord`.
    pub fn as_bytes(&self) -> &Bytes {
        &self.signed
    }

    pub fn address(&self) -> &Address {
        &self.body.address
    }

    /// From 1 to `u32::MAX`.
    pub fn version(&self) -> u64 {
        self.body.version
    }

    pub fn account_key(&self) -> PublicKey {
        self.body.account_key
    }

    pub fn recovery_key(&self) -> Option<PublicKey> {
        self.body.recovery_key
    }

    pub fn is_burned(&self) -> bool {
        self.body.burned
    }

    pub fn is_rotated(&self) -> bool {
        !self.body.successions.is_empty()
    }

    pub fn devices(&self) -> &[PublicKey] {
        &self.body.devices
    }

    /// The most recent of the devices that the account once listed.
    pub fn revoked(&self) -> &[PublicKey] {
        &self.body.revoked
    }

    pub fn device_ids(&self) -> impl Iterator<Item = DeviceId> {
        self.devices().iter().map(|key| key.device_id(self.address()))
    }

    fn next_body(&self) -> Body {
        Body { version: self.version() + 1, previous: self.digest(), ..self.body.clone() }
    }

    fn end_body(&self, account_key: PublicKey) -> Body {
        Body {
            account_key,
            devices: Vec::new(),
            revoked: self.revoked_after(&[]),
            successions: Vec::new(),
            recovery_key: None,
            burned: true,
            ..self.next_body()
        }
    }

    fn restart_body(&self, key: PublicKey, device: PublicKey) -> Body {
        let fresh = Body::fresh(self.address().clone(), key, device);
        Body { version: self.version() + 1, previous: self.digest(), ..fresh }
    }

    fn revoked_after(&self, devices: &[PublicKey]) -> Vec<PublicKey> {
        let leaving = self.devices().iter().filter(|key| !devices.contains(key));
        let mut revoked: Vec<_> = self.revoked().iter().chain(leaving).copied().collect();
        revoked.split_off(revoked.len().saturating_sub(MAX_REVOKED))
    }

    fn successions_before_next(&self) -> &[Succession] {
        let all = &self.body.successions;
        &all[all.len().saturating_sub(MAX_SUCCESSIONS - 1)..]
    }

    fn digest(&self) -> Bytes {
        Bytes::copy_from_slice(&Sha256::digest(&self.signed))
    }
}

impl Body {
    fn fresh(address: Address, account_key: PublicKey, device: PublicKey) -> Self {
        Self {
            address,
            version: 1,
            previous: Bytes::new(),
            account_key,
            devices: vec![device],
            revoked: Vec::new(),
            successions: Vec::new(),
            recovery_key: None,
            burned: false,
        }
    }
}

impl From<RecordError> for WireError {
    fn from(error: RecordError) -> Self {
        Self::bad_request(error.to_string())
    }
}
