//! C2SP checkpoints: signed notes that give the log's origin, size and root.

use base64::{Engine, prelude::BASE64_STANDARD};
use ed25519_dalek::{SigningKey, VerifyingKey};
use signed_note::{Note, Signature, StandardVerifier, Verifier, VerifierList};
use tlog_tiles::{Checkpoint, Hash};

use crate::ProofError;

/// Leaves room for the cosignatures of some dozens of witnesses.
const MAX_NOTE_BYTES: usize = 16 * 1024;
const MAX_KEY_BYTES: usize = 512;

/// The first line of a domain's checkpoints, and the name of the key that signs them.
pub fn origin(domain: &str) -> String {
    format!("{domain}/qpc/directory")
}

/// Signs the checkpoints of one domain.
pub struct CheckpointSigner {
    key: SigningKey,
    verifier_key: String,
    verifier: StandardVerifier,
}

impl CheckpointSigner {
    /// `None` if `domain` cannot be part of a key's name.
    pub fn new(domain: &str, key: SigningKey) -> Option<Self> {
        let verifier_key =
            signed_note::new_ed25519_verifier_key(&origin(domain), &key.verifying_key());
        let verifier = StandardVerifier::new(&verifier_key).ok()?;
        (!domain.contains(char::is_control)).then_some(Self { key, verifier_key, verifier })
    }

    /// The public key, in signed-note form.
    pub fn verifier_key(&self) -> &str {
        &self.verifier_key
    }

    pub fn sign(&self, size: u64, root: Hash) -> Vec<u8> {
        const CHECKED: &str = "the origin was checked when the signer was made";
        let origin = self.verifier.name();
        let text = Checkpoint::new(origin, size, root, "").expect(CHECKED).to_bytes();
        let signature = ed25519_dalek::Signer::sign(&self.key, &text).to_vec();
        let signature =
            Signature::new(origin.to_owned(), self.verifier.key_id(), signature).expect(CHECKED);
        Note::new(&text, &[signature]).expect(CHECKED).to_bytes()
    }
}

/// The checkpoint in `note`, if `key` signed it for `domain`. Other signatures are passed over.
pub(crate) fn open(domain: &str, key: &str, note: &[u8]) -> Result<Checkpoint, ProofError> {
    const MALFORMED: ProofError = ProofError::Malformed("checkpoint");
    let verifier = verifier(key).ok_or(ProofError::Malformed("checkpoint key"))?;
    let origin = origin(domain);
    if verifier.name() != origin {
        return Err(ProofError::WrongOrigin(domain.to_owned()));
    }
    if note.len() > MAX_NOTE_BYTES {
        return Err(MALFORMED);
    }
    let note = Note::from_bytes(note).map_err(|_| MALFORMED)?;
    note.verify(&VerifierList::new(vec![Box::new(verifier)]))
        .map_err(|_| ProofError::BadSignature)?;
    let checkpoint = Checkpoint::from_bytes(note.text()).map_err(|_| MALFORMED)?;
    if checkpoint.origin() != origin {
        return Err(ProofError::WrongOrigin(domain.to_owned()));
    }
    Ok(checkpoint)
}

/// Anyone can sign under a key of small order, so its checkpoints would be no evidence.
fn verifier(key: &str) -> Option<StandardVerifier> {
    if key.len() > MAX_KEY_BYTES {
        return None;
    }
    let bytes = BASE64_STANDARD.decode(key.splitn(3, '+').nth(2)?).ok()?;
    let point = VerifyingKey::try_from(bytes.get(1..)?).ok()?;
    StandardVerifier::new(key).ok().filter(|_| !point.is_weak())
}
