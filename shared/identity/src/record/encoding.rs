//! Reads and writes a `SignedRecord`.

use std::collections::BTreeSet;

use bytes::Bytes;
use prost::Message;
use qpc_wire::pb;

use super::{Body, MAX_SUCCESSIONS, Record, RecordError, Succession};
use crate::{AccountKey, Address, PublicKey};

const LATEST_FORMAT: u32 = 2;
const MAX_BYTES: usize = 16 * 1024;

impl Record {
    /// Reads a `SignedRecord`, and checks its signatures.
    pub fn parse(signed: &[u8]) -> Result<Self, RecordError> {
        let (record, envelope) = Self::read(signed)?;
        let is_signed = record.account_key().signed_record(&envelope.record, &envelope.signature);
        (is_signed && record.body.has_signed_successions())
            .then_some(record)
            .ok_or(RecordError::BadSignature)
    }

    /// Reads a record that [`Record::parse`] has accepted before, from a store that nobody else can
    /// write. It saves checking the signatures for every message.
    pub fn parse_checked(signed: &[u8]) -> Result<Self, RecordError> {
        Self::read(signed).map(|(record, _)| record)
    }

    fn read(signed: &[u8]) -> Result<(Self, pb::SignedRecord), RecordError> {
        use RecordError::Malformed;
        if signed.len() > MAX_BYTES {
            return Err(Malformed);
        }
        let envelope = pb::SignedRecord::decode(signed).map_err(|_| Malformed)?;
        // The signature does not cover the envelope, so only one encoding of it may pass.
        if envelope.encode_to_vec() != signed {
            return Err(Malformed);
        }
        let fields = pb::AccountRecord::decode(envelope.record.clone()).map_err(|_| Malformed)?;
        let format = fields.format;
        if !(1..=LATEST_FORMAT).contains(&format) {
            return Err(RecordError::UnknownFormat(format));
        }
        let body = Body::decode(fields).filter(|body| body.format() == format && body.is_sound());
        Ok((
            Self { signed: Bytes::copy_from_slice(signed), body: body.ok_or(Malformed)? },
            envelope,
        ))
    }
}

impl Body {
    pub(super) fn sign(self, key: &AccountKey) -> Record {
        let body = Self { account_key: key.public(), ..self };
        let record = body.encode().encode_to_vec();
        let signature = Bytes::copy_from_slice(&key.sign_record(&record));
        let signed = pb::SignedRecord { record: record.into(), signature }.encode_to_vec().into();
        Record { signed, body }
    }

    /// The oldest that holds it, so that no reader passes over a field that matters.
    fn format(&self) -> u32 {
        if self.successions.is_empty() && self.recovery_key.is_none() && !self.burned {
            1
        } else {
            2
        }
    }

    fn is_sound(&self) -> bool {
        let is_chained = match self.version {
            1 => self.previous.is_empty(),
            version => (2..=u64::from(u32::MAX)).contains(&version) && self.previous.len() == 32,
        };
        let versions = || self.successions.iter().map(|succession| succession.version);
        let old_keys = self.successions.iter().map(|succession| &succession.key);
        is_chained
            && are_distinct(self.devices.iter().chain(&self.revoked))
            && are_distinct(old_keys.chain([&self.account_key]))
            && self.successions.len() <= MAX_SUCCESSIONS
            && versions().is_sorted_by(|earlier, later| earlier < later)
            && versions().all(|version| (2..=self.version).contains(&version))
            && (!self.burned || self.devices.is_empty() && self.recovery_key.is_none())
    }

    fn has_signed_successions(&self) -> bool {
        let later = self.successions.iter().skip(1).map(|next| next.key).chain([self.account_key]);
        self.successions.iter().zip(later).all(|(one, next)| {
            one.key.signed_succession(&self.address, one.version, next, &one.signature)
        })
    }

    fn decode(fields: pb::AccountRecord) -> Option<Self> {
        let keys = |devices: &[pb::Device]| {
            devices
                .iter()
                .map(|device| PublicKey::parse(&device.signature_key))
                .collect::<Option<_>>()
        };
        let succession = |one: pb::Succession| {
            let key = PublicKey::parse(&one.account_key)?;
            Some(Succession { key, version: one.version, signature: one.signature })
        };
        Some(Self {
            address: Address::from_canonical(&fields.address).ok()?,
            version: fields.version,
            previous: fields.previous,
            account_key: PublicKey::parse(&fields.account_key)?,
            devices: keys(&fields.devices)?,
            revoked: keys(&fields.revoked_devices)?,
            successions: fields.successions.into_iter().map(succession).collect::<Option<_>>()?,
            recovery_key: match &fields.recovery_key[..] {
                [] => None,
                key => Some(PublicKey::parse(key)?),
            },
            burned: fields.burned,
        })
    }

    fn encode(&self) -> pb::AccountRecord {
        let bytes = |key: &PublicKey| Bytes::copy_from_slice(&key.0);
        let listed = |keys: &[PublicKey]| {
            keys.iter().map(|key| pb::Device { signature_key: bytes(key) }).collect()
        };
        let succession = |one: &Succession| pb::Succession {
            account_key: bytes(&one.key),
            version: one.version,
            signature: one.signature.clone(),
        };
        pb::AccountRecord {
            format: self.format(),
            address: self.address.to_string(),
            version: self.version,
            previous: self.previous.clone(),
            account_key: bytes(&self.account_key),
            devices: listed(&self.devices),
            revoked_devices: listed(&self.revoked),
            successions: self.successions.iter().map(succession).collect(),
            recovery_key: self.recovery_key.as_ref().map(bytes).unwrap_or_default(),
            burned: self.burned,
        }
    }
}

fn are_distinct<'a>(mut keys: impl Iterator<Item = &'a PublicKey>) -> bool {
    let mut seen = BTreeSet::new();
    keys.all(|key| seen.insert(key))
}
