//! The account record: an account's key and devices, signed, in a chain of versions.

use std::collections::BTreeSet;

use bytes::Bytes;
use prost::Message;
use qpc_wire::{DeviceId, WireError, pb};
use sha2::{Digest, Sha256};

use crate::{AccountKey, Address, PublicKey};

const FORMAT: u32 = 1;
const MAX_BYTES: usize = 16 * 1024;
const MAX_REVOKED: usize = 200;

/// A record that is well formed and signed by the key it names. Whether that key is the
/// account's own is for the directory to prove.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    signed: Bytes,
    address: Address,
    version: u64,
    previous: Bytes,
    account_key: PublicKey,
    devices: Vec<PublicKey>,
    revoked: Vec<PublicKey>,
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
        Self::sign(address, 1, Bytes::new(), key, vec![device], Vec::new())
    }

    /// The next version, listing `devices`. Any that this version lists beside them are revoked.
    pub fn next(&self, key: &AccountKey, devices: Vec<PublicKey>) -> Self {
        let revoked = self.revoked_after(&devices);
        Self::sign(self.address.clone(), self.version + 1, self.digest(), key, devices, revoked)
    }

    /// Reads a `SignedRecord`, and checks its signature.
    pub fn parse(signed: &[u8]) -> Result<Self, RecordError> {
        Self::read(signed, PublicKey::signed_record)
    }

    /// Reads a record that [`Record::parse`] has accepted before, from a store that nobody else can
    /// write. It saves checking the signature for every message.
    pub fn parse_checked(signed: &[u8]) -> Result<Self, RecordError> {
        Self::read(signed, |_, _, _| true)
    }

    fn read(
        signed: &[u8],
        is_signed: fn(&PublicKey, &[u8], &[u8]) -> bool,
    ) -> Result<Self, RecordError> {
        use RecordError::Malformed;
        if signed.len() > MAX_BYTES {
            return Err(Malformed);
        }
        let envelope = pb::SignedRecord::decode(signed).map_err(|_| Malformed)?;
        // The signature does not cover the envelope, so only one encoding of it may pass.
        if envelope.encode_to_vec() != signed {
            return Err(Malformed);
        }
        let body = pb::AccountRecord::decode(envelope.record.clone()).map_err(|_| Malformed)?;
        if body.format != FORMAT {
            return Err(RecordError::UnknownFormat(body.format));
        }
        let account_key = PublicKey::parse(&body.account_key).ok_or(Malformed)?;
        if !is_signed(&account_key, &envelope.record, &envelope.signature) {
            return Err(RecordError::BadSignature);
        }
        let keys = |devices: &[pb::Device]| {
            let keys = devices.iter().map(|device| PublicKey::parse(&device.signature_key));
            keys.collect::<Option<Vec<_>>>().ok_or(Malformed)
        };
        let (devices, revoked) = (keys(&body.devices)?, keys(&body.revoked_devices)?);
        let distinct: BTreeSet<_> = devices.iter().chain(&revoked).collect();
        let chained = match body.version {
            1 => body.previous.is_empty(),
            version => (2..=u64::from(u32::MAX)).contains(&version) && body.previous.len() == 32,
        };
        if !chained || distinct.len() != devices.len() + revoked.len() {
            return Err(Malformed);
        }
        Ok(Self {
            signed: Bytes::copy_from_slice(signed),
            address: Address::from_canonical(&body.address).map_err(|_| Malformed)?,
            version: body.version,
            previous: body.previous,
            account_key,
            devices,
            revoked,
        })
    }

    /// Whether this is the version right after `earlier`, under the same account key, and
    /// carries every revocation over.
    pub fn follows(&self, earlier: &Self) -> bool {
        self.address == earlier.address
            && self.account_key == earlier.account_key
            && self.version == earlier.version + 1
            && self.previous == earlier.digest()
            && self.revoked == earlier.revoked_after(&self.devices)
    }

    /// Whether every device that `earlier` revokes still is revoked, as far as a record remembers.
    pub fn upholds(&self, earlier: &Self) -> bool {
        let may_forget = |key| self.revoked.len() >= MAX_REVOKED && !self.devices.contains(key);
        earlier.revoked.iter().all(|key| self.revoked.contains(key) || may_forget(key))
    }

    /// The encoded `SignedRecord`.
    pub fn as_bytes(&self) -> &Bytes {
        &self.signed
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    /// From 1 to `u32::MAX`.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn account_key(&self) -> PublicKey {
        self.account_key
    }

    pub fn devices(&self) -> &[PublicKey] {
        &self.devices
    }

    /// The most recent of the devices that the account once listed.
    pub fn revoked(&self) -> &[PublicKey] {
        &self.revoked
    }

    pub fn device_ids(&self) -> impl Iterator<Item = DeviceId> {
        self.devices.iter().map(|key| key.device_id(&self.address))
    }

    fn revoked_after(&self, devices: &[PublicKey]) -> Vec<PublicKey> {
        let leaving = self.devices.iter().filter(|key| !devices.contains(key));
        let mut revoked: Vec<_> = self.revoked.iter().chain(leaving).copied().collect();
        revoked.split_off(revoked.len().saturating_sub(MAX_REVOKED))
    }

    fn digest(&self) -> Bytes {
        Bytes::copy_from_slice(&Sha256::digest(&self.signed))
    }

    fn sign(
        address: Address,
        version: u64,
        previous: Bytes,
        key: &AccountKey,
        devices: Vec<PublicKey>,
        revoked: Vec<PublicKey>,
    ) -> Self {
        let bytes = |key: &PublicKey| Bytes::copy_from_slice(&key.0);
        let listed = |keys: &[PublicKey]| {
            keys.iter().map(|key| pb::Device { signature_key: bytes(key) }).collect()
        };
        let record = pb::AccountRecord {
            format: FORMAT,
            address: address.to_string(),
            version,
            previous: previous.clone(),
            account_key: bytes(&key.public()),
            devices: listed(&devices),
            revoked_devices: listed(&revoked),
        }
        .encode_to_vec();
        let signature = Bytes::copy_from_slice(&key.sign_record(&record));
        let signed = pb::SignedRecord { record: record.into(), signature }.encode_to_vec().into();
        Self { signed, address, version, previous, account_key: key.public(), devices, revoked }
    }
}

