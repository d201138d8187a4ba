//! A server that lies about a group, and members who help it.

use qpc_identity::{AccountKey, DeviceKey, Record};

use super::*;

#[test]
fn closed_a_server_adds_nobody_by_making_a_member_join_again() {
    let mut story = Story::new();
    let [ann, cy, dee] = [ANN, CY, DEE].map(|phone| story.world.phones[phone].me.clone());
    for (signer, reason) in [
        (Identity { key: dee.key.clone(), ..ann }, "the directory does not list"),
        (dee, "no admin that this device knows"),
        (cy, "no admin that this device knows"),
    ] {
        story.lure_ben_into(story.with_dee(&signer));
        story.assert_refused(reason);
    }
}

#[test]
fn closed_a_leaf_that_the_server_has_planted_under_an_admins_name_signs_no_charter() {
    for is_revoked_device in [false, true] {
        let mut story = Story::new();
        let (id, ann) = (story.id, story.world.phones[ANN].me.clone());
        if is_revoked_device {
            let heir = story.log_in(ANN);
            story.revoke_others(heir);
            story.news(BEN);
        }
        let planted =
            if is_revoked_device { ann } else { Identity { key: DeviceKey::generate(), ..ann } };
        // The true charter, in a group of the server's making, to which it invites Ben.
        let position = story.log(|log| log.head()) + 1;
        let state = GroupState { era: position, ..story.state(BEN) };
        let next = GroupState { era: position, ..story.with_dee(&planted) };
        let records = {
            let server = story.world.server.lock();
            next.members().map(|address| server.records[address].as_bytes().clone()).collect()
        };
        let package = story.world.phones[BEN].inspect(|ben| {
            let (_, package) = crate::mls::key_package::generate(
                ben.txn,
                ben.me,
                crate::Timestamp::from_seconds(1 << 33),
                false,
            )?;
            Ok(crate::mls::key_package::check(&package.body, ben.now).unwrap())
        });
        let (welcome, commit) = story.world.phones[DEE].inspect(|dee| {
            let change = |add, state, records| {
                let evidence = pb::CommitEvidence { records, ..Default::default() };
                Change { add, remove: Default::default(), state, evidence }
            };
            let made = Group::create(dee.txn, &planted, id, change(vec![package], state, vec![]))?;
            Ok((made.welcome, made.group.commit(&planted, change(vec![], next, records))?.message))
        });
        story.log(|log| {
            log.push(pb::EntryKind::Commit, "the invitation".into());
            log.push(pb::EntryKind::Commit, commit);
        });
        story.world.phones[BEN].inspect(|ben| ben.shut_out(id));
        story.world.run(BEN, async |ben| ben.check_key("ann").await).unwrap();
        story.world.phones[BEN]
            .inspect(|ben| ben.accept(ben.inbox_cursor()? + 1, id, position, &welcome));

        story.news(BEN);
        assert_eq!(story.members(BEN), ["ann", "ben", "cy"]);
    }
}

#[test]
fn the_same_lure_works_with_the_admins_signature() {
    let mut story = Story::new();
    story.lure_ben_into(story.with_dee(&story.world.phones[ANN].me));
    story.news(BEN);
    assert_eq!(story.members(BEN), ["ann", "ben", "cy", "dee"]);
}

#[test]
fn closed_an_admins_revoked_device_signs_for_nothing_once_its_removal_is_known() {
    let mut story = Story::new();
    story.log_in(ANN);
    story.revoke_others(4);
    story.news(BEN);
    story.lure_ben_into(story.with_dee(&story.world.phones[ANN].me));
    story.assert_refused("not an admin's");
}

