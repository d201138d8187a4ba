//! What witnesses sign, short checkpoints, and evidence.

use ed25519_dalek::SigningKey;
use prost::Message;
use qpc_fuzz::{fuzz, fuzz_text};
use qpc_proof::{
    Checkpoint, CheckpointSigner, Cosigner, Evidence, Finding, ProofError, WitnessKey,
};
use qpc_wire::pb::ShortCheckpoint;
use tlog_tiles::Hash;

use crate::DOMAIN;

fn log(seed: u8) -> CheckpointSigner {
    CheckpointSigner::new(DOMAIN, SigningKey::from_bytes(&[seed; 32])).unwrap()
}

fn signed(log: &CheckpointSigner, size: u64, root: u8, more: &str) -> Checkpoint {
    log.public().open(&[&log.sign(size, Hash([root; 32])), more.as_bytes()].concat()).unwrap()
}

fn cosigner(name: &str, seed: u8) -> Cosigner {
    Cosigner::new(name, SigningKey::from_bytes(&[seed; 32])).unwrap()
}

#[test]
fn fuzz_a_cosignature_holds_for_one_witness_one_checkpoint_and_one_time() {
    let (log, witness) = (log(1), cosigner("w.example", 2));
    let line = witness.cosign(&signed(&log, 5, 7, ""), 1_700_000_000);
    let (key, cosigned) = (witness.public(), signed(&log, 5, 7, &line));
    assert_eq!(key.cosigned_at(&cosigned), Some(1_700_000_000));
    assert_eq!(cosigner("w.example", 3).public().cosigned_at(&cosigned), None);
    assert_eq!(cosigner("x.example", 2).public().cosigned_at(&cosigned), None);
    for other in [
        signed(&log, 6, 7, &line),
        signed(&log, 5, 8, &line),
        signed(&log, 5, 7, &witness.cosign(&cosigned, 1 << 63)),
    ] {
        assert_eq!(key.cosigned_at(&other), None);
    }
    fuzz("cosignature", &[&line], |bytes| {
        let checkpoint = log.public().open(&[&log.sign(5, Hash([7; 32])), bytes].concat());
        let time = checkpoint.ok().and_then(|checkpoint| key.cosigned_at(&checkpoint));
        time.inspect(|&time| assert_eq!(time, 1_700_000_000)).is_some()
    });
}

#[test]
fn fuzz_a_witnesss_key_has_one_spelling_and_is_no_logs() {
    assert!(log(1).verifier_key().parse::<WitnessKey>().is_err());
    fuzz_text("witness-key", &[cosigner("w.example/1", 2).public().to_string()], |text| {
        text.parse::<WitnessKey>().map(|key| assert_eq!(key.to_string(), text)).is_ok()
    });
}

#[test]
fn fuzz_only_the_log_makes_a_short_checkpoint() {
    let (other, log) = (log(2), log(1));
    let (key, plain) = (log.public(), signed(&log, 300, 7, ""));
    let short = key.shorten(&signed(&log, 300, 7, &cosigner("w.example", 2).cosign(&plain, 1)));
    assert_eq!(other.public().open_short(&short), Err(ProofError::BadSignature));
    fuzz("short-checkpoint", &[short.encode_to_vec()], |bytes| {
        let opened =
            ShortCheckpoint::decode(bytes).ok().and_then(|short| key.open_short(&short).ok());
        opened.map(|checkpoint| assert_eq!(checkpoint, plain)).is_some()
    });
}

#[test]
fn fuzz_only_two_signed_roots_of_one_size_prove_a_fork() {
    let log = log(1);
    let pair = |size, root, more: &str| {
        Evidence::new(log.public(), &signed(&log, 5, 7, ""), &signed(&log, size, root, more))
    };
    assert_eq!(pair(5, 8, "").verify(), Ok(Finding::Fork { size: 5 }));
    assert_eq!(pair(5, 7, "— w.example AAAAAAAAAAA=\n").verify(), Ok(Finding::Nothing));
    let honest = pair(3, 8, "");
    assert_eq!(honest.verify(), Ok(Finding::Unreconciled { smaller: 3, larger: 5 }));
    fuzz("evidence", &[serde_json::to_vec(&honest).unwrap()], |bytes| {
        let finding =
            serde_json::from_slice::<Evidence>(bytes).ok().and_then(|it| it.verify().ok());
        finding.map(|finding| assert!(!matches!(finding, Finding::Fork { .. }))).is_some()
    });
}
