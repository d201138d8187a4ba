//! Sending, reading and giving up.

use super::*;

#[test]
fn a_write_that_fails_anywhere_in_a_read_loses_nothing_and_shows_no_gap() {
    let mut w = chatting();
    w.log.send(&mut w.alice, &w.to_bob, "before the commit", &[]);
    w.alice.run(|device| device.repair_soon(w.log.id()));
    w.log.send(&mut w.alice, &w.to_bob, "after the commit", &[]);
    for writes in 0.. {
        w.bob.storage.writes_left.set(Some(writes));
        match w.bob.try_run(|device| device.read(w.log.id(), &w.log.entries)) {
            Err(error) => assert!(matches!(error, Error::Storage(StorageError::Full)), "{error}"),
            Ok(_) => {
                assert!(writes > 10);
                break;
            }
        }
    }
    w.bob.storage.writes_left.set(None);
    assert_eq!(w.bob.unread(), ["before the commit", "after the commit"]);
}

#[test]
fn a_retry_sends_the_same_ciphertext_and_shows_once() {
    let mut w = chatting();
    w.alice.queue(&w.to_bob, "again");
    let [Step::Append(lost), Step::Append(retry)] = [(); 2].map(|()| w.alice.step(&w.to_bob))
    else {
        panic!()
    };
    assert_eq!(lost.request, retry.request);
    for batch in [lost, retry] {
        w.log.push(pb::EntryKind::Message, &batch.request.messages[0]);
    }
    assert_eq!(w.log.deliver(&mut w.bob), ["again"]);
    // Alice never had an answer, and learns from the log.
    assert!(w.log.deliver(&mut w.alice).is_empty());
    assert!(matches!(w.alice.step(&w.to_bob), Step::Done));
    assert_eq!(
        w.alice
            .run(|device| device.history(&Conversation::Direct(w.to_bob.clone()), 0))
            .events
            .len(),
        2
    );
}

#[test]
fn a_group_kept_in_memory_is_not_used_after_a_rollback_or_another_process() {
    let mut w = chatting();
    w.log.send(&mut w.alice, &w.to_bob, "two", &[]);
    let undone = w.bob.try_run(|device| {
        device.read(w.log.id(), &w.log.entries).and(Err::<(), _>(Error::NoAccount))
    });
    assert!(undone.is_err());
    assert_eq!(w.log.deliver(&mut w.bob), ["two"]);

    let first_process = std::mem::take(&mut w.alice.groups);
    w.log.send(&mut w.alice, &w.to_bob, "three", &[]);
    w.alice.groups = first_process;
    w.log.send(&mut w.alice, &w.to_bob, "four", &[]);
    assert_eq!(w.log.deliver(&mut w.bob), ["three", "four"]);
}

#[test]
fn the_store_keeps_no_key_of_a_message_that_was_read() {
    for ends_in_garbage in [None, Some(pb::EntryKind::Message), Some(pb::EntryKind::Commit)] {
        let mut w = chatting();
        w.log.send(&mut w.alice, &w.to_bob, "two", &[]);
        let again = [pb::Entry { position: 99, ..w.log.entries.last().unwrap().clone() }];
        if let Some(kind) = ends_in_garbage {
            w.log.push(kind, b"garbage");
        }
        let stolen = |bob: &Phone| {
            let mut copy = Phone { groups: Default::default(), ..bob.clone() };
            copy.run(|device| device.eavesdrop(w.log.id(), &again))
        };
        assert_eq!(stolen(&w.bob), [99]);
        assert_eq!(w.log.deliver(&mut w.bob)[0], "two");
        assert!(stolen(&w.bob).is_empty());
    }
}

