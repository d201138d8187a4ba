//! akd's proof that one epoch's tree holds all of the last one's: the subtrees that it keeps, and the
//! leaves that it adds.
//!
//! akd's own auditor needs its storage layer and Tokio, so the two roots are put together here, from
//! akd's hashes.

use akd_core::{
    AzksElement, AzksValue, Configuration, NodeLabel, PrefixOrdering, SingleAppendOnlyProof,
    proto::specs::types as encoded,
};
use protobuf::Message;

use crate::AkdConfiguration as Akd;

const LEAF_BITS: u32 = 256;

/// Several times what the largest epoch takes in a tree of a billion entries.
const MAX_PROOF_BYTES: usize = 4 << 20;

/// The `append_only_proof` of an audited epoch.
pub fn encode_append_only_proof(proof: &SingleAppendOnlyProof) -> Vec<u8> {
    encoded::SingleAppendOnlyProof::from(proof)
        .write_to_bytes()
        .expect("a proof is far below 2 GiB")
}

/// The tree's roots before and after `epoch`, as the proof has them. `None` unless it only adds
/// leaves, beside subtrees that do not overlap.
pub(crate) fn roots(proof: &[u8], epoch: u64) -> Option<[[u8; 32]; 2]> {
    let proof = Some(proof).filter(|bytes| bytes.len() <= MAX_PROOF_BYTES)?;
    let proof = encoded::SingleAppendOnlyProof::parse_from_bytes(proof).ok()?;
    let SingleAppendOnlyProof { inserted, unchanged_nodes: before } = (&proof).try_into().ok()?;
    if inserted.is_empty() || inserted.iter().any(|leaf| leaf.label.label_len != LEAF_BITS) {
        return None;
    }
    let dated = inserted.into_iter().map(|leaf| AzksElement {
        value: AzksValue(Akd::hash_leaf_with_commitment(leaf.value, epoch).0),
        ..leaf
    });
    let after = dated.chain(before.iter().copied()).collect();
    Some([root(before)?, root(after)?])
}

fn root(mut subtrees: Vec<AzksElement>) -> Option<[u8; 32]> {
    // In this order, a label comes right before those that it is a prefix of.
    subtrees.sort_by_key(|node| (node.label.label_val, node.label.label_len));
    let is_plain =
        |label: NodeLabel| label.label_len > 0 && label.get_prefix(label.label_len) == label;
    let is_sound = subtrees.iter().all(|node| is_plain(node.label))
        && subtrees.is_sorted_by(|one, next| !one.label.is_prefix_of(&next.label));
    let value = || {
        if subtrees.is_empty() {
            Akd::empty_root_value()
        } else {
            parent(NodeLabel::root(), &subtrees).value
        }
    };
    is_sound.then(|| Akd::compute_root_hash_from_val(&value()))
}

/// The node with this label over `subtrees`. Each level's label is longer, so there are at most 256.
fn parent(label: NodeLabel, subtrees: &[AzksElement]) -> AzksElement {
    let is_left =
        |node: &AzksElement| label.get_prefix_ordering(node.label) == PrefixOrdering::WithZero;
    let [left, right] = <[_; 2]>::from(subtrees.split_at(subtrees.partition_point(is_left))).map(
        |side| match side {
            [] => AzksElement { label: Akd::empty_label(), value: Akd::empty_node_hash() },
            [only] => *only,
            [first, .., last] => {
                parent(first.label.get_longest_common_prefix::<Akd>(last.label), side)
            }
        },
    );
    let value = Akd::compute_parent_hash_from_children(
        &left.value,
        &left.label.value::<Akd>(),
        &right.value,
        &right.label.value::<Akd>(),
    );
    AzksElement { label, value }
}
