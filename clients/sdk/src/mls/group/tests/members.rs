//! Who may change a group's people, whatever the server lets through.

use super::*;

/// `state` with the next charter, which `signer` signs for these members and admins.
fn chartered(
    state: &GroupState,
    signer: &Person,
    members: &[&Person],
    admins: &[&Person],
) -> GroupState {
    let mut next = state.clone();
    next.note_records(&members.iter().map(|one| one.record.clone()).collect::<Vec<_>>());
    next.accounts.retain(|address, _| members.iter().any(|one| one.me.address == *address));
    let admins = admins.iter().map(|one| (one.me.address.clone(), None)).collect();
    next.sign_charter(&signer.me, CHANNEL, admins, [0; 32]);
    next
}

fn with_group(bob_is_admin: bool, test: impl for<'a> FnOnce(Chat<'a>)) {
    let first = |alice: &Person, bob: &Person, direct: GroupState| {
        chartered(&direct, alice, &[alice, bob], &[alice, bob][..1 + usize::from(bob_is_admin)])
    };
    with_state(first, test);
}

impl Chat<'_> {
    fn bob_sets(&self, state: &GroupState, records: &[Record]) -> Bytes {
        self.by_bob(records, |commit| {
            commit.propose_group_context_extensions(state.extensions()).unwrap()
        })
    }
}

#[test]
fn a_plain_member_changes_nobody_but_itself() {
    with_group(false, |mut chat| {
        let (state, mallory) = (chat.alices.state().unwrap(), Person::new("mallory"));
        let (alice, bob) = (&chat.alice, &chat.bob);
        let attempts = [
            (chartered(&state, bob, &[alice, bob], &[bob]), "not an admin"),
            (chartered(&state, bob, &[alice, bob, &mallory], &[alice]), "not an admin"),
            // A charter that the admin did sign, but has not committed.
            (chartered(&state, alice, &[alice, bob], &[alice, bob]), "not an admin"),
            (GroupState { charters: vec![], ..state.clone() }, "into one"),
            (GroupState { era: 9, ..state.clone() }, "without that account's record"),
            (
                GroupState {
                    accounts: GroupState::of(std::slice::from_ref(&bob.record)).accounts,
                    ..state.clone()
                },
                "malformed",
            ),
        ];
        for (state, rule) in attempts {
            chat.assert_skipped(&chat.bob_sets(&state, &[]), rule);
        }
        let removal = chat.by_bob(&[], |commit| commit.propose_removals([LeafNodeIndex::new(0)]));
        chat.assert_skipped(&removal, "has not revoked");
    });
}

#[test]
fn an_admin_adds_only_by_its_own_next_charter_and_with_the_newcomers_record() {
    with_group(true, |mut chat| {
        let (state, carol) = (chat.alices.state().unwrap(), Person::new("carol"));
        let (alice, bob) = (&chat.alice, &chat.bob);
        let by = |signer, state| chartered(state, signer, &[alice, bob, &carol], &[alice, bob]);
        let (sound, alices) = (by(bob, &state), by(alice, &state));
        let (skipping, no_admin) = (by(bob, &sound), chartered(&state, bob, &[alice, bob], &[]));
        let record = [carol.record.clone()];
        chat.assert_skipped(&chat.bob_sets(&sound, &[]), "without that account's record");
        chat.assert_skipped(&chat.bob_sets(&alices, &record), "not the committer's next");
        chat.assert_skipped(&chat.bob_sets(&skipping, &record), "not the committer's next");
        chat.assert_skipped(&chat.bob_sets(&no_admin, &[]), "malformed");
        let commit = chat.bob_sets(&sound, &record);
        assert!(
            matches!(chat.alices.apply(&commit), Verdict::Applied(ruling) if ruling.state == sound)
        );
    });
}

#[test]
fn closed_a_removed_member_reads_nothing_and_gets_in_by_no_external_commit() {
    with_group(false, |mut chat| {
        let state =
            chartered(&chat.alices.state().unwrap(), &chat.alice, &[&chat.alice], &[&chat.alice]);
        let change = Change {
            add: vec![],
            remove: [chat.bob.me.leaf()].into(),
            state,
            evidence: evidence(&[]),
        };
        let removal = chat.alices.commit(&chat.alice.me, change).unwrap();
        chat.alices = removal.group;
        let message = chat.alices.encrypt(&chat.alice.me, b"not for Bob").unwrap();
        assert!(matches!(chat.bobs.decrypt(&message), Incoming::Unreadable));
        assert!(
            matches!(chat.bobs.apply(&removal.message), Verdict::ShutOut(ruling) if !ruling.state.is_member(&chat.bob.me.address))
        );
        assert!(matches!(chat.bobs.decrypt(&message), Incoming::Unreadable));

        let (stranger, (device, record)) = (Person::new("mallory"), chat.bob.second_device());
        for commit in [
            chat.join(&chat.bob.me, &chat.bob.record),
            chat.join(&device, &record),
            chat.join(&stranger.me, &stranger.record),
        ] {
            chat.assert_skipped(&commit, "not a member's current");
        }
        chat.assert_skipped(
            &chat.join(&stranger.me, &chat.alice.record),
            "no member's record lists",
        );
    });
}

