//! A group's settings, which so far are its name, and the notes that carry them.
//!
//! The group's public state holds only their salted hash, which only an admin can change. So
//! anyone may hand the settings over, and nobody can hand over false ones.

use bytes::Bytes;
use prost::Message;
use qpc_identity::PublicKey;
use qpc_wire::{ChannelId, pb};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use sha2::{Digest, Sha256};
use unicode_normalization::UnicodeNormalization;

use super::Envelope;
use crate::{Error, Result};

const NAME_CHARS: usize = 100;
const NAME_STEP: usize = 128;

const NOTE: Envelope = Envelope("qpc note v1");

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Settings {
    pub(crate) name: String,
    /// Passed on as they came, with whatever a later release has put in.
    encoded: ByteBuf,
}

impl Settings {
    pub(crate) fn new(name: &str) -> Result<Self> {
        let name = Self::canonical_name(name)?;
        let settings = pb::GroupSettings {
            salt: Bytes::copy_from_slice(&rand::random::<[u8; 32]>()),
            padding: vec![0; (name.len() + 1).next_multiple_of(NAME_STEP) - name.len()].into(),
            name,
        };
        Ok(Self { encoded: settings.encode_to_vec().into(), name: settings.name })
    }

    /// A name as people type it, without the spaces around it and in one Unicode form.
    pub(crate) fn canonical_name(name: &str) -> Result<String> {
        let name: String = name.trim().nfc().take(NAME_CHARS + 1).collect();
        if !(1..=NAME_CHARS).contains(&name.chars().count()) || name.contains(char::is_control) {
            return Err(Error::Input(format!(
                "a group's name has 1 to {NAME_CHARS} characters, and no control character"
            )));
        }
        Ok(name)
    }

    pub(crate) fn hash(&self) -> [u8; 32] {
        Sha256::digest(&self.encoded).into()
    }

    /// `None` for a key that nothing can be sealed to.
    pub(crate) fn seal(&self, channel: ChannelId, reader: PublicKey) -> Option<Bytes> {
        NOTE.seal(reader, channel.as_slice(), &self.encoded)
    }

    /// The caller must compare their hash with the charter's.
    pub(crate) fn open(channel: ChannelId, secret: &[u8; 32], note: &[u8]) -> Option<Self> {
        Self::parse(NOTE.open(secret, channel.as_slice(), note)?.to_vec())
    }

    pub(super) fn parse(encoded: Vec<u8>) -> Option<Self> {
        let name =
            Self::canonical_name(&pb::GroupSettings::decode(&encoded[..]).ok()?.name).ok()?;
        Some(Self { name, encoded: encoded.into() })
    }
}

#[cfg(test)]
mod tests {
    use qpc_identity::DeviceKey;

    use super::*;

    #[test]
    fn a_note_opens_only_for_its_reader_and_its_channel() {
        let (reader, channel) = (DeviceKey::generate(), ChannelId([1; 16]));
        let settings = Settings::new(" Cafe\u{301} ").unwrap();
        assert_eq!(settings.name, "Café");
        let note = settings.seal(channel, reader.public()).unwrap();
        assert_eq!(Settings::open(channel, &reader.to_x25519(), &note), Some(settings));
        assert_eq!(Settings::open(ChannelId([2; 16]), &reader.to_x25519(), &note), None);
        assert_eq!(Settings::open(channel, &DeviceKey::generate().to_x25519(), &note), None);
    }

    #[test]
    fn neither_the_hash_nor_the_length_tells_short_names_apart() {
        let [one, again, other] =
            ["team", "team", "a much longer name"].map(|name| Settings::new(name).unwrap());
        assert_ne!(one.hash(), again.hash());
        assert_eq!(one.encoded.len(), other.encoded.len());
    }
}
