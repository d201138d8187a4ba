//! What a client remembers of a directory, and the log proofs that move it forward.

use qpc_wire::pb;
use serde::{Deserialize, Serialize};
use tlog_tiles::Hash;

use crate::{Leaf, ProofError, checkpoint};

/// The longest proof in a log of up to 2^64 leaves.
const MAX_PROOF_HASHES: usize = 65;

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

    /// The key that signed the checkpoint, in signed-note form.
    pub fn checkpoint_key(&self) -> &str {
        &self.checkpoint_key
    }

    pub(crate) fn open(
        domain: &str,
        keys: &pb::DirectoryKeys,
        note: &[u8],
    ) -> Result<Self, ProofError> {
        let checkpoint = checkpoint::open(domain, &keys.checkpoint_key, note)?;
        Ok(Self {
            checkpoint_key: keys.checkpoint_key.clone(),
            vrf_key: keys.vrf_key[..].try_into().map_err(|_| ProofError::Malformed("VRF key"))?,
            size: checkpoint.size(),
            root: checkpoint.hash().0,
            note: str::from_utf8(note).map_err(|_| ProofError::Malformed("checkpoint"))?.into(),
        })
    }

    pub(crate) fn has_keys(&self, keys: &pb::DirectoryKeys) -> bool {
        self.checkpoint_key == keys.checkpoint_key && self.vrf_key[..] == keys.vrf_key[..]
    }

    pub(crate) fn check_extends(
        &self,
        earlier: &Self,
        proof: &[impl AsRef<[u8]>],
    ) -> Result<(), ProofError> {
        let (seen, shown) = (earlier.size, self.size);
        if shown < seen {
            return Err(ProofError::Rollback { seen, shown });
        }
        let proof = hashes(proof).ok_or(ProofError::Malformed("consistency proof"))?;
        // For equal sizes this demands an empty proof and equal roots.
        tlog_tiles::check_tree(&proof, shown, Hash(self.root), seen, Hash(earlier.root))
            .map_err(|_| ProofError::Fork { seen, shown })
    }

    /// The log's last leaf, if `proof` shows that it holds `directory_root`.
    pub(crate) fn last_leaf(
        &self,
        directory_root: [u8; 32],
        proof: &[impl AsRef<[u8]>],
    ) -> Result<Leaf, ProofError> {
        let proof = hashes(proof).ok_or(ProofError::Malformed("inclusion proof"))?;
        let last = self.size.checked_sub(1).ok_or(ProofError::NotInLog)?;
        let leaf = Leaf { epoch: self.size, directory_root, vrf_key: self.vrf_key };
        let hash = tlog_tiles::record_hash(&leaf.to_bytes());
        tlog_tiles::check_record(&proof, self.size, Hash(self.root), last, hash)
            .map_err(|_| ProofError::NotInLog)?;
        Ok(leaf)
    }
}

fn hashes(proof: &[impl AsRef<[u8]>]) -> Option<Vec<Hash>> {
    if proof.len() > MAX_PROOF_HASHES {
        return None;
    }
    proof.iter().map(|hash| hash.as_ref().try_into().ok().map(Hash)).collect()
}
