//! Answers changed at random, by someone on the way and by the holder of the directory's key.

use ed25519_dalek::{Signer, SigningKey};
use prost::Message;
use qpc_fuzz::{fuzz, fuzz_slow};
use qpc_proof::Verified;
use qpc_wire::pb::LookupResponse;
use signed_note::{Note, Signature, StandardVerifier, Verifier};

use crate::{ALICE, check, directory, pin_at};

/// A checkpoint's note may differ, as it does when a witness cosigns.
fn assert_same(one: &Verified, other: &Verified) {
    let facts = |it: &Verified| (it.version, it.value.clone(), it.pin.size());
    assert_eq!(facts(one), facts(other));
    assert!(one.pin.checkpoint().lines().take(3).eq(other.pin.checkpoint().lines().take(3)));
}

#[tokio::test]
async fn no_change_to_an_answer_proves_anything_else() {
    let (honest, pin) = (directory(7).await.lookup(ALICE, 3).await, pin_at(3).await);
    let truth = check(Some(&pin), &honest).unwrap();
    let verify = |response: LookupResponse| {
        check(Some(&pin), &response).map(|verified| assert_same(&verified, &truth)).is_ok()
    };
    fuzz("lookup", &[honest.encode_to_vec()], |bytes| {
        LookupResponse::decode(bytes).is_ok_and(verify)
    });
    fuzz_slow("lookup-proof", &[&honest.lookup_proof], |bytes| {
        verify(LookupResponse { lookup_proof: bytes.to_vec().into(), ..honest.clone() })
    });
    fuzz("note", &[&honest.checkpoint], |bytes| {
        verify(LookupResponse { checkpoint: bytes.to_vec().into(), ..honest.clone() })
    });
}

#[tokio::test]
async fn no_checkpoint_that_the_directory_signs_fits_the_proofs_of_another() {
    let (directory, pin) = (directory(7).await, pin_at(3).await);
    let (key, verifier) =
        (SigningKey::from_bytes(&[1; 32]), StandardVerifier::new(pin.checkpoint_key()).unwrap());
    for (name, pinned, known_size) in [("checkpoint", None, 0), ("later-checkpoint", Some(&pin), 3)]
    {
        let honest = directory.lookup(ALICE, known_size).await;
        let truth = check(pinned, &honest).unwrap();
        let text = Note::from_bytes(&honest.checkpoint).unwrap().text().to_vec();
        fuzz(name, &[text], |text| {
            let signature = key.sign(text).to_vec();
            let signature = Signature::new(verifier.name().into(), verifier.key_id(), signature);
            let Ok(note) = Note::new(text, &[signature.unwrap()]) else { return false };
            let response = LookupResponse { checkpoint: note.to_bytes().into(), ..honest.clone() };
            check(pinned, &response).map(|verified| assert_same(&verified, &truth)).is_ok()
        });
    }
}
