//! Two checkpoints of one log that should not both exist, in a form that anyone can check.

use serde::{Deserialize, Serialize};

use crate::{Checkpoint, LogKey, ProofError};

const FORMAT: u32 = 1;

/// Written as JSON. It names no account.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evidence {
    format: u32,
    /// The log's key, in signed-note form.
    key: String,
    /// Two signed notes, the smaller log first.
    checkpoints: [String; 2],
}

/// What evidence shows, given that its key is the log's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// The key signed two different histories of this size, which no honest log does.
    Fork { size: u64 },
    /// The key signed both. They are of one history only if the log can give a consistency proof,
    /// which it need not across a restore.
    Unreconciled { smaller: u64, larger: u64 },
    /// The two are the same checkpoint.
    Nothing,
}

impl Evidence {
    pub fn new(key: &LogKey, one: &Checkpoint, other: &Checkpoint) -> Self {
        let mut pair = [one, other];
        pair.sort_by_key(|checkpoint| (checkpoint.size, checkpoint.root));
        Self {
            format: FORMAT,
            key: key.as_str().into(),
            checkpoints: pair.map(|it| it.note.clone()),
        }
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    /// The key and the checkpoints, if that signed both.
    pub fn open(&self) -> Result<(LogKey, [Checkpoint; 2]), ProofError> {
        if self.format != FORMAT {
            return Err(ProofError::Malformed("format"));
        }
        let key = LogKey::parse(&self.key).ok_or(ProofError::Malformed("checkpoint key"))?;
        let [one, other] = self.checkpoints.each_ref().map(|note| key.open(note.as_bytes()));
        Ok((key, [one?, other?]))
    }

    pub fn verify(&self) -> Result<Finding, ProofError> {
        let (_, [one, other]) = self.open()?;
        Ok(if (one.size, one.generation) != (other.size, other.generation) {
            Finding::Unreconciled {
                smaller: one.size.min(other.size),
                larger: one.size.max(other.size),
            }
        } else if one.root != other.root {
            Finding::Fork { size: one.size }
        } else {
            Finding::Nothing
        })
    }
}
