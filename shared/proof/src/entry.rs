//! The akd proof that a value is an address's latest under one directory root.

use akd_core::{
    AkdLabel, DomainLabel, ExperimentalConfiguration, LookupProof, VerifyResult,
    proto::specs::types as encoded,
};
use protobuf::Message;

use crate::{
    Leaf, ProofError,
    path::{follows_its_label, shows_a_dead_end},
};

/// Three paths of the greatest depth, and the largest account record, fit.
const MAX_PROOF_BYTES: usize = 128 * 1024;

/// How the directory hashes: BLAKE3, under a label of our own.
pub type AkdConfiguration = ExperimentalConfiguration<AkdDomain>;

#[derive(Clone)]
pub struct AkdDomain;

impl DomainLabel for AkdDomain {
    fn domain_label() -> &'static [u8] {
        b"qpc directory v1"
    }
}

/// The `lookup_proof` of a response.
pub fn encode_lookup_proof(proof: &LookupProof) -> Vec<u8> {
    encoded::LookupProof::from(proof).write_to_bytes().expect("a proof is far below 2 GiB")
}

pub(crate) fn verify(leaf: &Leaf, address: &str, proof: &[u8]) -> Result<VerifyResult, ProofError> {
    let proof = decode(proof).ok_or(ProofError::Malformed("lookup proof"))?;
    // akd panics on version 0. An epoch adds at most one version of an address.
    let sound = (1..=proof.epoch).contains(&proof.version)
        && proof.epoch <= leaf.epoch
        && follows_its_label(&proof.existence_proof)
        && follows_its_label(&proof.marker_proof)
        && shows_a_dead_end(&proof.freshness_proof);
    if !sound {
        return Err(ProofError::BadEntry);
    }
    akd_core::verify::lookup_verify::<AkdConfiguration>(
        &leaf.vrf_key,
        leaf.directory_root,
        leaf.epoch,
        AkdLabel::from(address),
        proof,
    )
    .map_err(|_| ProofError::BadEntry)
}

fn decode(bytes: &[u8]) -> Option<LookupProof> {
    if bytes.len() > MAX_PROOF_BYTES {
        return None;
    }
    LookupProof::try_from(&encoded::LookupProof::parse_from_bytes(bytes).ok()?).ok()
}
