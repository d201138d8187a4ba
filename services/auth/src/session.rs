//! Seals what auth hands out or parks for a short time, under the keys of kind `session`.
//!
//! A sealed value is the key's version in four bytes, then a Protobuf message as [`Key::seal`]
//! leaves it. The message's purpose is authenticated, so one kind never opens as another.

use prost::Message;
use qpc_keyring::Key;
use qpc_runtime::{
    Context, Fatal,
    database::{Keyring, PgPool},
    keys::SESSION,
};
use tokio::sync::watch;
use zeroize::Zeroizing;

pub(crate) struct SessionKeys(watch::Sender<Keyring<SessionKey>>);

/// A message that only auth writes and reads.
pub(crate) trait Sealed: Message + Default {
    /// Unique to the type and its layout.
    const PURPOSE: &'static str;
}

pub(crate) struct SessionKey {
    sealing: Key,
    tagging: Key,
}

impl SessionKeys {
    pub(crate) async fn load(context: &Context, pool: &PgPool) -> Result<Self, Fatal> {
        read(context, pool).await.map(watch::Sender::new).map(Self)
    }

    pub(crate) async fn reload(&self, context: &Context, pool: &PgPool) -> Result<(), Fatal> {
        self.0.send_replace(read(context, pool).await?);
        context.hold(self.0.borrow().held(SESSION));
        Ok(())
    }

    pub(crate) fn changes(&self) -> watch::Receiver<Keyring<SessionKey>> {
        self.0.subscribe()
    }

    pub(crate) fn seal<T: Sealed>(&self, message: &T) -> Vec<u8> {
        let keyring = self.0.borrow();
        let (version, key) = keyring.current();
        let plaintext = Zeroizing::new(message.encode_to_vec());
        [&version.to_be_bytes()[..], &key.sealing.seal(T::PURPOSE.as_bytes(), &plaintext)].concat()
    }

    pub(crate) fn open<T: Sealed>(&self, sealed: &[u8]) -> Option<T> {
        let ((version, sealed), keyring) = (sealed.split_first_chunk()?, self.0.borrow());
        let key = keyring.version(u32::from_be_bytes(*version))?;
        T::decode(&key.sealing.open(T::PURPOSE.as_bytes(), sealed).ok()?[..]).ok()
    }

    /// A stand-in for `parts` that tells a reader of the database nothing about them.
    pub(crate) fn tag(&self, parts: &[&[u8]]) -> [u8; 32] {
        self.0.borrow().current().1.tagging.tag(parts)
    }
}

pub(crate) fn key_version(sealed: &[u8]) -> Option<u32> {
    sealed.first_chunk().copied().map(u32::from_be_bytes)
}

pub(crate) fn generate() -> Vec<u8> {
    Key::generate().expose().to_vec()
}

async fn read(context: &Context, pool: &PgPool) -> Result<Keyring<SessionKey>, Fatal> {
    let parse = |bytes: &[u8]| {
        Key::from_bytes(bytes).map(|key| SessionKey {
            sealing: Key::derive(key.expose(), "qpc session sealing v1"),
            tagging: Key::derive(key.expose(), "qpc session tagging v1"),
        })
    };
    Keyring::load(context, pool, SESSION, generate, parse).await
}

#[cfg(test)]
mod fuzz {
    use qpc_wire::pb;

    use super::*;

    impl Sealed for pb::CheckTokenResponse {
        const PURPOSE: &'static str = "a token";
    }

    impl Sealed for pb::Caller {
        const PURPOSE: &'static str = "something else";
    }

    #[test]
    fn a_token_opens_only_as_it_was_issued_and_for_its_purpose() {
        let keys = |current| {
            let key = |version: u32| {
                let key = Key::derive(&version.to_be_bytes(), "fuzzing");
                (version, SessionKey { sealing: key.clone(), tagging: key })
            };
            SessionKeys(watch::Sender::new(Keyring::new(current, [1, 2].map(key).into()).unwrap()))
        };
        let token = pb::CheckTokenResponse { address: "a@a.example".into(), ..Default::default() };
        let (samples, keys) = ([1, 2].map(|version| keys(version).seal(&token)), keys(2));
        qpc_fuzz::fuzz("login-token", &samples, |sealed| {
            let was_issued = samples.iter().any(|sample| sample == sealed);
            assert_eq!(keys.open(sealed).as_ref(), was_issued.then_some(&token));
            assert_eq!(keys.open::<pb::Caller>(sealed), None);
            was_issued
        });
    }
}
