//! The encoding of akd's proof that one epoch's tree holds all of the last one's.

use akd_core::{NodeLabel, SingleAppendOnlyProof, proto::specs::types as encoded};
use protobuf::Message;

const LEAF_BITS: u32 = 256;

/// The `append_only_proof` of an audited epoch.
pub fn encode_append_only_proof(proof: &SingleAppendOnlyProof) -> Vec<u8> {
    encoded::SingleAppendOnlyProof::from(proof)
        .write_to_bytes()
        .expect("a proof is far below 2 GiB")
}

/// `None` unless it only adds leaves, beside subtrees that do not overlap. akd's auditor, which
/// checks the hashes, assumes that much of the labels.
pub fn decode_append_only_proof(bytes: &[u8]) -> Option<SingleAppendOnlyProof> {
    let proof = encoded::SingleAppendOnlyProof::parse_from_bytes(bytes).ok()?;
    let proof = SingleAppendOnlyProof::try_from(&proof).ok()?;
    let mut labels: Vec<_> =
        proof.inserted.iter().chain(&proof.unchanged_nodes).map(|node| node.label).collect();
    // In this order, a label comes right before those that it is a prefix of.
    labels.sort_by_key(|label| (label.label_val, label.label_len));
    let is_plain =
        |label: &NodeLabel| label.label_len > 0 && label.get_prefix(label.label_len) == *label;
    let is_sound = !proof.inserted.is_empty()
        && proof.inserted.iter().all(|node| node.label.label_len == LEAF_BITS)
        && labels.iter().all(is_plain)
        && labels.is_sorted_by(|one, next| !one.is_prefix_of(next));
    is_sound.then_some(proof)
}
