//! The akd proof of a run of an address's versions, and that no later one exists.

use akd_core::{
    AkdLabel, HistoryProof,
    proto::specs::types as encoded,
    verify::{HistoryVerificationParams, history::HistoryParams, key_history_verify},
};
use protobuf::Message;
use qpc_wire::{limits::VERSIONS_PER_PAGE, pb};

use crate::{
    AkdConfiguration, Leaf, ProofError,
    path::{follows_its_label, shows_a_dead_end},
};

/// A page of the largest records fits, with its markers, on paths several times the usual depth.
const MAX_PROOF_BYTES: usize = 2 << 20;

/// One version of an address's record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    /// Counts from 1.
    pub number: u64,
    /// The epoch that published it.
    pub epoch: u64,
    /// The encoded `SignedRecord`. Its own signature is for the caller to check.
    pub value: Vec<u8>,
}

/// The `history_proof` of a response.
pub fn encode_history_proof(proof: &HistoryProof) -> Vec<u8> {
    encoded::HistoryProof::from(proof).write_to_bytes().expect("a proof is far below 2 GiB")
}

/// Whether an owner who checks their history is sure to find a `version` that was shown to someone
/// by a lookup alone.
///
/// The owner checks that a few later versions, akd's markers, do not exist. A lookup proves only
/// its own version and the power of two below, and from 7 on both can miss every marker. A history
/// proof cannot.
pub fn lookup_is_monitored(version: u64) -> bool {
    version < 7
}

/// Oldest first, and at least one.
pub(crate) fn verify(
    leaf: &Leaf,
    address: &str,
    first: u64,
    response: &pb::GetHistoryResponse,
) -> Result<Vec<Version>, ProofError> {
    let proof = decode(&response.history_proof).ok_or(ProofError::Malformed("history proof"))?;
    let updates = &proof.update_proofs;
    let (Some(newest), Some(oldest)) = (updates.first(), updates.last()) else {
        return Err(ProofError::BadHistory);
    };
    let ends_early = oldest.version < first && updates.len() == 1 && !response.has_more;
    let is_the_page = (oldest.version == first || ends_early)
        && updates.len() <= VERSIONS_PER_PAGE
        && (updates.len() == VERSIONS_PER_PAGE || !response.has_more);
    // akd would overflow on a huge version. An epoch adds at most one version of an address.
    let is_dated = newest.epoch <= leaf.epoch
        && updates.iter().all(|one| (1..=one.epoch.min(u32::MAX.into())).contains(&one.version))
        && updates.is_sorted_by(|later, earlier| later.epoch > earlier.epoch);
    let is_shaped = (updates.iter())
        .flat_map(|one| one.previous_version_proof.iter().chain([&one.existence_proof]))
        .chain(&proof.existence_of_past_marker_proofs)
        .all(follows_its_label)
        && proof.non_existence_of_future_marker_proofs.iter().all(shows_a_dead_end);
    if !(is_the_page && is_dated && is_shaped) {
        return Err(ProofError::BadHistory);
    }
    // akd asks for the absence of markers up to the epoch that it is given, and so here for none.
    let horizon = if response.has_more { newest.version } else { leaf.epoch };
    let history_params = HistoryParams::MostRecent(updates.len());
    let results = key_history_verify::<AkdConfiguration>(
        &leaf.vrf_key,
        leaf.directory_root,
        horizon,
        AkdLabel::from(address),
        proof,
        HistoryVerificationParams::Default { history_params },
    );
    let results = results.map_err(|_| ProofError::BadHistory)?.into_iter().rev();
    Ok(results
        .map(|one| Version { number: one.version, epoch: one.epoch, value: one.value.0 })
        .collect())
}

fn decode(bytes: &[u8]) -> Option<HistoryProof> {
    if bytes.len() > MAX_PROOF_BYTES {
        return None;
    }
    HistoryProof::try_from(&encoded::HistoryProof::parse_from_bytes(bytes).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use akd_core::utils::get_marker_versions;

    use super::*;

    #[test]
    fn a_later_version_meets_one_of_the_owners_markers_wherever_that_is_relied_on() {
        let is_found = |owned: u64, forged: u64, proved: &[u64]| {
            get_marker_versions(owned, owned, forged).1.iter().any(|marker| proved.contains(marker))
        };
        let by_lookup = |forged: u64| {
            (1..forged).all(|owned| is_found(owned, forged, &[forged, 1 << forged.ilog2()]))
        };
        assert_eq!(
            (1..).find(|&forged| !by_lookup(forged)),
            (1..).find(|&it| !lookup_is_monitored(it))
        );
        for forged in 1..600 {
            let proved = [get_marker_versions(forged, forged, forged).0, vec![forged]].concat();
            assert!((1..forged).all(|owned| is_found(owned, forged, &proved)), "{forged}");
        }
    }
}
