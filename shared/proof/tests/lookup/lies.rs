//! Answers from a directory that holds the real keys and signs what it likes.

use akd::{
    AzksElement, Configuration, Direction, LookupProof, MembershipProof, NodeLabel,
    NonMembershipProof, SiblingProof, VersionFreshness, ecvrf::VRFPrivateKey,
    proto::specs::types as encoded,
};
use ed25519_dalek::VerifyingKey;
use protobuf::Message;
use qpc_proof::{AkdConfiguration, Leaf, ProofError, encode_lookup_proof, origin, verify_lookup};
use qpc_wire::pb::LookupResponse;
use tlog_tiles::Hash;

use crate::{ALICE, DOMAIN, Directory, check, directory, pin_at};

#[tokio::test]
async fn a_smaller_checkpoint_is_a_rollback() {
    let response = directory(4).await.lookup(ALICE, 6).await;
    assert_eq!(
        check(Some(&pin_at(6).await), &response),
        Err(ProofError::Rollback { seen: 6, shown: 4 })
    );
}

#[tokio::test]
async fn another_history_of_the_same_or_a_greater_size_is_a_fork() {
    let (pin, mut fork) = (pin_at(4).await, directory(3).await);
    for shown in 4..=9 {
        fork.publish(ALICE, &format!("forged {shown}")).await;
        check(None, &fork.lookup(ALICE, 0).await).unwrap();
        let response = fork.lookup(ALICE, 4).await;
        assert_eq!(check(Some(&pin), &response), Err(ProofError::Fork { seen: 4, shown }));
    }
}

#[tokio::test]
async fn either_key_may_be_anything_at_first_and_never_changes() {
    let pin = pin_at(1).await;
    for (signing_seed, vrf_seed) in [(9, 2), (1, 9)] {
        let mut other = Directory::new(DOMAIN, signing_seed, vrf_seed).await;
        other.publish(ALICE, "one").await;
        let response = other.lookup(ALICE, 0).await;
        check(None, &response).unwrap();
        assert_eq!(check(Some(&pin), &response), Err(ProofError::KeysChanged));
    }
}

#[tokio::test]
async fn only_a_key_that_was_once_pinned_can_come_back_and_only_as_a_person_has_agreed() {
    let mut all = Vec::new();
    for seed in [1, 8, 9] {
        all.push(Directory::new(DOMAIN, seed, 2).await);
        all.last_mut().unwrap().publish(ALICE, "one").await;
    }
    let [first, second, stranger] = &all[..] else { unreachable!() };
    let pin = check(None, &first.lookup(ALICE, 0).await).unwrap().pin;
    let mut response = second.lookup(ALICE, 1).await;
    response.keys.as_mut().unwrap().handovers = vec![
        stranger.signer.hand_over(first.signer.public()),
        first.signer.hand_over(second.signer.public()),
    ];
    let pin = check(Some(&pin), &response).unwrap().pin;

    let restored = async |directory: &Directory, generation| {
        let checkpoint = directory.signer.sign_in(generation, 1, Hash(pin.to_checkpoint().root()));
        LookupResponse { checkpoint: checkpoint.into(), ..directory.lookup(ALICE, 1).await }
    };
    assert_eq!(check(Some(&pin), &restored(stranger, 5).await), Err(ProofError::KeysChanged));
    assert_eq!(check(Some(&pin), &restored(first, 0).await), Err(ProofError::KeysChanged));
    let key = first.signer.verifier_key().to_owned();
    let agreed = pin.clone().allowing(key.clone(), 5);
    assert_eq!(
        check(Some(&agreed), &restored(first, 6).await),
        Err(ProofError::EarlierKey { key, generation: 6 })
    );
    let back = check(Some(&agreed), &restored(first, 5).await).unwrap().pin;
    assert_eq!(back.generation(), 5);

    // The handover that the restore has undone is public, and its key may have leaked.
    let replayed = async |generation| {
        let shown = restored(second, generation).await;
        check(Some(&back), &LookupResponse { keys: response.keys.clone(), ..shown })
    };
    let key = second.signer.verifier_key().to_owned();
    assert_eq!(replayed(5).await, Err(ProofError::KeysChanged));
    assert_eq!(replayed(6).await, Err(ProofError::EarlierKey { key, generation: 6 }));
}

