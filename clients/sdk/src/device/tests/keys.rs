//! Who is let into a group, and when keys change.

use super::*;

#[test]
fn nothing_is_encrypted_on_a_proof_that_has_aged() {
    let mut w = chatting();
    w.alice.now = w.alice.now.plus(Duration::from_secs(31));
    w.alice.queue(&w.to_bob, "later");
    let asks_for = |step, accounts: &[&Address]| matches!(step, Step::Prove(wanted) if wanted.iter().map(|one| &one.address).eq(accounts.iter().copied()));
    assert!(asks_for(w.alice.step(&w.to_bob), &[&w.to_alice, &w.to_bob]));
    w.alice.knows(&[&w.alices_record]);
    assert!(asks_for(w.alice.step(&w.to_bob), &[&w.to_bob]));
}

#[test]
fn closed_a_server_cannot_pass_an_old_record_off_by_calling_its_own_domain_unreachable() {
    let mut w = chatting();
    let far = Address::from_canonical("far@elsewhere.example").unwrap();
    let record = Record::first(far.clone(), &AccountKey::generate(), w.bob.me.key.public());
    w.alice.knows(&[&record]);
    assert_eq!(w.alice.run(|device| device.rely_on_last(&far.into())), Some(record));
    assert_eq!(w.alice.run(|device| device.rely_on_last(&w.to_bob.clone().into())), None);
}

#[test]
fn a_key_package_that_the_record_does_not_list_is_not_used() {
    let mut w = strangers();
    let forged = pb::ClaimedKeyPackage {
        device: w.bob.me.leaf().id().into(),
        ..Phone::new("bob").package(false)
    };
    w.alice.queue(&w.to_bob, "for Bob alone");
    let Step::Open(asked) = w.alice.step(&w.to_bob) else { panic!() };
    let outcome = w.alice.try_run(|device| {
        device.stage_change(
            &Conversation::Direct(w.to_bob.clone()),
            None,
            &asked,
            checked(device, &[forged]),
        )
    });
    assert!(matches!(outcome, Err(Error::NoKeyPackage(_))));
}

#[test]
fn a_welcome_from_an_impostor_is_refused_and_spends_no_key_package() {
    let mut w = strangers();
    let package = w.bob.package(false);
    let (mut impostor, mut forged) = (Phone::new("alice"), Log::default());
    let record =
        Record::first(w.to_alice.clone(), &AccountKey::generate(), impostor.me.key.public());
    impostor.knows(&[&record, &w.bobs_record]);
    forged.send(&mut impostor, &w.to_bob, "trust me", std::slice::from_ref(&package));
    assert!(
        matches!(forged.welcome(&mut w.bob, 1, 0), Err(Error::Unproved(accounts)) if accounts == [w.to_alice.clone()])
    );

    w.log.send(&mut w.alice, &w.to_bob, "really me", &[package]);
    w.log.welcome(&mut w.bob, 2, 0).unwrap();
    assert_eq!(w.log.deliver(&mut w.bob), ["really me"]);
}

#[test]
fn a_replayed_welcome_does_not_take_a_device_back() {
    for server_denies_the_channel in [false, true] {
        let mut w = chatting();
        let id = w.log.id();
        w.bob.run(
            |device| {
                if server_denies_the_channel { device.forget(id) } else { device.shut_out(id) }
            },
        );
        assert!(
            matches!(w.log.welcome(&mut w.bob, 2, 0), Err(Error::Group(reason)) if reason.contains("older state"))
        );
    }
}

#[test]
fn closed_a_revoked_device_is_removed_before_the_next_message() {
    let mut w = chatting();
    let mut tablet = Phone::new("bob");
    let replaced = w.bobs_record.next(&w.bobs_key, vec![tablet.me.key.public()]);
    w.alice.knows(&[&replaced]);
    tablet.knows(&[&w.alices_record, &replaced]);
    w.log.send(&mut w.alice, &w.to_bob, "not for the old phone", &[tablet.package(false)]);
    w.log.welcome(&mut tablet, 1, 1).unwrap();
    assert_eq!(w.log.deliver(&mut tablet), ["not for the old phone"]);

    // Even if it ignores the commit and is handed the message.
    let message = pb::Entry { position: 3, ..w.log.entries[3].clone() };
    w.bob.run(|device| device.read(w.log.id(), &[message]));
    assert_eq!(w.bob.unread(), ["(gap)"]);
}

#[test]
fn a_device_with_only_an_expired_key_package_is_passed_over() {
    let mut w = strangers();
    let mut dormant = Phone::new("bob");
    dormant.now = Timestamp::from_seconds(NOW - 366 * 86_400);
    let both =
        w.bobs_record.next(&w.bobs_key, vec![w.bob.me.key.public(), dormant.me.key.public()]);
    w.alice.knows(&[&both]);
    w.log.send(&mut w.alice, &w.to_bob, "one", &[dormant.package(true), w.bob.package(false)]);
    w.log.send(&mut w.alice, &w.to_bob, "two", &[]);
    let [(_, commit)] = &w.log.commits[..] else {
        panic!("every message tried the dormant device again")
    };
    assert_eq!(commit.invited, [w.bob.me.leaf().id().as_slice()]);
}

