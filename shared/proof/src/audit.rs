//! Follows a directory epoch by epoch, and checks that its tree only grows.
//!
//! The log fixes each epoch's root, and says nothing of what is under it. Without this, a directory
//! could hold a forged key in one epoch and be rid of it in the next, before its victim looks.

use qpc_wire::pb;
use serde::{Deserialize, Serialize};

use crate::{Checkpoint, Leaf, append_only, frontier::Frontier};

/// How far a directory has been followed. The default is the empty one, whose root is zeros.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Audit {
    log: Frontier,
    directory_root: [u8; 32],
    vrf_key: Option<[u8; 32]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AuditError {
    #[error("epoch {0} has a leaf that is malformed or of a newer format")]
    Malformed(u64),
    #[error("epoch {0} is not proved to keep every earlier entry of the directory")]
    Dropped(u64),
    #[error("the epochs up to {0} are not those that the directory's checkpoint covers")]
    NotInLog(u64),
}

impl Audit {
    /// One that takes the directory on trust up to `leaf`, which comes after `log`.
    pub(crate) fn at(log: Frontier, leaf: &Leaf) -> Self {
        let mut audit = Self { log, ..Self::default() };
        audit.append(leaf);
        audit
    }

    /// The last epoch that it has taken.
    pub fn epoch(&self) -> u64 {
        self.log.size()
    }

    /// Takes the next epochs, as far as `goal`, and says whether it is there. Epochs carry no
    /// signature, so until then they count for nothing. After an error it is of no more use.
    pub fn advance(
        &mut self,
        epochs: &[pb::AuditedEpoch],
        goal: &Checkpoint,
    ) -> Result<bool, AuditError> {
        for (number, epoch) in (self.epoch() + 1..=goal.size()).zip(epochs) {
            let leaf = Leaf::parse(&epoch.leaf).ok_or(AuditError::Malformed(number))?;
            // Another VRF key would move every account.
            let is_next =
                leaf.epoch == number && self.vrf_key.is_none_or(|key| key == leaf.vrf_key);
            let roots = append_only::roots(&epoch.append_only_proof, number);
            if !is_next || roots != Some([self.directory_root, leaf.directory_root]) {
                return Err(AuditError::Dropped(number));
            }
            self.append(&leaf);
        }
        if self.epoch() < goal.size() {
            Ok(false)
        } else if self.log.root() == Some(goal.root()) {
            Ok(true)
        } else {
            Err(AuditError::NotInLog(goal.size()))
        }
    }

    fn append(&mut self, leaf: &Leaf) {
        self.log.append(&leaf.to_bytes());
        (self.directory_root, self.vrf_key) = (leaf.directory_root, Some(leaf.vrf_key));
    }
}