#[tokio::test]
async fn a_checkpoint_key_that_anyone_can_sign_under_is_refused() {
    let mut response = directory(1).await.lookup(ALICE, 0).await;
    let weak = VerifyingKey::from_bytes(&[0; 32]).unwrap();
    response.keys.as_mut().unwrap().checkpoint_key =
        signed_note::new_ed25519_verifier_key(&origin(DOMAIN), &weak);
    assert_eq!(check(None, &response), Err(ProofError::Malformed("checkpoint key")));
}

#[tokio::test]
async fn an_answer_holds_only_for_its_own_domain_and_address() {
    let response = directory(3).await.lookup(ALICE, 0).await;
    assert_eq!(
        verify_lookup("b.example", ALICE, None, &response),
        Err(ProofError::WrongOrigin("b.example".to_owned()))
    );
    assert_eq!(
        verify_lookup(DOMAIN, "user1@a.example", None, &response),
        Err(ProofError::BadEntry)
    );
}

#[tokio::test]
async fn a_root_that_is_in_the_log_but_not_last_is_refused() {
    let mut directory = directory(3).await;
    let last = directory.leaves[2];
    for next in [Leaf { epoch: 4, directory_root: [7; 32], ..last }, last] {
        directory.leaves.truncate(3);
        directory.leaves.push(next);
        assert_eq!(check(None, &directory.lookup(ALICE, 0).await), Err(ProofError::NotInLog));
    }
}

#[tokio::test]
async fn a_signed_checkpoint_of_an_extreme_size_is_refused_without_a_panic() {
    let (directory, pin) = (directory(3).await, pin_at(2).await);
    let too_large = ProofError::Malformed("checkpoint");
    for (size, error) in
        [(0, ProofError::NotInLog), ((1 << 62) - 1, ProofError::NotInLog), (u64::MAX, too_large)]
    {
        for length in 0..=64 {
            let mut response = directory.lookup(ALICE, 0).await;
            response.checkpoint = directory.signer.sign(size, Hash([7; 32])).into();
            response.inclusion_proof = vec![response.directory_root.clone(); length];
            assert_eq!(check(None, &response), Err(error.clone()));
            response.consistency_proof = response.inclusion_proof.clone();
            assert!(check(Some(&pin), &response).is_err());
        }
    }
}

#[tokio::test]
async fn a_tree_that_holds_version_zero_is_refused_without_a_panic() {
    let mut directory = directory(1).await;
    let mut proof = lookup_proof(&directory.lookup(ALICE, 0).await);
    let input =
        AkdConfiguration::get_hash_from_label_input(&ALICE.into(), VersionFreshness::Fresh, 0);
    let vrf = VRFPrivateKey::try_from(&[2; 32][..]).unwrap().prove(&input);
    let label = directory.label(vrf).await;
    let turn = Direction::try_from(NodeLabel::root().get_prefix_ordering(label)).unwrap();
    (proof.version, proof.existence_vrf_proof) = (0, vrf.to_bytes().to_vec());
    proof.existence_proof.label = label;
    proof.existence_proof.sibling_proofs[0].direction = turn;

    let root = climb(&proof.existence_proof, 0).value.0;
    directory.leaves[0].directory_root = root;
    let response = LookupResponse {
        directory_root: root.to_vec().into(),
        lookup_proof: encode_lookup_proof(&proof).into(),
        ..directory.lookup(ALICE, 0).await
    };
    assert_eq!(check(None, &response), Err(ProofError::BadEntry));
}

