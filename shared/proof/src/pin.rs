//! What a client remembers of a directory.

use qpc_wire::{limits::KEY_HANDOVERS, pb};
use serde::{Deserialize, Serialize};
use tlog_tiles::Hash;

use crate::{
    Checkpoint, Leaf, LogKey, ProofError, checkpoint::hashes, frontier::Frontier, key_line, origin,
};

/// A directory's keys and the last checkpoint that was verified under them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin {
    checkpoint_key: String,
    vrf_key: [u8; 32],
    size: u64,
    root: [u8; 32],
    note: String,
    #[serde(default)]
    generation: u64,
    /// The checkpoint keys that have handed over to this one, oldest first.
    #[serde(default)]
    earlier_keys: Vec<String>,
    /// Those that a restore has undone. Their handovers are public, so a thief of one could replay them.
    #[serde(default)]
    undone_keys: Vec<String>,
    #[serde(default)]
    allowed: Option<(String, u64)>,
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
        let Self { size, root, generation, .. } = *self;
        Checkpoint { size, root, note: self.note.clone(), generation }
    }

    /// As [`Checkpoint::generation`].
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// `short`, if a key that has since handed over signed it. That key may have leaked.
    pub fn open_under_earlier_key(&self, short: &pb::ShortCheckpoint) -> Option<Checkpoint> {
        self.earlier_keys.iter().find_map(|text| LogKey::parse(text)?.open_short(short).ok())
    }

    /// A pin that will also follow the restore of this [`ProofError::EarlierKey`]. That is for a person to decide.
    pub fn allowing(self, key: String, generation: u64) -> Self {
        Self { allowed: Some((key, generation)), ..self }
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
        (short.size, short.generation) == (self.size, self.generation)
            && short.root[..] == self.root
    }

    pub(crate) fn open(
        domain: &str,
        keys: &pb::DirectoryKeys,
        note: &[u8],
    ) -> Result<Self, ProofError> {
        let key =
            LogKey::parse(&keys.checkpoint_key).ok_or(ProofError::Malformed("checkpoint key"))?;
        key_line(keys).ok_or(ProofError::Malformed("key handover"))?;
        if key.origin() != origin(domain) {
            return Err(ProofError::WrongOrigin(domain.to_owned()));
        }
        let Checkpoint { size, root, note, generation } = key.open(note)?;
        let vrf_key = keys.vrf_key[..].try_into().map_err(|_| ProofError::Malformed("VRF key"))?;
        let checkpoint_key = keys.checkpoint_key.clone();
        let earlier_keys = keys.handovers.iter().map(|one| one.key.clone()).collect();
        Ok(Self {
            checkpoint_key,
            vrf_key,
            size,
            root,
            note,
            generation,
            earlier_keys,
            undone_keys: Vec::new(),
            allowed: None,
        })
    }

    /// The pin that `note` makes, if `keys` are the pinned ones or follow from them.
    pub(crate) fn open_next(
        &self,
        domain: &str,
        keys: &pb::DirectoryKeys,
        note: &[u8],
    ) -> Result<Self, ProofError> {
        let line =
            Vec::from_iter(keys.handovers.iter().map(|one| &one.key).chain([&keys.checkpoint_key]));
        let known = Vec::from_iter(self.earlier_keys.iter().chain([&self.checkpoint_key]));
        // Anyone can sign a handover to a key, so only what comes after a known one counts.
        let meet = |(here, key)| Some((here, line.iter().position(|shown| shown == key)?));
        let met = known
            .iter()
            .enumerate()
            .rev()
            .find_map(meet)
            .filter(|_| self.vrf_key[..] == keys.vrf_key[..]);
        let (here, there) = met.ok_or(ProofError::KeysChanged)?;
        let (left, line) = (&known[here + 1..], &line[there..]);
        let goes_on = left.is_empty() && !line.iter().any(|key| self.undone_keys.contains(key));
        let next = match Self::open(domain, keys, note) {
            next if goes_on => next?,
            Ok(next) if next.generation > self.generation => {
                let (key, generation) = (next.checkpoint_key.clone(), next.generation);
                if self.allowed != Some((key.clone(), generation)) {
                    return Err(ProofError::EarlierKey { key, generation });
                }
                next
            }
            _ => return Err(ProofError::KeysChanged),
        };
        let earlier = [&known[..here], &line[..line.len() - 1]].concat();
        let undone = self.undone_keys.iter().chain(left.iter().copied());
        let undone = Vec::from_iter(undone.filter(|key| !line.contains(key)));
        Ok(Self { earlier_keys: newest(&earlier), undone_keys: newest(&undone), ..next })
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

fn newest(keys: &[&String]) -> Vec<String> {
    keys[keys.len().saturating_sub(KEY_HANDOVERS)..].iter().copied().cloned().collect()
}
