//! Seals what auth hands out or parks for a short time, under the keys of kind `session`.
//!
//! A sealed value is the key's version in four bytes, then a Protobuf message as [`Key::seal`]
//! leaves it. The message's purpose is authenticated, so one kind never opens as another.

use prost::Message;
use qpc_keyring::Key;
use qpc_runtime::{
    Context, Fatal,
    database::{Keyring, PgPool},
};
use zeroize::Zeroizing;

pub(crate) struct SessionKeys(Keyring<SessionKey>);

/// A message that only auth writes and reads.
pub(crate) trait Sealed: Message + Default {
    /// Unique to the type and its layout.
    const PURPOSE: &'static str;
}

struct SessionKey {
    sealing: Key,
    tagging: Key,
}

impl SessionKeys {
    pub(crate) async fn load(context: &Context, pool: &PgPool) -> Result<Self, Fatal> {
        let generate = || Key::generate().expose().to_vec();
        let parse = |bytes: &[u8]| {
            Key::from_bytes(bytes).map(|key| SessionKey {
                sealing: Key::derive(key.expose(), "qpc session sealing v1"),
                tagging: Key::derive(key.expose(), "qpc session tagging v1"),
            })
        };
        Keyring::load(context, pool, "session", generate, parse).await.map(Self)
    }

    pub(crate) fn seal<T: Sealed>(&self, message: &T) -> Vec<u8> {
        let (version, key) = self.0.current();
        let plaintext = Zeroizing::new(message.encode_to_vec());
        [&version.to_be_bytes()[..], &key.sealing.seal(T::PURPOSE.as_bytes(), &plaintext)].concat()
    }

    pub(crate) fn open<T: Sealed>(&self, sealed: &[u8]) -> Option<T> {
        let (version, sealed) = sealed.split_first_chunk()?;
        let key = self.0.version(u32::from_be_bytes(*version))?;
        T::decode(&key.sealing.open(T::PURPOSE.as_bytes(), sealed).ok()?[..]).ok()
    }

    /// A stand-in for `parts` that tells a reader of the database nothing about them.
    pub(crate) fn tag(&self, parts: &[&[u8]]) -> [u8; 32] {
        self.0.current().1.tagging.tag(parts)
    }
}