#[test]
fn a_commit_that_no_one_can_apply_is_skipped_and_the_next_sender_repairs() {
    let mut w = chatting();
    w.log.push(pb::EntryKind::Commit, b"garbage");
    w.log.push(pb::EntryKind::Message, b"garbage");
    w.log.push(pb::EntryKind::Message, b"more garbage");
    assert_eq!(w.log.deliver(&mut w.bob), ["(warning)", "(gap)"]);
    w.log.send(&mut w.bob, &w.to_alice, "still here", &[]);
    assert_eq!(w.log.commits[1].1.after_commit, 3);
    assert_eq!(w.log.deliver(&mut w.alice), ["(warning)", "(gap)", "still here"]);
}

#[test]
fn a_device_put_back_from_a_copy_changes_its_keys_before_it_sends() {
    let mut w = chatting();
    let mut restored = w.alice.clone();
    w.log.send(&mut w.alice, &w.to_bob, "after the copy", &[]);
    assert_eq!(w.log.deliver(&mut restored), ["(gap)"]);
    w.log.send(&mut restored, &w.to_bob, "from the copy", &[]);
    assert_eq!(w.log.commits.len(), 2);
    assert_eq!(w.log.deliver(&mut w.bob), ["after the copy", "from the copy"]);
}

#[test]
fn an_invitation_from_a_device_since_revoked_is_read_with_a_flag_and_answered_without_it() {
    let mut w = strangers();
    w.log.send(&mut w.bob, &w.to_alice, "from the old phone", &[w.alice.package(false)]);
    let mut tablet = Phone::new("bob");
    let replaced = w.bobs_record.next(&w.bobs_key, vec![tablet.me.key.public()]);
    w.alice.knows(&[&replaced]);
    w.log.welcome(&mut w.alice, 1, 0).unwrap();
    assert_eq!(w.log.deliver(&mut w.alice), ["from the old phone (revoked)"]);
    w.log.send(&mut w.alice, &w.to_bob, "for the tablet", &[tablet.package(false)]);
    assert!(w.log.deliver(&mut w.bob).is_empty());
}

#[test]
fn keys_refresh_by_age_as_messages_pass_so_that_a_copy_of_a_device_stops_reading() {
    let mut w = chatting();
    let mut thief = w.bob.clone();
    let week = Duration::from_secs(7 * 86_400);
    for (wait, is_due) in [(week - Duration::from_secs(1), false), (Duration::from_secs(1), true)] {
        w.bob.now = w.bob.now.plus(wait);
        assert!(w.bob.run(|device| device.due(false)).is_empty(), "a silent channel is left alone");
        w.log.send(&mut w.alice, &w.to_bob, "under the old keys", &[]);
        w.log.deliver(&mut w.bob);
        assert_eq!(w.bob.run(|device| device.due(false)).len(), usize::from(is_due));
    }
    assert_eq!(w.log.deliver(&mut thief).len(), 2);

    w.bob.knows(&[&w.alices_record, &w.bobs_record]);
    w.log.flush(&mut w.bob, &w.to_alice, &[]);
    w.log.deliver(&mut w.alice);
    w.log.send(&mut w.alice, &w.to_bob, "under the new", &[]);
    assert_eq!(w.log.deliver(&mut w.bob), ["under the new"]);
    assert!(w.log.deliver(&mut thief).is_empty());

    // A sender refreshes first.
    w.alice.now = w.bob.now;
    w.alice.knows(&[&w.alices_record, &w.bobs_record]);
    w.log.send(&mut w.alice, &w.to_bob, "a week later", &[]);
    assert_eq!(w.log.commits.len(), 3);
}

#[test]
fn a_known_revocation_stays_due_through_other_peoples_commits() {
    let mut w = chatting();
    let mut tablet = Phone::new("bob");
    w.alice.knows(&[&w.bobs_record.next(&w.bobs_key, vec![tablet.me.key.public()])]);
    w.bob.run(|device| device.repair_soon(w.log.id()));
    w.log.flush(&mut w.bob, &w.to_alice, &[]);
    // Its commit shows the record that the group knows, and so is valid.
    assert!(w.log.deliver(&mut w.alice).is_empty());
    assert_eq!(w.alice.run(|device| device.due(false)).len(), 1);
    w.log.flush(&mut w.alice, &w.to_bob, &[tablet.package(false)]);
    assert!(w.alice.run(|device| device.awaiting_removal()).is_empty());
    assert_eq!(w.log.commits.len(), 3);
}

#[test]
fn keys_refresh_by_count_before_a_ratchet_outruns_its_readers() {
    let mut w = chatting();
    let conversation = Conversation::Direct(w.to_bob.clone());
    w.alice.run(|device| device.enqueue(&conversation, vec!["x".into(); 600]));
    w.log.flush(&mut w.alice, &w.to_bob, &[]);
    let [_, (position, _)] = w.log.commits[..] else { panic!("{} commits", w.log.commits.len()) };
    assert!((500..600).contains(&position), "{position}");
    assert_eq!(w.log.deliver(&mut w.bob), ["x"; 600]);
}