#[test]
fn closed_whoever_has_left_commits_nothing_and_does_not_come_back_unasked() {
    with_group(false, |mut chat| {
        let before = chat.alices.state().unwrap();
        let mut state = before.clone();
        state.sign_farewell(&chat.bob.me, CHANNEL);
        let change =
            Change { add: vec![], remove: BTreeSet::new(), state, evidence: evidence(&[]) };
        let leaving = chat.bobs.commit(&chat.bob.me, change).unwrap();
        chat.bobs = leaving.group;
        assert!(matches!(chat.alices.apply(&leaving.message), Verdict::Applied(_)));
        chat.assert_skipped(
            &chat.bob_sets(&before, std::slice::from_ref(&chat.bob.record)),
            "has left",
        );
        chat.assert_skipped(&chat.join(&chat.bob.me, &chat.bob.record), "not a member's current");
    });
}

#[test]
fn a_commit_that_is_skipped_still_shows_which_one_it_builds_on() {
    with_group(false, |mut chat| {
        let stranger = Person::new("mallory");
        let evidence = pb::CommitEvidence { base: Some(7), ..Default::default() };
        let info = chat.alices.group_info(&chat.alice.me).unwrap();
        let commit =
            Group::join(chat.txn, &stranger.me, CHANNEL, &info, &evidence).unwrap().message;
        assert!(matches!(chat.alices.apply(&commit), Verdict::Invalid { base: Some(7), .. }));
        assert!(matches!(chat.alices.apply(b"junk"), Verdict::Invalid { base: None, .. }));
    });
}

#[test]
fn fuzz_no_edit_of_a_commit_or_a_message_changes_the_group_or_is_read() {
    with_group(true, |mut chat| {
        let commit = chat.by_bob(&[], |commit| commit.force_self_update(true));
        let message = chat.bobs.encrypt(&chat.bob.me, b"hello").unwrap();
        qpc_fuzz::fuzz_slow("mls-entry", &[&commit, &message], |entry| {
            let copy = || {
                Group::load(chat.txn, chat.alices.provider.copy().unwrap().slot, CHANNEL).unwrap()
            };
            let is_applied = matches!(copy().apply(entry), Verdict::Applied(_));
            let is_read = matches!(copy().decrypt(entry), Incoming::Message { .. });
            assert_eq!((is_applied, is_read), (entry == commit, entry == message));
            is_applied || is_read
        });
    });
}

#[test]
fn a_key_package_whose_key_nothing_can_be_sealed_to_is_not_used() {
    with_group(false, |chat| {
        let sound = package(chat.txn, &chat.bob.me).package;
        let [init_key, ..] = package(chat.txn, &chat.bob.me).keys();
        let body = Serialize::tls_serialize_detached(&sound).unwrap();
        // The version and the suite, the init key with two bytes of length, the rest, the signature.
        let rest = &body[6 + init_key.len()..body.len() - 66];
        let vector =
            |bytes: &[u8]| Serialize::tls_serialize_detached(&VLBytes::from(bytes)).unwrap();
        for (key, is_used) in [(&init_key[..], true), (&[1], false)] {
            let terms = [&body[..4], &vector(key), rest].concat();
            let signature = chat
                .bob
                .me
                .key
                .sign_mls(&[vector(b"MLS 1.0 KeyPackageTBS"), vector(&terms)].concat());
            let checked =
                key_package::check(&[terms, vector(&signature)].concat(), Timestamp::default());
            assert_eq!(checked.is_some(), is_used);
        }
    });
}

#[test]
fn a_key_package_whose_leaf_has_an_extension_is_not_used() {
    with_group(false, |chat| {
        let (me, sound) = (&chat.bob.me, package(chat.txn, &chat.bob.me).package);
        let extension = Extension::Unknown(0x1234, openmls::prelude::UnknownExtension(vec![]));
        let built = KeyPackage::builder()
            .key_package_lifetime(unbounded())
            .leaf_node_capabilities(capabilities())
            .key_package_extensions(sound.extensions().clone())
            .leaf_node_extensions(openmls::prelude::Extensions::single(extension).unwrap())
            .build(suite(), &Provider::empty(chat.txn), me, me.credential())
            .unwrap();
        let body = built.key_package().tls_serialize_detached().unwrap();
        assert!(key_package::check(&body, Timestamp::default()).is_none());
    });
}
