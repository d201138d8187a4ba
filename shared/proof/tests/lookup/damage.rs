//! Answers that were changed after the directory made them.

use qpc_proof::ProofError;
use qpc_wire::pb::LookupResponse;

use crate::{ALICE, check, directory, pin_at};

/// `bytes` with each byte changed in turn, cut at each length, and made longer.
fn damaged(bytes: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let flipped = (0..bytes.len()).map(|at| {
        let mut changed = bytes.to_vec();
        changed[at] ^= 1;
        changed
    });
    let cut = (0..bytes.len()).map(|length| bytes[..length].to_vec());
    flipped.chain(cut).chain([[bytes, &[0]].concat()])
}

#[tokio::test]
async fn a_change_to_any_byte_of_any_field_is_refused() {
    type Set = fn(&mut LookupResponse, Vec<u8>);
    let (directory, pin) = (directory(7).await, pin_at(3).await);
    for (pinned, known_size) in [(None, 0), (Some(&pin), 3)] {
        let honest = directory.lookup(ALICE, known_size).await;
        check(pinned, &honest).unwrap();
        // Without `..`, a new field does not compile until it is covered here.
        let LookupResponse {
            keys,
            checkpoint,
            consistency_proof,
            directory_root,
            inclusion_proof,
            lookup_proof,
        } = honest.clone();
        let keys = keys.unwrap();
        let fields: [(&str, &[u8], Set); 7] = [
            ("checkpoint key", keys.checkpoint_key.as_bytes(), |response, bytes| {
                response.keys.as_mut().unwrap().checkpoint_key = String::from_utf8(bytes).unwrap();
            }),
            ("VRF key", &keys.vrf_key, |response, bytes| {
                response.keys.as_mut().unwrap().vrf_key = bytes.into();
            }),
            ("checkpoint", &checkpoint, |response, bytes| response.checkpoint = bytes.into()),
            ("consistency proof", &consistency_proof.concat(), |response, bytes| {
                response.consistency_proof = bytes.chunks(32).map(|h| h.to_vec().into()).collect();
            }),
            ("root", &directory_root, |response, bytes| response.directory_root = bytes.into()),
            ("inclusion proof", &inclusion_proof.concat(), |response, bytes| {
                response.inclusion_proof = bytes.chunks(32).map(|h| h.to_vec().into()).collect();
            }),
            ("lookup proof", &lookup_proof, |response, bytes| response.lookup_proof = bytes.into()),
        ];
        for (name, bytes, set) in fields {
            for (case, bytes) in damaged(bytes).enumerate() {
                let mut response = honest.clone();
                set(&mut response, bytes);
                assert!(check(pinned, &response).is_err(), "{name}, case {case}");
            }
        }
        let keyless = LookupResponse { keys: None, ..honest };
        assert_eq!(check(pinned, &keyless), Err(ProofError::Malformed("keys")));
    }
}

#[tokio::test]
async fn an_oversized_field_is_refused_before_it_is_worked_on() {
    let (honest, pin) = (directory(7).await.lookup(ALICE, 3).await, pin_at(3).await);
    let refusal = |response| check(Some(&pin), &response).unwrap_err();
    let hashes = vec![honest.directory_root.clone(); 66];
    assert_eq!(
        refusal(LookupResponse { consistency_proof: hashes.clone(), ..honest.clone() }),
        ProofError::Malformed("consistency proof")
    );
    assert_eq!(
        refusal(LookupResponse { inclusion_proof: hashes, ..honest.clone() }),
        ProofError::Malformed("inclusion proof")
    );
    let signature = format!("— witness.example {}\n", "A".repeat(16 * 1024));
    let checkpoint = [&honest.checkpoint, signature.as_bytes()].concat().into();
    assert_eq!(
        refusal(LookupResponse { checkpoint, ..honest.clone() }),
        ProofError::Malformed("checkpoint")
    );
    // Many unknown fields, and groups nested deeply enough to overflow a recursive parser's stack.
    for filler in [[0x78, 1].repeat(64 * 1024), vec![0x7b; 100_000]] {
        let lookup_proof = [&honest.lookup_proof[..], &filler].concat().into();
        assert_eq!(
            refusal(LookupResponse { lookup_proof, ..honest.clone() }),
            ProofError::Malformed("lookup proof")
        );
    }
}
