//! C2SP checkpoints: signed notes that give the log's origin, size and root, and once the server has
//! been restored from a backup, its generation.

use base64::{Engine, prelude::BASE64_STANDARD};
use ed25519_dalek::{SigningKey, VerifyingKey};
use qpc_wire::pb;
use serde::{Deserialize, Serialize};
use signed_note::{Note, Signature, StandardVerifier, Verifier, VerifierList};
use tlog_tiles::Hash;

use crate::ProofError;

/// Leaves room for the cosignatures of some dozens of witnesses.
const MAX_NOTE_BYTES: usize = 16 * 1024;
const MAX_KEY_BYTES: usize = 512;

/// The longest proof in a log of up to 2^63 leaves.
const MAX_PROOF_HASHES: usize = 64;

/// The start of the one extension line that a checkpoint may have.
const GENERATION: &str = "generation ";

const MALFORMED: ProofError = ProofError::Malformed("checkpoint");

/// The first line of a domain's checkpoints, and the name of the key that signs them.
pub fn origin(domain: &str) -> String {
    format!("{domain}/qpc/directory")
}

/// A checkpoint whose signature has been checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub(crate) size: u64,
    pub(crate) root: [u8; 32],
    pub(crate) note: String,
    #[serde(default)]
    pub(crate) generation: u64,
}

/// The public key of a log. Its name is the log's origin.
#[derive(Clone)]
pub struct LogKey {
    text: String,
    verifier: StandardVerifier,
}

/// Signs the checkpoints of one domain.
pub struct CheckpointSigner {
    key: SigningKey,
    public: LogKey,
}

impl Checkpoint {
    /// The log's size, which is also the directory's epoch.
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn root(&self) -> [u8; 32] {
        self.root
    }

    /// When the server was last restored, in seconds since 1970, or 0. The log of a later generation
    /// need not continue this one.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// As it was received, with any other signatures.
    pub fn note(&self) -> &str {
        &self.note
    }

    /// Succeeds if `proof` shows that this log continues the `earlier` one, in no earlier generation.
    pub fn check_extends(
        &self,
        earlier: &Self,
        proof: &[impl AsRef<[u8]>],
    ) -> Result<(), ProofError> {
        let (seen, shown) = (earlier.size, self.size);
        if shown < seen || self.generation < earlier.generation {
            return Err(ProofError::Rollback { seen, shown });
        }
        let proof = hashes(proof).ok_or(ProofError::Malformed("consistency proof"))?;
        // For equal sizes this demands an empty proof and equal roots.
        tlog_tiles::check_tree(&proof, shown, Hash(self.root), seen, Hash(earlier.root))
            .map_err(|_| ProofError::Fork { seen, shown })
    }

    /// What the signatures cover.
    pub(crate) fn text(&self) -> &str {
        self.note.rfind("\n\n").map_or("", |end| &self.note[..=end])
    }

    /// What each line by the key with this name and id holds after the id.
    pub(crate) fn signatures(&self, name: &str, id: u32) -> impl Iterator<Item = Vec<u8>> {
        let lines = self.note[self.text().len()..].split('\n');
        let signatures = lines.filter_map(|line| Signature::from_bytes(line.as_bytes()).ok());
        signatures
            .filter(move |one| (one.name(), one.id()) == (name, id))
            .map(|one| one.signature().to_vec())
    }
}

