//! What a client remembers of a directory.

use qpc_wire::pb;
use serde::{Deserialize, Serialize};
use tlog_tiles::Hash;

use crate::{Checkpoint, Leaf, LogKey, ProofError, checkpoint::hashes, frontier::Frontier, origin};

/// A directory's keys and the last checkpoint that was verified under them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin {
    checkpoint_key: String,
    vrf_key: [u8; 32],
    size: u64,
    root: [u8; 32],
    note: String,
}

impl Pin {
    /// The log's size, which is also the directory's epoch. It is a lookup's `known_size`.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The signed checkpoint as it was received. Two that conflict prove that the directory lied.
    pub fn checkpoint(&self) -> &str {
        &self.note
    }

    pub fn to_checkpoint(&self) -> Checkpoint {
        Checkpoint { size: self.size, root: self.root, note: self.note.clone() }
    }

    /// The key that signed the checkpoint, in signed-note form.
    pub fn checkpoint_key(&self) -> &str {
        &self.checkpoint_key
    }

    pub fn log_key(&self) -> Result<LogKey, ProofError> {
        LogKey::parse(&self.checkpoint_key).ok_or(ProofError::Malformed("checkpoint key"))
    }

    /// Whether `short` names this very checkpoint. It says nothing of its signature.
    pub fn is_at(&self, short: &pb::ShortCheckpoint) -> bool {
        short.size == self.size && short.root[..] == self.root
    }

    pub(crate) fn open(
        domain: &str,
        keys: &pb::DirectoryKeys,
        note: &[u8],
    ) -> Result<Self, ProofError> {
        let key =
            LogKey::parse(&keys.checkpoint_key).ok_or(ProofError::Malformed("checkpoint key"))?;
        if key.origin() != origin(domain) {
            return Err(ProofError::WrongOrigin(domain.to_owned()));
        }
        let Checkpoint { size, root, note } = key.open(note)?;
        let vrf_key = keys.vrf_key[..].try_into().map_err(|_| ProofError::Malformed("VRF key"))?;
        Ok(Self { checkpoint_key: keys.checkpoint_key.clone(), vrf_key, size, root, note })
    }

    pub(crate) fn has_keys(&self, keys: &pb::DirectoryKeys) -> bool {
        self.checkpoint_key == keys.checkpoint_key && self.vrf_key[..] == keys.vrf_key[..]
    }

    /// The log before its last leaf, and that leaf, if `proof` shows that it holds `directory_root`.
    pub(crate) fn last_leaf(
        &self,
        directory_root: [u8; 32],
        proof: &[impl AsRef<[u8]>],
    ) -> Result<(Frontier, Leaf), ProofError> {
        let proof = hashes(proof).ok_or(ProofError::Malformed("inclusion proof"))?;
        let last = self.size.checked_sub(1).ok_or(ProofError::NotInLog)?;
        let leaf = Leaf { epoch: self.size, directory_root, vrf_key: self.vrf_key };
        let hash = tlog_tiles::record_hash(&leaf.to_bytes());
        tlog_tiles::check_record(&proof, self.size, Hash(self.root), last, hash)
            .map_err(|_| ProofError::NotInLog)?;
        Ok((Frontier::before_last(self.size, &proof), leaf))
    }
}
