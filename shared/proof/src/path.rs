//! The shape of paths in the akd tree, which akd's verifier leaves unchecked.

use akd_core::{Configuration, Direction, MembershipProof, NodeLabel, NonMembershipProof};

use crate::AkdConfiguration;

/// akd checks a path's hashes but not its turns, so one tree could hold a label in two places.
pub(crate) fn follows_its_label(path: &MembershipProof) -> bool {
    let top = path.sibling_proofs.iter().rev().try_fold(path.label, |child, parent| {
        let turn = Direction::try_from(parent.label.get_prefix_ordering(child)).ok()?;
        (turn == parent.direction).then_some(parent.label)
    });
    top == Some(NodeLabel::root())
}

/// akd takes any ancestor but a label's own parent as proof that the label is absent, which would
/// let a replaced record pass as current. The proof must end where no child leads on to the label.
pub(crate) fn shows_a_dead_end(proof: &NonMembershipProof) -> bool {
    follows_its_label(&proof.longest_prefix_membership_proof)
        && proof.longest_prefix_children.iter().all(|child| {
            child.label == AkdConfiguration::empty_label()
                || !child.label.is_prefix_of(&proof.label)
        })
}