impl From<RecordError> for WireError {
    fn from(error: RecordError) -> Self {
        Self::bad_request(error.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::DeviceKey;

    fn first(key: &AccountKey) -> Record {
        Record::first(
            Address::from_canonical("alice@a.example").unwrap(),
            key,
            DeviceKey::generate().public(),
        )
    }

    #[test]
    fn a_record_with_any_byte_changed_or_added_is_refused() {
        let record = first(&AccountKey::generate());
        assert_eq!(Record::parse(record.as_bytes()).as_ref(), Ok(&record));
        for at in 0..record.as_bytes().len() {
            let mut changed = record.as_bytes().to_vec();
            changed[at] ^= 1;
            assert!(Record::parse(&changed).is_err(), "byte {at}");
        }
        let with_unknown_field = [&record.as_bytes()[..], &[0x78, 1]].concat();
        assert_eq!(Record::parse(&with_unknown_field), Err(RecordError::Malformed));
    }

    #[test]
    fn only_the_next_version_by_the_same_key_follows() {
        let key = AccountKey::generate();
        let (one, rival) = (first(&key), first(&key));
        let two = one.next(&key, vec![]);
        assert!(two.follows(&one));
        assert!(!two.follows(&rival));
        assert!(!two.next(&key, vec![]).follows(&one));
        assert!(!one.next(&AccountKey::generate(), vec![]).follows(&one));
    }

    #[test]
    fn a_branch_that_lacks_a_revocation_never_upholds_it() {
        let (key, other) = (AccountKey::generate(), || DeviceKey::generate().public());
        let before = first(&key);
        let revoking = before.next(&key, vec![other()]);
        let (mut true_line, mut branch) = (revoking.clone(), before.clone());
        for _ in 0..MAX_REVOKED + 2 {
            true_line = true_line.next(&key, vec![other()]);
            branch = branch.next(&key, vec![before.devices()[0], other()]);
            assert!(true_line.upholds(&revoking) && !branch.upholds(&revoking));
        }
    }

    #[test]
    fn a_device_listed_twice_is_refused() {
        let key = AccountKey::generate();
        let one = first(&key);
        let two = one.next(&key, vec![one.devices()[0]; 2]);
        assert_eq!(Record::parse(two.as_bytes()), Err(RecordError::Malformed));
    }

    #[test]
    fn a_revoked_device_is_remembered_within_the_size_limit_and_cannot_be_listed_again() {
        let key = AccountKey::generate();
        let mut record = first(&key);
        let mut gone = Vec::new();
        for _ in 0..=MAX_REVOKED {
            gone.push(record.devices()[0]);
            record = record.next(&key, vec![DeviceKey::generate().public()]);
        }
        assert_eq!(Record::parse(record.as_bytes()).unwrap().revoked(), &gone[1..]);
        let back = record.next(&key, vec![record.devices()[0], gone[7]]);
        assert_eq!(Record::parse(back.as_bytes()), Err(RecordError::Malformed));
    }
}