#[test]
fn an_admin_who_adds_an_impostor_cannot_make_it_speak_for_the_real_person() {
    let mut story = Story::new();
    let (id, address) = (story.id, story.world.phones[DEE].me.address.clone());
    // For a moment, the directory shows Ann a key of her own choosing for Dee.
    let true_record = story.world.server.lock().records.remove(&address).unwrap();
    story.world.accounts[DEE].1 = AccountKey::generate();
    story.log_in(DEE);
    story.world.run(ANN, async move |ann| ann.add_members(id, &["dee"]).await).unwrap();
    story.news(4);
    story.say(4, "it is I, Dee").unwrap();
    story.world.server.lock().records.insert(address, true_record);

    let news = story.news(BEN);
    assert!(matches!(&news[..], [gap] if gap.contains("directory does not list")), "{news:?}");
    let refusal = story.say(BEN, "for Dee too").unwrap_err();
    assert_eq!(refusal.kind(), crate::ErrorKind::Verification, "{refusal}");
    story.world.run(ANN, async move |ann| ann.remove_members(id, &["dee"]).await).unwrap();
    story.world.wait(Duration::from_secs(3600));
    story.news(BEN);
    assert_eq!(story.news(CY).last().unwrap(), "for Dee too");
}

#[test]
fn a_new_device_holds_a_contact_to_the_key_that_the_account_has_pinned() {
    let mut story = Story::new();
    story.world.run(ANN, async |ann| ann.send("dee", "hello").await).unwrap();
    story.news(ANN);
    let address = story.world.phones[DEE].me.address.clone();
    let swapped =
        Record::first(address.clone(), &AccountKey::generate(), DeviceKey::generate().public());
    story.world.server.lock().records.insert(address, swapped);
    story.log_in(ANN);
    let outcome = story.world.run(4, async |tablet| tablet.check_key("dee").await);
    assert!(matches!(outcome, Err(crate::Error::KeyChanged(_))), "{outcome:?}");
}

#[test]
fn closed_a_device_sends_nothing_in_a_group_that_stops_short_of_what_its_account_knows() {
    let mut story = Story::new();
    let id = story.id;
    story.log_in(DEE);
    story.world.run(ANN, async move |ann| ann.add_members(id, &["dee"]).await).unwrap();
    let before = story.log(|log| log.clone());
    story.world.run(ANN, async move |ann| ann.remove_members(id, &["cy"]).await).unwrap();
    story.news(DEE);
    story.log(|log| *log = before);

    story.news(4);
    let refusal = story.say(4, "not for Cy").unwrap_err();
    assert!(refusal.to_string().contains("older state"), "{refusal}");
    assert!(story.news(CY).is_empty());
}

#[test]
fn closed_an_admin_who_revokes_a_device_says_so_in_a_charter() {
    let mut story = Story::new();
    // It was never in the group, so Ben has not seen it go.
    story.world.log_in(ANN);
    story.world.crash(4);
    story.revoke_others(ANN);
    story.news(BEN);
    story.lure_ben_into(story.with_dee(&story.world.phones[4].me));
    story.assert_refused("not an admin's");
}

#[test]
fn whoever_replaces_a_group_changes_nothing_that_a_charter_leaves_open() {
    let mut story = Story::new();
    let [ann, cy, dee] = [ANN, CY, DEE].map(|phone| story.world.phones[phone].me.clone());
    for reason in
        ["directory does not list for cy", "directory does not list for ann", "older or larger"]
    {
        let mut state = story.state(BEN);
        match reason {
            "older or larger" => state.era = u64::MAX,
            _ if reason.ends_with("cy") => {
                state.sign_farewell(&Identity { key: dee.key.clone(), ..cy.clone() }, story.id)
            }
            _ => state.accounts.get_mut(&ann.address).unwrap().record_version = 99,
        }
        story.lure_ben_into(state);
        story.assert_refused(reason);
    }
}

#[test]
fn closed_an_admin_who_was_not_shown_a_departure_does_not_undo_it() {
    let mut story = Story::new();
    let (id, with_cy) = (story.id, story.state(ANN));
    story.world.run(CY, async move |cy| cy.leave_group(id).await).unwrap();
    story.news(BEN);
    story.lure_ben_into(story.signed(with_cy, &story.world.phones[ANN].me));
    assert!(story.news(BEN).iter().any(|line| line.contains("older state")));
    assert_eq!(story.members(BEN), ["ann", "ben"]);
}

