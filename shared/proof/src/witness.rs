//! Witnesses' keys and cosignatures, by C2SP tlog-cosignature: Ed25519 over a time and a checkpoint.

use std::{fmt, str::FromStr};

use base64::{Engine, prelude::BASE64_STANDARD};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};

use crate::{Checkpoint, checkpoint::signature_line};

/// The signed-note type of a timestamped Ed25519 cosignature.
const KEY_TYPE: u8 = 4;
const MAX_NAME_BYTES: usize = 200;

/// A witness's name and public key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WitnessKey {
    name: String,
    key: VerifyingKey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a witness's key looks like NAME+8 hexadecimal digits+44 characters; copy all of it")]
pub struct WitnessKeyError;

/// A witness's private key.
pub struct Cosigner {
    key: SigningKey,
    public: WitnessKey,
}

impl WitnessKey {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether one private key serves both, whatever their names.
    pub fn is_same_key(&self, other: &Self) -> bool {
        self.key == other.key
    }

    /// When, in seconds since 1970, this witness said that `checkpoint` was the largest it had seen.
    pub fn cosigned_at(&self, checkpoint: &Checkpoint) -> Option<u64> {
        let signature = checkpoint.signatures(&self.name, self.id()).next()?;
        let (time, signature) = signature.split_first_chunk()?;
        let time = u64::from_be_bytes(*time);
        let signature = Signature::from_slice(signature).ok()?;
        self.key.verify_strict(&message(checkpoint, time), &signature).ok()?;
        i64::try_from(time).is_ok().then_some(time)
    }

    fn new(name: &str, key: VerifyingKey) -> Option<Self> {
        let is_valid = signed_note::is_key_name_valid(name)
            && name.len() <= MAX_NAME_BYTES
            && !name.contains(|c: char| c.is_control() || c == ',');
        (is_valid && !key.is_weak()).then(|| Self { name: name.to_owned(), key })
    }

    fn typed_key(&self) -> Vec<u8> {
        [&[KEY_TYPE], &self.key.as_bytes()[..]].concat()
    }

    fn id(&self) -> u32 {
        signed_note::key_id(&self.name, &self.typed_key())
    }
}

impl fmt::Display for WitnessKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{:08x}+{}", self.name, self.id(), BASE64_STANDARD.encode(self.typed_key()))
    }
}

impl FromStr for WitnessKey {
    type Err = WitnessKeyError;

    fn from_str(text: &str) -> Result<Self, WitnessKeyError> {
        let read = || {
            let (name, rest) = text.split_once('+')?;
            let bytes = BASE64_STANDARD.decode(rest.split_once('+')?.1).ok()?;
            Self::new(name, VerifyingKey::try_from(bytes.get(1..)?).ok()?)
        };
        // Writing it again checks its type and its id.
        read().filter(|key| key.to_string() == text).ok_or(WitnessKeyError)
    }
}

impl Cosigner {
    /// `None` if `name` is empty or long, or holds a space, a comma or a plus sign.
    pub fn new(name: &str, key: SigningKey) -> Option<Self> {
        Some(Self { public: WitnessKey::new(name, key.verifying_key())?, key })
    }

    pub fn public(&self) -> &WitnessKey {
        &self.public
    }

    /// The line to add to the checkpoint's note.
    pub fn cosign(&self, checkpoint: &Checkpoint, time: u64) -> String {
        let signature = self.key.sign(&message(checkpoint, time)).to_bytes();
        signature_line(
            &self.public.name,
            self.public.id(),
            &[&time.to_be_bytes()[..], &signature].concat(),
        )
    }
}

fn message(checkpoint: &Checkpoint, time: u64) -> Vec<u8> {
    format!("cosignature/v1\ntime {time}\n{}", checkpoint.text()).into()
}
