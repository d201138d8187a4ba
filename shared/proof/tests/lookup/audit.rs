//! The audit of a directory's epochs.

use akd::{AzksElement, NodeLabel, SingleAppendOnlyProof};
use qpc_fuzz::fuzz;
use qpc_proof::{Audit, AuditError, Head, Leaf, encode_append_only_proof, verify_head};
use qpc_wire::pb::AuditedEpoch;

use crate::{ALICE, DOMAIN, Directory, directory};

async fn head(directory: &Directory) -> Head {
    verify_head(DOMAIN, None, &directory.lookup(ALICE, 0).await).unwrap()
}

fn epoch(leaf: &Leaf, proof: &SingleAppendOnlyProof) -> AuditedEpoch {
    AuditedEpoch {
        leaf: leaf.to_bytes().into(),
        append_only_proof: encode_append_only_proof(proof).into(),
    }
}

#[tokio::test]
async fn an_audit_from_nothing_or_from_any_lookup_reaches_the_roots_that_akd_makes() {
    let (mut directory, mut audits) = (Directory::new(DOMAIN, 1, 2).await, vec![Audit::default()]);
    for number in 1..=40 {
        directory
            .publish(
                &if number % 3 == 1 { ALICE.into() } else { format!("u{number}") },
                &number.to_string(),
            )
            .await;
        audits.push(head(&directory).await.audit);
    }
    let (goal, mut epochs) = (head(&directory).await.pin.to_checkpoint(), Vec::new());
    for leaf in &directory.leaves {
        epochs.push(epoch(leaf, &directory.growth(leaf.epoch).await));
    }
    for (start, mut audit) in audits.iter().cloned().enumerate().step_by(3) {
        assert_eq!(audit.advance(&epochs[start..39], &goal), Ok(false));
        assert_eq!((audit.advance(&epochs[39..], &goal), &audit), (Ok(true), &audits[40]));
    }
    let mut other = crate::directory(39).await;
    other.publish(ALICE, "another history").await;
    let rival = head(&other).await.pin.to_checkpoint();
    assert_eq!(Audit::default().advance(&epochs, &rival), Err(AuditError::NotInLog(40)));
}

#[tokio::test]
async fn fuzz_an_epoch_adds_only_leaves_and_none_inside_an_old_subtree() {
    let (before, after) = (head(&directory(19).await).await.audit, directory(20).await);
    let (honest, leaf, goal) =
        (after.growth(20).await, after.leaves[19], head(&after).await.pin.to_checkpoint());
    let verdict = |epoch: AuditedEpoch| before.clone().advance(&[epoch], &goal);
    assert_eq!(verdict(epoch(&leaf, &honest)), Ok(true));

    let inner = *honest.unchanged_nodes.iter().find(|node| node.label.label_len < 256).unwrap();
    let (new, kept) = (honest.inserted[0], &honest.unchanged_nodes);
    let labelled = |label| AzksElement { label, ..new };
    for (inserted, unchanged_nodes) in [
        (vec![], kept.clone()),
        (vec![new; 2], kept.clone()),
        (vec![new, labelled(NodeLabel::new(inner.label.label_val, 256))], kept.clone()),
        (vec![labelled(new.label.get_prefix(200))], kept.clone()),
        (vec![new], kept[1..].into()),
        (vec![new], [kept, &[labelled(NodeLabel::root())][..]].concat()),
    ] {
        let proof = SingleAppendOnlyProof { inserted, unchanged_nodes };
        assert_eq!(verdict(epoch(&leaf, &proof)), Err(AuditError::Dropped(20)));
    }
    assert_eq!(
        verdict(epoch(&Leaf { vrf_key: [1; 32], ..leaf }, &honest)),
        Err(AuditError::Dropped(20))
    );

    // Whatever passes here, akd's own auditor passes too.
    let passed = std::sync::Mutex::new(std::collections::BTreeSet::new());
    fuzz("append-only-proof", &[encode_append_only_proof(&honest)], |bytes| {
        let is_ok = verdict(AuditedEpoch {
            append_only_proof: bytes.to_vec().into(),
            ..epoch(&leaf, &honest)
        })
        .is_ok();
        passed.lock().unwrap().extend(is_ok.then(|| bytes.to_vec()));
        is_ok
    });
    for bytes in passed.into_inner().unwrap() {
        let proof: akd::proto::specs::types::SingleAppendOnlyProof =
            protobuf::Message::parse_from_bytes(&bytes).unwrap();
        let by_akd = akd::auditor::verify_consecutive_append_only::<qpc_proof::AkdConfiguration>;
        by_akd(
            &(&proof).try_into().unwrap(),
            after.leaves[18].directory_root,
            leaf.directory_root,
            20,
        )
        .await
        .unwrap();
    }
}
