//! Encryption of secrets at rest, for the server's keyring and the client's store alike.
//!
//! A sealed value is the format byte 1, a random 24-byte nonce, and XChaCha20-Poly1305 ciphertext.
//! Its context is authenticated but not stored, so a value moved to another place does not open.

use std::fmt;

use chacha20poly1305::{
    KeyInit, XChaCha20Poly1305, XNonce,
    aead::{Aead, Payload},
};
use hkdf::Hkdf;
use hmac::{Hmac, Mac};
use rand::{RngCore, rngs::OsRng};
use sha2::Sha256;
use zeroize::{ZeroizeOnDrop, Zeroizing};

const FORMAT: u8 = 1;
const NONCE_BYTES: usize = 24;

/// A symmetric key that wipes itself and does not print.
#[derive(Clone, ZeroizeOnDrop)]
pub struct Key([u8; 32]);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum OpenError {
    #[error("the key is wrong or the data is damaged")]
    Refused,
    #[error("the data has format {0}, which a newer release wrote")]
    UnknownFormat(u8),
}

impl Key {
    pub fn generate() -> Self {
        let mut key = Self([0; 32]);
        OsRng.fill_bytes(&mut key.0);
        key
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    /// Derives a key for one `purpose` by HKDF-SHA-256. Stretch a password before it comes here.
    pub fn derive(secret: &[u8], purpose: &str) -> Self {
        let mut key = Self([0; 32]);
        Hkdf::<Sha256>::new(None, secret)
            .expand(purpose.as_bytes(), &mut key.0)
            .expect("32 bytes is a valid HKDF length");
        key
    }

    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }

    /// HMAC-SHA-256 over the parts, each with its length. Use a key for this or for sealing, not both.
    pub fn tag(&self, parts: &[&[u8]]) -> [u8; 32] {
        let mut mac =
            <Hmac<Sha256> as Mac>::new_from_slice(&self.0).expect("HMAC takes any key length");
        for part in parts {
            mac.update(&(part.len() as u64).to_be_bytes());
            mac.update(part);
        }
        mac.finalize().into_bytes().into()
    }

    pub fn seal(&self, context: &[u8], plaintext: &[u8]) -> Vec<u8> {
        let mut nonce = XNonce::default();
        OsRng.fill_bytes(&mut nonce);
        let ciphertext = self
            .cipher()
            .encrypt(&nonce, Payload { msg: plaintext, aad: context })
            .expect("a value in memory is below the cipher's 256 GiB limit");
        [&[FORMAT][..], &nonce, &ciphertext].concat()
    }

    pub fn open(&self, context: &[u8], sealed: &[u8]) -> Result<Zeroizing<Vec<u8>>, OpenError> {
        let (&format, rest) = sealed.split_first().ok_or(OpenError::Refused)?;
        if format != FORMAT {
            return Err(OpenError::UnknownFormat(format));
        }
        let (nonce, ciphertext) =
            rest.split_first_chunk::<NONCE_BYTES>().ok_or(OpenError::Refused)?;
        let plaintext =
            self.cipher().decrypt(nonce.into(), Payload { msg: ciphertext, aad: context });
        plaintext.map(Zeroizing::new).map_err(|_| OpenError::Refused)
    }

    fn cipher(&self) -> XChaCha20Poly1305 {
        XChaCha20Poly1305::new((&self.0).into())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_whole_and_with_its_key_and_context() {
        let key = Key::generate();
        let sealed = key.seal(b"here", b"secret");
        assert_eq!(&key.open(b"here", &sealed).unwrap()[..], b"secret");
        assert_eq!(key.open(b"there", &sealed), Err(OpenError::Refused));
        assert_eq!(Key::generate().open(b"here", &sealed), Err(OpenError::Refused));
        for at in 0..sealed.len() {
            let mut damaged = sealed.clone();
            damaged[at] ^= 1;
            assert!(key.open(b"here", &damaged).is_err());
            assert!(key.open(b"here", &sealed[..at]).is_err());
        }
    }

    #[test]
    fn derivation_matches_rfc_5869_test_case_3() {
        let key = Key::derive(&[0x0b; 22], "");
        assert_eq!(
            hex::encode(key.expose()),
            "8da4e775a563c18f715f802a063c5a31b8a11f5c5ee1879ec3454e5f3c738d2d"
        );
    }

    #[test]
    fn a_tag_depends_on_where_its_parts_divide() {
        let key = Key::generate();
        assert_ne!(key.tag(&[b"ab", b"c"]), key.tag(&[b"a", b"bc"]));
    }
}

#[cfg(test)]
mod fuzz {
    use super::*;

    #[test]
    fn only_what_was_sealed_opens() {
        let key = Key::derive(b"secret", "fuzzing");
        let plaintexts: [&[u8]; 3] = [b"", b"short", &[7; 200]];
        let samples = plaintexts.map(|plaintext| key.seal(b"here", plaintext));
        qpc_fuzz::fuzz("envelope", &samples, |sealed| {
            let expected = match (samples.iter().position(|it| it == sealed), sealed.first()) {
                (Some(index), _) => Ok(plaintexts[index].to_vec().into()),
                (None, Some(&format)) if format != FORMAT => Err(OpenError::UnknownFormat(format)),
                (None, _) => Err(OpenError::Refused),
            };
            assert_eq!(key.open(b"here", sealed), expected);
            expected.is_ok()
        });
    }
}
