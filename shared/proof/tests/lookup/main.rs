//! What a client accepts from an honest directory, and refuses from a damaged or dishonest one.
#![allow(clippy::unwrap_used)]

mod audit;
mod damage;
mod directory;
mod fuzz;
mod history;
mod lies;
mod witness;

use directory::Directory;
use qpc_proof::{Pin, ProofError, Verified, verify_lookup};
use qpc_wire::pb;

const DOMAIN: &str = "a.example";
const ALICE: &str = "alice@a.example";

fn check(pinned: Option<&Pin>, response: &pb::LookupResponse) -> Result<Verified, ProofError> {
    verify_lookup(DOMAIN, ALICE, pinned, response)
}

/// Alice's first version, then other accounts up to `epochs`. Every call gives the same history.
async fn directory(epochs: usize) -> Directory {
    let mut directory = Directory::new(DOMAIN, 1, 2).await;
    directory.publish(ALICE, "one").await;
    for number in 1..epochs {
        directory.publish(&format!("user{number}@a.example"), "other").await;
    }
    directory
}

async fn pin_at(epochs: usize) -> Pin {
    check(None, &directory(epochs).await.lookup(ALICE, 0).await).unwrap().pin
}

#[tokio::test]
async fn an_honest_directory_verifies_at_every_epoch_from_every_earlier_pin() {
    let mut directory = Directory::new(DOMAIN, 1, 2).await;
    let mut pins = Vec::new();
    for version in 1..=9 {
        let value = format!("record {version}");
        directory.publish(ALICE, &value).await;
        let first = check(None, &directory.lookup(ALICE, 0).await).unwrap();
        assert_eq!((first.version, &first.value[..]), (version, value.as_bytes()));
        assert_eq!(first.pin.size(), version);
        pins.push(first.pin.clone());
        for pin in &pins {
            let response = directory.lookup(ALICE, pin.size()).await;
            assert_eq!(check(Some(pin), &response).as_ref(), Ok(&first));
        }
    }
}

#[tokio::test]
async fn a_stored_pin_keeps_its_fields_and_the_signed_note() {
    let response = directory(3).await.lookup(ALICE, 0).await;
    let pin = check(None, &response).unwrap().pin;
    let stored = serde_json::to_value(&pin).unwrap();
    let fields: Vec<_> = stored.as_object().unwrap().keys().map(String::as_str).collect();
    for field in ["checkpoint_key", "vrf_key", "size", "root", "note"] {
        assert!(fields.contains(&field), "{field}");
    }
    assert_eq!(serde_json::from_value::<Pin>(stored).unwrap(), pin);
    assert_eq!(pin.checkpoint().as_bytes(), response.checkpoint);
    assert!(pin.checkpoint().starts_with("a.example/qpc/directory\n3\n"));
}

#[tokio::test]
async fn a_cosignature_on_the_checkpoint_is_kept() {
    let mut response = directory(3).await.lookup(ALICE, 0).await;
    let cosignature = "— witness.example AAAAAAAAAAA=\n";
    response.checkpoint = [&response.checkpoint, cosignature.as_bytes()].concat().into();
    assert!(check(None, &response).unwrap().pin.checkpoint().ends_with(cosignature));
}
