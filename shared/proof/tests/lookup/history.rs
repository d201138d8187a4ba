//! Histories that leave a version out.

use akd::{HistoryProof, MembershipProof, NonMembershipProof};
use qpc_fuzz::fuzz_slow;
use qpc_proof::{AkdConfiguration, Head, ProofError, encode_history_proof, verify_head};
use qpc_wire::pb::GetHistoryResponse;

use crate::{
    ALICE, DOMAIN, Directory, directory,
    lies::{children, climb},
};

/// Alice has three versions among other accounts.
async fn three_versions() -> (Directory, Head) {
    let mut directory = directory(8).await;
    directory.publish(ALICE, "two").await;
    directory.publish(ALICE, "three").await;
    let head = verify_head(DOMAIN, None, &directory.lookup(ALICE, 0).await).unwrap();
    (directory, head)
}

fn values(
    head: &Head,
    first: u64,
    proof: &HistoryProof,
    has_more: bool,
) -> Result<Vec<String>, ProofError> {
    let response = GetHistoryResponse {
        head: None,
        history_proof: encode_history_proof(proof).into(),
        has_more,
    };
    let versions = head.verify_history(ALICE, first, &response)?;
    Ok(versions.into_iter().map(|version| String::from_utf8(version.value).unwrap()).collect())
}

#[tokio::test]
async fn a_history_holds_only_whole_and_as_the_page_that_was_asked_for() {
    let (directory, head) = three_versions().await;
    let whole = directory.history(ALICE).await;
    assert_eq!(values(&head, 1, &whole, false).unwrap(), ["one", "two", "three"]);
    for left_out in 0..3 {
        let mut proof = whole.clone();
        proof.update_proofs.remove(left_out);
        for has_more in [false, true] {
            assert_eq!(values(&head, 1, &proof, has_more), Err(ProofError::BadHistory));
        }
    }
    // A short page that claims more would let a directory lead its reader on for ever.
    let mut endless = whole.clone();
    (endless.future_marker_vrf_proofs, endless.non_existence_of_future_marker_proofs) =
        Default::default();
    let mut huge = whole.clone();
    huge.update_proofs[1].version = u64::MAX;
    for (first, proof, has_more) in
        [(2, &whole, false), (1, &endless, true), (1, &endless, false), (1, &huge, false)]
    {
        assert_eq!(values(&head, first, proof, has_more), Err(ProofError::BadHistory));
    }
}

#[tokio::test]
async fn a_later_version_cannot_pass_as_absent() {
    let (mut directory, _) = three_versions().await;
    let before = directory.history(ALICE).await;
    directory.publish(ALICE, "hidden").await;
    let head = verify_head(DOMAIN, None, &directory.lookup(ALICE, 0).await).unwrap();
    let mut proof = directory.history(ALICE).await;

    // For each marker, version 4 among them, the lie shows only the root.
    let hidden = proof.update_proofs.remove(0);
    let (path, root) = (&hidden.existence_proof, climb(&hidden.existence_proof, 0));
    let absent = |label| NonMembershipProof {
        label,
        longest_prefix: root.label,
        longest_prefix_children: children(&path.sibling_proofs[0], climb(path, 1)),
        longest_prefix_membership_proof: MembershipProof {
            label: root.label,
            hash_val: root.value,
            sibling_proofs: Vec::new(),
        },
    };
    proof.non_existence_of_future_marker_proofs = before
        .non_existence_of_future_marker_proofs
        .iter()
        .map(|marker| absent(marker.label))
        .collect();
    proof.future_marker_vrf_proofs = before.future_marker_vrf_proofs;
    assert_eq!(values(&head, 1, &proof, false), Err(ProofError::BadHistory));

    let (leaf, by_akd) =
        (directory.leaves[10], akd::client::key_history_verify::<AkdConfiguration>);
    assert!(
        by_akd(
            &leaf.vrf_key,
            leaf.directory_root,
            leaf.epoch,
            ALICE.into(),
            proof,
            Default::default()
        )
        .is_ok(),
        "akd alone accepts this lie, so the refusal above is this crate's own"
    );
}

#[tokio::test]
async fn fuzz_no_change_to_a_history_proves_anything_else() {
    let (directory, head) = three_versions().await;
    let honest = encode_history_proof(&directory.history(ALICE).await);
    let verify = |bytes: &[u8]| {
        head.verify_history(
            ALICE,
            1,
            &GetHistoryResponse { history_proof: bytes.to_vec().into(), ..Default::default() },
        )
    };
    let truth = verify(&honest).unwrap();
    fuzz_slow("history-proof", &[honest], |bytes| {
        verify(bytes).map(|shown| assert_eq!(shown, truth)).is_ok()
    });
}