#[tokio::test]
async fn a_replaced_record_cannot_pass_as_current() {
    let mut directory = directory(16).await;
    directory.publish(ALICE, "two").await;
    let [new, old] = directory.history(ALICE).await.update_proofs.try_into().unwrap();

    // The mark on the old version is in the tree. The lie shows only the root above it.
    let mark = new.previous_version_proof.unwrap();
    let root = climb(&mark, 0);
    let proof = LookupProof {
        epoch: old.epoch,
        value: old.value,
        version: old.version,
        existence_vrf_proof: old.existence_vrf_proof.clone(),
        existence_proof: old.existence_proof.clone(),
        marker_vrf_proof: old.existence_vrf_proof,
        marker_proof: old.existence_proof,
        freshness_vrf_proof: new.previous_version_vrf_proof.unwrap(),
        freshness_proof: NonMembershipProof {
            label: mark.label,
            longest_prefix: root.label,
            longest_prefix_children: children(&mark.sibling_proofs[0], climb(&mark, 1)),
            longest_prefix_membership_proof: MembershipProof {
                label: root.label,
                hash_val: root.value,
                sibling_proofs: Vec::new(),
            },
        },
        commitment_nonce: old.commitment_nonce,
    };
    let response = LookupResponse {
        lookup_proof: encode_lookup_proof(&proof).into(),
        ..directory.lookup(ALICE, 0).await
    };
    assert_eq!(check(None, &response), Err(ProofError::BadEntry));

    let Leaf { epoch, directory_root, vrf_key } = directory.leaves[16];
    let by_akd = akd::client::lookup_verify::<AkdConfiguration>;
    assert!(
        by_akd(&vrf_key, directory_root, epoch, ALICE.into(), proof).is_ok(),
        "akd alone accepts this lie, so the refusal above is this crate's own"
    );
}

#[tokio::test]
async fn a_record_on_the_wrong_side_of_the_tree_is_refused() {
    let mut directory = directory(1).await;
    let mut proof = lookup_proof(&directory.lookup(ALICE, 0).await);
    let step = &mut proof.existence_proof.sibling_proofs[0];
    step.direction = step.direction.other();
    proof.marker_proof = proof.existence_proof.clone();
    let root = climb(&proof.existence_proof, 0);
    proof.freshness_proof.longest_prefix_children.reverse();
    proof.freshness_proof.longest_prefix_membership_proof.hash_val = root.value;

    directory.leaves[0].directory_root = root.value.0;
    let response = LookupResponse {
        directory_root: root.value.0.to_vec().into(),
        lookup_proof: encode_lookup_proof(&proof).into(),
        ..directory.lookup(ALICE, 0).await
    };
    assert_eq!(check(None, &response), Err(ProofError::BadEntry));
    let by_akd = akd::client::lookup_verify::<AkdConfiguration>;
    assert!(by_akd(&directory.leaves[0].vrf_key, root.value.0, 1, ALICE.into(), proof).is_ok());
}

fn lookup_proof(response: &LookupResponse) -> LookupProof {
    (&encoded::LookupProof::parse_from_bytes(&response.lookup_proof).unwrap()).try_into().unwrap()
}

/// The node on `path` that is `depth` steps below the root.
pub(crate) fn climb(path: &MembershipProof, depth: usize) -> AzksElement {
    let end = AzksElement { label: path.label, value: path.hash_val };
    path.sibling_proofs[depth..].iter().rev().fold(end, |child, step| {
        let [left, right] = children(step, child);
        let value = AkdConfiguration::compute_parent_hash_from_children(
            &left.value,
            &left.label.value::<AkdConfiguration>(),
            &right.value,
            &right.label.value::<AkdConfiguration>(),
        );
        AzksElement { label: step.label, value }
    })
}

pub(crate) fn children(step: &SiblingProof, child: AzksElement) -> [AzksElement; 2] {
    match step.direction {
        Direction::Left => [child, step.siblings[0]],
        Direction::Right => [step.siblings[0], child],
    }
}
