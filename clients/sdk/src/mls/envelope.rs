//! Seals a few bytes to the holder of an Ed25519 key, by HPKE. It does not show who sealed them.

use bytes::Bytes;
use openmls_traits::{
    crypto::OpenMlsCrypto,
    types::{HpkeAeadType, HpkeCiphertext, HpkeConfig, HpkeKdfType, HpkeKemType},
};
use qpc_identity::PublicKey;
use zeroize::Zeroizing;

use super::provider::CRYPTO;

const FORMAT: u8 = 1;

/// One kind of sealed value, by its label. No kind opens as another.
pub(crate) struct Envelope(pub(crate) &'static str);

impl Envelope {
    /// `None` for a key that nothing can be sealed to.
    pub(crate) fn seal(
        &self,
        reader: PublicKey,
        context: &[u8],
        plaintext: &[u8],
    ) -> Option<Bytes> {
        let sealed = CRYPTO
            .hpke_seal(hpke(), &reader.to_x25519()?, self.0.as_bytes(), context, plaintext)
            .ok()?;
        Some(
            [&[FORMAT], sealed.kem_output.as_slice(), sealed.ciphertext.as_slice()].concat().into(),
        )
    }

    pub(crate) fn open(
        &self,
        secret: &[u8; 32],
        context: &[u8],
        sealed: &[u8],
    ) -> Option<Zeroizing<Vec<u8>>> {
        let (kem_output, ciphertext) = sealed.strip_prefix(&[FORMAT])?.split_at_checked(32)?;
        let sealed =
            HpkeCiphertext { kem_output: kem_output.into(), ciphertext: ciphertext.into() };
        CRYPTO
            .hpke_open(hpke(), &sealed, secret, self.0.as_bytes(), context)
            .ok()
            .map(Zeroizing::new)
    }
}

fn hpke() -> HpkeConfig {
    HpkeConfig(HpkeKemType::DhKem25519, HpkeKdfType::HkdfSha256, HpkeAeadType::ChaCha20Poly1305)
}