#[test]
fn closed_a_deposit_counts_only_with_the_right_signature() {
    let mut story = Story::new();
    let [ann, cy, dee] = [ANN, CY, DEE].map(|phone| story.world.phones[phone].me.clone());
    let farewell = |signer: &Identity| {
        let mut state = story.state(BEN);
        state.sign_farewell(signer, story.id);
        prost::Message::encode_to_vec(&state.accounts[&signer.address].encode(&signer.address))
    };
    let farewells = [farewell(&Identity { key: dee.key, ..cy.clone() }), farewell(&ann), vec![1]];
    let state = story.with_dee(&cy).encode();
    story.spoil();
    story.log(|log| {
        (log.deposited_state, log.farewells) = (state.into(), farewells.map(Into::into).into());
    });
    story.assert_refused("starts afresh");
    assert_eq!(story.members(BEN), ["ann", "ben", "cy"]);
}

#[test]
fn closed_a_device_that_replaces_a_group_remembers_whom_it_left_out_as_revoked() {
    let mut story = Story::new();
    let tablet = story.log_in(ANN);
    story.news(BEN);
    // The server hides Ann's commit and its deposit.
    let before = story.log(|log| log.clone());
    story.revoke_others(tablet);
    story.log(|log| *log = before);
    story.spoil();
    story.news(BEN);

    story.lure_ben_into(story.with_dee(&story.world.phones[ANN].me));
    story.assert_refused("not an admin's");
}

#[test]
fn closed_a_charter_records_a_revocation_whoever_removes_the_leaf_and_whoever_leaves() {
    let mut story = Story::new();
    let (id, stolen) = (story.id, story.world.phones[CY].me.leaf());
    story.world.run(ANN, async move |ann| ann.promote(id, &["cy"]).await).unwrap();
    let tablet = story.log_in(CY);
    story.world.revoke_others(tablet);
    story.world.crash(tablet);
    story.say(BEN, "I am first to hear of it").unwrap();
    story.world.run(tablet, async |cy| cy.check_key("cy").await).unwrap();
    story.news(tablet);
    story.world.run(ANN, async move |ann| ann.leave_group(id).await).unwrap();
    story.news(BEN);
    assert_eq!(
        story.state(BEN).charter().unwrap().admins,
        [(stolen.address, Some(stolen.key))].into()
    );
}

#[test]
fn closed_a_later_version_of_a_record_brings_no_revoked_device_back() {
    let mut story = Story::new();
    let tablet = story.log_in(CY);
    let (address, key) = story.world.accounts[CY].clone();
    let mut branch = story.world.server.lock().records[&address].clone();
    story.revoke_others(tablet);
    story.say(BEN, "after the revocation").unwrap();
    for _ in 0..3 {
        branch = branch.next(&key, [branch.devices(), &[DeviceKey::generate().public()]].concat());
    }
    story.world.server.lock().records.insert(address, branch);
    assert!(
        story.say(BEN, "not for the thief").unwrap_err().to_string().contains("does not follow")
    );
}

#[test]
fn closed_a_large_group_takes_the_servers_word_for_a_day_and_only_for_what_is_unchanged() {
    let mut story = Story::new();
    let (id, names) = (story.id, Vec::from_iter((0..48).map(|number| format!("user{number}"))));
    names.iter().for_each(|name| story.world.sign_up(name));
    story.world.finish_tasks().unwrap();
    let tablet = story.log_in(CY);
    story.world.run(ANN, async move |ann| ann.add_members(id, &names).await).unwrap();
    let proofs_for_a_message = |story: &mut Story| {
        story.world.server.lock().proofs = 0;
        story.say(ANN, "hello").unwrap();
        story.world.server.lock().proofs
    };
    assert_eq!(proofs_for_a_message(&mut story), 1);

    story.world.revoke_others(tablet);
    story.world.crash(tablet);
    assert_eq!(proofs_for_a_message(&mut story), 2);
    assert!(!story.log(|log| log.devices().contains(&story.world.phones[CY].me.leaf().id())));
    story.world.wait(Duration::from_secs(86_400));
    assert_eq!(proofs_for_a_message(&mut story), 51);
}
