//! Edits of what a device takes from other members: invitations, public state and evidence.

use qpc_fuzz::fuzz_slow;

use super::*;

#[test]
fn no_edit_of_an_invitation_leads_to_another_group() {
    with_chat(|chat| {
        let (_, reusable) =
            key_package::generate(chat.txn, &chat.bob.me, Timestamp::from_seconds(9), true)
                .unwrap();
        let package = key_package::check(&reusable.body, Timestamp::default()).unwrap();
        let change = first_change(package, &[chat.alice.record.clone(), chat.bob.record.clone()]);
        let first = Group::create(chat.txn, &chat.alice.me, CHANNEL, change).unwrap();
        fuzz_slow("welcome", &[&first.welcome], |welcome| {
            let Ok(group) = Group::from_welcome(chat.txn, CHANNEL, welcome) else { return false };
            assert_eq!(group.capability().unwrap(), first.group.capability().unwrap());
            true
        });
    });
}

#[test]
fn no_edit_of_a_group_info_is_joined() {
    with_chat(|chat| {
        let sound = chat.alices.group_info(&chat.alice.me).unwrap();
        fuzz_slow("group-info", &[&sound], |info| {
            let is_joined =
                Group::join(chat.txn, &chat.bob.me, CHANNEL, info, &evidence(&[])).is_ok();
            assert_eq!(is_joined, info == sound);
            is_joined
        });
    });
}

#[test]
fn whatever_a_member_signs_as_evidence_only_true_records_are_taken_from_it() {
    with_chat(|chat| {
        let records = [chat.alice.record.clone(), chat.bob.record.clone()];
        let sample = pb::CommitEvidence { base: Some(1), ..evidence(&records) }.encode_to_vec();
        fuzz_slow("commit-evidence", &[sample], |evidence| {
            let commit = chat.by_bob_with(evidence.into(), |commit| commit);
            let slot = chat.alices.provider.copy().unwrap().slot;
            match Group::load(chat.txn, slot, CHANNEL).unwrap().apply(&commit) {
                Verdict::Applied(ruling) => {
                    assert!(ruling.records.iter().all(|one| records.contains(one)))
                }
                Verdict::Invalid { .. } => return false,
                Verdict::ShutOut(_) => panic!("evidence shut a member out"),
            }
            true
        });
    });
}