#[test]
fn a_message_that_the_server_leaves_out_shows_as_a_gap_at_the_senders_next() {
    for left_out in [1, 2] {
        let mut w = strangers();
        let packages = [w.bob.package(false)];
        for text in ["one", "two", "three"] {
            w.log.send(&mut w.alice, &w.to_bob, text, &packages);
        }
        w.log.entries.remove(left_out);
        (1..).zip(&mut w.log.entries).for_each(|(position, entry)| entry.position = position);
        w.log.welcome(&mut w.bob, 1, 0).unwrap();
        let mut expected = ["one", "two", "three"];
        expected[left_out - 1] = "(gap)";
        assert_eq!(w.log.deliver(&mut w.bob), expected);
    }
}

#[test]
fn a_message_that_is_given_up_leaves_no_gap_and_its_sender_can_tell() {
    let mut w = chatting();
    let conversation = Conversation::Direct(w.to_bob.clone());
    let refused = w.alice.run(|device| device.enqueue(&conversation, vec!["refused".into()]));
    let Step::Append(batch) = w.alice.step(&w.to_bob) else { panic!() };
    let behind = w.alice.run(|device| device.enqueue(&conversation, vec!["behind it".into()]));
    // Two processes meet the same refusal.
    let gave_up = [(); 2].map(|()| {
        w.alice.run(|device| {
            device.give_up(
                &conversation,
                batch.numbers.end,
                &Error::Input("no".into()),
                &Receipt::default(),
            )
        })
    });
    assert_eq!(gave_up, [true, false]);
    assert!(
        matches!(w.alice.run(|device| device.fate(&conversation, &refused)), Fate::GivenUp(reason) if reason == "no")
    );
    assert!(matches!(w.alice.run(|device| device.fate(&conversation, &behind)), Fate::Waiting));
    w.log.send(&mut w.alice, &w.to_bob, "last", &[]);
    assert!(matches!(w.alice.run(|device| device.fate(&conversation, &behind)), Fate::Stored));
    assert_eq!(w.log.deliver(&mut w.bob), ["behind it", "last"]);
}

#[test]
fn a_conversation_that_keeps_failing_is_tried_less_and_less_and_warned_of_once() {
    let mut w = chatting();
    let conversation = Conversation::Direct(w.to_bob.clone());
    w.alice.run(|device| device.shut_out(w.log.id()));
    for pause in [5, 10, 20] {
        w.alice.run(|device| device.set_back(&conversation, "no way in"));
        w.alice.now = w.alice.now.plus(Duration::from_secs(pause - 1));
        assert!(w.alice.run(|device| device.due(false)).is_empty());
        w.alice.now = w.alice.now.plus(Duration::from_secs(1));
        assert!(w.alice.run(|device| device.due(false)).contains(&conversation));
    }
    assert_eq!(w.alice.unread(), ["(warning)"]);
}

#[test]
fn every_file_that_shares_an_id_is_found() {
    let mut w = strangers();
    let (bob, id) = (w.bob.me.address.clone(), qpc_wire::MessageId([1; 16]));
    let conversations =
        [Conversation::Direct(bob.clone()), Conversation::Group(ChannelId([2; 16]))];
    for conversation in conversations {
        w.alice.run(|device| {
            let attachment = Some(crate::Attachment::new("a", 1, [0; 32]).into());
            let message = device.compose(&conversation, String::new());
            device.record(crate::Message { id, from: bob.clone(), attachment, ..message }, true)
        });
    }
    assert_eq!(w.alice.run(|device| device.messages_with_file(id)).len(), 2);
}

#[test]
fn a_message_that_was_given_up_is_not_taken_for_stored() {
    let mut w = chatting();
    let to = Conversation::Direct(w.bob.me.address.clone());
    let id = w.alice.run(|device| device.enqueue(&to, vec!["x".into()])).ids[0];
    assert!(matches!(w.alice.run(|device| device.fate_of(&to, id)), Fate::Waiting));
    let refusal = Error::NotAllowed("no".into());
    w.alice.run(|device| device.give_up(&to, u64::MAX, &refusal, &Default::default()));
    assert!(matches!(w.alice.run(|device| device.fate_of(&to, id)), Fate::GivenUp(_)));
}
