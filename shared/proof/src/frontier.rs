//! The right edge of an RFC 6962 log: enough to append to it and to compute its root.

use serde::{Deserialize, Serialize};
use tlog_tiles::{Hash, node_hash, record_hash};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Frontier {
    size: u64,
    /// The root of one complete subtree for each bit of the size, the largest first.
    subtrees: Vec<[u8; 32]>,
}

impl Frontier {
    /// The log before its last leaf. That leaf's inclusion proof is just these subtrees.
    pub(crate) fn before_last(size: u64, inclusion_proof: &[Hash]) -> Self {
        Self { size: size - 1, subtrees: inclusion_proof.iter().rev().map(|hash| hash.0).collect() }
    }

    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn append(&mut self, leaf: &[u8]) {
        let kept = self.subtrees.len().saturating_sub(self.size.trailing_ones() as usize);
        let joined = self
            .subtrees
            .drain(kept..)
            .rfold(record_hash(leaf), |right, left| node_hash(Hash(left), right));
        self.subtrees.push(joined.0);
        self.size += 1;
    }

    /// `None` while the log is empty.
    pub(crate) fn root(&self) -> Option<[u8; 32]> {
        let subtrees = self.subtrees.iter().rev().copied();
        subtrees.reduce(|right, left| node_hash(Hash(left), Hash(right)).0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// RFC 6962, section 2.1.
    fn root_of(leaves: &[u8]) -> Hash {
        if let [_] = leaves {
            return record_hash(leaves);
        }
        let (left, right) = leaves.split_at(leaves.len().next_power_of_two() / 2);
        node_hash(root_of(left), root_of(right))
    }

    #[test]
    fn the_root_is_that_of_the_definition_at_every_size() {
        let (mut frontier, leaves) = (Frontier::default(), Vec::from_iter(0..70));
        for size in 1..=leaves.len() {
            frontier.append(&leaves[size - 1..size]);
            assert_eq!(frontier.root(), Some(root_of(&leaves[..size]).0));
            assert_eq!(frontier.subtrees.len() as u32, size.count_ones());
        }
    }
}