impl LogKey {
    /// Reads a signed-note verifier key. Anyone can sign under a key of small order, so its
    /// checkpoints would be no evidence, and it is refused.
    pub fn parse(text: &str) -> Option<Self> {
        if text.len() > MAX_KEY_BYTES || text.contains(char::is_control) {
            return None;
        }
        let bytes = BASE64_STANDARD.decode(text.splitn(3, '+').nth(2)?).ok()?;
        let point = VerifyingKey::try_from(bytes.get(1..)?).ok()?;
        let verifier = StandardVerifier::new(text).ok().filter(|_| !point.is_weak())?;
        Some(Self { text: text.to_owned(), verifier })
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn origin(&self) -> &str {
        self.verifier.name()
    }

    /// The checkpoint in `note`, if this key signed it. Other signatures are passed over.
    pub fn open(&self, note: &[u8]) -> Result<Checkpoint, ProofError> {
        let text =
            str::from_utf8(note).ok().filter(|_| note.len() <= MAX_NOTE_BYTES).ok_or(MALFORMED)?;
        let note = Note::from_bytes(note).map_err(|_| MALFORMED)?;
        note.verify(&VerifierList::new(vec![Box::new(self.verifier.clone())]))
            .map_err(|_| ProofError::BadSignature)?;
        let fields = tlog_tiles::Checkpoint::from_bytes(note.text()).map_err(|_| MALFORMED)?;
        if fields.origin() != self.origin() {
            let domain = self.origin().trim_end_matches(&origin(""));
            return Err(ProofError::WrongOrigin(domain.to_owned()));
        }
        let digits = fields.extension().strip_prefix(GENERATION).unwrap_or("0");
        let generation = digits.trim_end().parse().map_err(|_| MALFORMED)?;
        let (size, root) = (fields.size(), *fields.hash());
        // Any other spelling could not be passed on in its short form, and so never be compared.
        if note.text() != self.text_of(size, root, generation) || size.max(generation) >= 1 << 62 {
            return Err(MALFORMED);
        }
        Ok(Checkpoint { size, root: root.0, note: text.to_owned(), generation })
    }

    /// Whether `signature` is this key's word that `next` takes over from it.
    pub(crate) fn hands_over_to(&self, next: &Self, signature: &[u8]) -> bool {
        self.origin() == next.origin() && self.verifier.verify(&handover_text(next), signature)
    }

    /// What a message carries of a checkpoint that this key has opened.
    pub fn shorten(&self, checkpoint: &Checkpoint) -> pb::ShortCheckpoint {
        // Of several signatures by one key, opening checks the first.
        let signature = checkpoint.signatures(self.origin(), self.verifier.key_id()).next();
        pb::ShortCheckpoint {
            size: checkpoint.size,
            root: checkpoint.root.to_vec().into(),
            signature: signature.unwrap_or_default().into(),
            generation: checkpoint.generation,
        }
    }

    pub fn open_short(&self, short: &pb::ShortCheckpoint) -> Result<Checkpoint, ProofError> {
        let root = Hash(short.root[..].try_into().map_err(|_| MALFORMED)?);
        let signature = short.signature[..].try_into().map_err(|_| MALFORMED)?;
        self.open(&self.note_of(&self.text_of(short.size, root, short.generation), signature))
    }

    fn text_of(&self, size: u64, root: Hash, generation: u64) -> Vec<u8> {
        let notice =
            if generation > 0 { format!("{GENERATION}{generation}\n") } else { String::new() };
        format!("{}\n{size}\n{}\n{notice}", self.origin(), BASE64_STANDARD.encode(root.0)).into()
    }

    fn note_of(&self, text: &[u8], signature: [u8; 64]) -> Vec<u8> {
        [text, b"\n", signature_line(self.origin(), self.verifier.key_id(), &signature).as_bytes()]
            .concat()
    }
}

impl std::fmt::Debug for LogKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.text)
    }
}

impl CheckpointSigner {
    /// `None` if `domain` cannot be part of a key's name.
    pub fn new(domain: &str, key: SigningKey) -> Option<Self> {
        let public = signed_note::new_ed25519_verifier_key(&origin(domain), &key.verifying_key());
        Some(Self { key, public: LogKey::parse(&public)? })
    }

    /// The public key, in signed-note form.
    pub fn verifier_key(&self) -> &str {
        self.public.as_str()
    }

    pub fn public(&self) -> &LogKey {
        &self.public
    }

    /// For a log that has never been restored.
    pub fn sign(&self, size: u64, root: Hash) -> Vec<u8> {
        self.sign_in(0, size, root)
    }

    pub fn sign_in(&self, generation: u64, size: u64, root: Hash) -> Vec<u8> {
        let text = self.public.text_of(size, root, generation);
        self.public.note_of(&text, ed25519_dalek::Signer::sign(&self.key, &text).to_bytes())
    }

    pub fn hand_over(&self, next: &LogKey) -> pb::KeyHandover {
        let signature = ed25519_dalek::Signer::sign(&self.key, &handover_text(next));
        pb::KeyHandover { key: self.verifier_key().into(), signature: signature.to_vec().into() }
    }
}

/// An origin has no space, so no checkpoint starts like this.
fn handover_text(next: &LogKey) -> Vec<u8> {
    format!("qpc key handover v1\n{}\n", next.as_str()).into()
}

/// `name` must be that of a key which has been parsed.
pub(crate) fn signature_line(name: &str, id: u32, signature: &[u8]) -> String {
    let line =
        Signature::new(name.to_owned(), id, signature.to_vec()).expect("a key's name is valid");
    String::from_utf8_lossy(&line.to_bytes()).into_owned()
}

pub(crate) fn hashes(proof: &[impl AsRef<[u8]>]) -> Option<Vec<Hash>> {
    if proof.len() > MAX_PROOF_HASHES {
        return None;
    }
    proof.iter().map(|hash| hash.as_ref().try_into().ok().map(Hash)).collect()
}
