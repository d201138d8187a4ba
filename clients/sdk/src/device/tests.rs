//! Devices driven by hand, with the test carrying entries between them.

use std::time::Duration;

use qpc_identity::{AccountKey, Address, DeviceKey, Record};
use qpc_wire::{ChannelId, pb};

use super::*;
use crate::{
    Conversation, Durability, Error, Event, Result, StorageError,
    mls::key_package,
    store::{Cipher, memory::MemoryStorage},
};

const NOW: i64 = 1_800_000_000;

#[derive(Clone)]
struct Phone {
    storage: MemoryStorage,
    key: qpc_keyring::Key,
    me: Identity,
    /// A copy of a phone shares it, which shows that a stale group is never used.
    groups: std::sync::Arc<GroupCache>,
    now: Timestamp,
}

impl Phone {
    fn new(name: &str) -> Self {
        let me = Identity {
            address: Address::from_canonical(&format!("{name}@a.example")).unwrap(),
            key: DeviceKey::generate(),
        };
        Self {
            storage: MemoryStorage::default(),
            key: qpc_keyring::Key::generate(),
            me,
            groups: Default::default(),
            now: Timestamp::from_seconds(NOW),
        }
    }

    fn try_run<T>(&mut self, work: impl FnOnce(&Device<'_>) -> Result<T>) -> Result<T> {
        Txn::run(&mut self.storage, &Cipher::new(&self.key), Durability::Synced, |txn| {
            work(&Device { txn, me: &self.me, groups: &self.groups, now: self.now })
        })
    }

    fn run<T>(&mut self, work: impl FnOnce(&Device<'_>) -> Result<T>) -> T {
        self.try_run(work).unwrap()
    }

    fn knows(&mut self, records: &[&Record]) {
        self.run(|device| {
            let lookup = device.start_lookup(
                records.iter().map(|record| record.address().clone().into()).collect(),
                PROOF_LIFETIME,
            )?;
            let records = records.iter().map(|&record| Ok(Some(record.clone()))).collect();
            device
                .finish_lookup(&lookup, Found { pin: None, records })?
                .unwrap()
                .into_iter()
                .try_for_each(|kept| kept.map(drop))
        });
    }

    fn package(&mut self, last_resort: bool) -> pb::ClaimedKeyPackage {
        let stock = pb::KeyPackageStock { single_use: 31, last_resort_expires_at: 0 };
        let mut upload = self.run(|device| device.restock(&stock, false)).unwrap();
        let package =
            if last_resort { upload.last_resort.unwrap() } else { upload.single_use.remove(0) };
        pb::ClaimedKeyPackage { device: self.me.leaf().id().into(), body: package.body }
    }

    fn step(&mut self, to: &Address) -> Step {
        self.run(|device| {
            device.next_step(&Conversation::Direct(to.clone()), None, Timestamp::default())
        })
    }

    fn queue(&mut self, to: &Address, text: &str) {
        self.run(|device| device.enqueue(&Conversation::Direct(to.clone()), vec![text.into()]));
    }

    /// Texts, and the kinds of the other events.
    fn unread(&mut self) -> Vec<String> {
        let events = std::iter::from_fn(|| self.run(|device| device.take_unread()));
        events
            .map(|event| match event {
                Event::Message(message) if message.from_revoked_device => {
                    message.text + " (revoked)"
                }
                Event::Message(message) => message.text,
                Event::Gap { .. } => "(gap)".into(),
                _ => "(warning)".into(),
            })
            .collect()
    }
}

fn checked(device: &Device<'_>, packages: &[pb::ClaimedKeyPackage]) -> Vec<key_package::Checked> {
    packages.iter().filter_map(|package| key_package::check(&package.body, device.now)).collect()
}

/// One channel as a server would keep it.
#[derive(Default)]
struct Log {
    entries: Vec<pb::Entry>,
    commits: Vec<(u64, pb::CommitRequest)>,
}

impl Log {
    fn id(&self) -> ChannelId {
        ChannelId::parse(&self.commits[0].1.channel).unwrap()
    }

    fn push(&mut self, kind: pb::EntryKind, body: &[u8]) -> u64 {
        let position = self.entries.len() as u64 + 1;
        self.entries.push(pb::Entry { position, kind: kind.into(), body: body.to_vec().into() });
        position
    }

    /// Takes `phone` through every step of sending `text`.
    fn send(
        &mut self,
        phone: &mut Phone,
        to: &Address,
        text: &str,
        packages: &[pb::ClaimedKeyPackage],
    ) {
        phone.queue(to, text);
        self.flush(phone, to, packages);
    }

    fn flush(&mut self, phone: &mut Phone, to: &Address, packages: &[pb::ClaimedKeyPackage]) {
        loop {
            match phone.step(to) {
                Step::Done => return,
                Step::Open(asked) | Step::Change(asked) => phone.run(|device| {
                    device
                        .stage_change(
                            &Conversation::Direct(to.clone()),
                            None,
                            &asked,
                            checked(device, packages),
                        )
                        .map(drop)
                }),
                Step::Commit(id, request) => {
                    let position = self.push(pb::EntryKind::Commit, &request.commit);
                    phone.run(|device| device.commit_stored(id, &request, position));
                    self.commits.push((position, request));
                }
                Step::Append(batch) => {
                    let positions: Vec<_> = batch
                        .request
                        .messages
                        .iter()
                        .map(|body| self.push(pb::EntryKind::Message, body))
                        .collect();
                    phone.run(|device| device.batch_stored(&batch, positions[0]));
                }
                Step::Prove(_) | Step::Join(_) | Step::Read(_) | Step::Refuse(_) => {
                    panic!("the test has not prepared for this step")
                }
            }
        }
    }

    fn welcome(&self, phone: &mut Phone, inbox_position: u64, commit: usize) -> Result<()> {
        let (position, request) = &self.commits[commit];
        phone
            .try_run(|device| device.accept(inbox_position, self.id(), *position, &request.welcome))
    }

    fn deliver(&self, phone: &mut Phone) -> Vec<String> {
        phone.run(|device| device.read(self.id(), &self.entries));
        phone.unread()
    }
}

struct World {
    alice: Phone,
    bob: Phone,
    to_alice: Address,
    to_bob: Address,
    bobs_key: AccountKey,
    alices_record: Record,
    bobs_record: Record,
    log: Log,
}

fn strangers() -> World {
    let (mut alice, mut bob, bobs_key) =
        (Phone::new("alice"), Phone::new("bob"), AccountKey::generate());
    let (to_alice, to_bob) = (alice.me.address.clone(), bob.me.address.clone());
    let alices_record =
        Record::first(to_alice.clone(), &AccountKey::generate(), alice.me.key.public());
    let bobs_record = Record::first(to_bob.clone(), &bobs_key, bob.me.key.public());
    alice.knows(&[&alices_record, &bobs_record]);
    bob.knows(&[&alices_record, &bobs_record]);
    World {
        alice,
        bob,
        to_alice,
        to_bob,
        bobs_key,
        alices_record,
        bobs_record,
        log: Log::default(),
    }
}

/// Alice has written "first", and Bob has read it.
fn chatting() -> World {
    let mut w = strangers();
    w.log.send(&mut w.alice, &w.to_bob, "first", &[w.bob.package(true)]);
    w.log.welcome(&mut w.bob, 1, 0).unwrap();
    assert_eq!(w.log.deliver(&mut w.bob), ["first"]);
    w
}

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

/// The fixture is Bob's home as `qpc` left it, and the next entry of his chat with Alice. It must
/// never be written anew: it stands for the homes that people have.
#[tokio::test]
async fn a_home_of_format_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(
        folder.path().join("state.db"),
        include_bytes!("../../fixtures/format-1/state.db"),
    )
    .unwrap();
    let home = crate::Home::at(&folder).unwrap();
    assert!(home.server().await.unwrap().is_some());
    let key = home.unlock(&crate::Password::new("format 1").unwrap()).await.unwrap();

    let check = |txn: &Txn<'_>| {
        let (me, groups) = (&Profile::identity(txn)?, &GroupCache::default());
        let device = Device { txn, me, groups, now: Timestamp::default() };
        let [standing] = &device.standings()?[..] else { panic!("one channel") };
        let Conversation::Direct(alice) = &standing.conversation else { panic!("a direct chat") };
        let now =
            device.contact(alice)?.unwrap().1.max(device.contact(&device.me.address)?.unwrap().1);
        let device = Device { now, ..device };
        let body = include_bytes!("../../fixtures/format-1/entry-5.bin")[..].into();
        device.read(
            standing.channel,
            &[pb::Entry { position: 5, kind: pb::EntryKind::Message.into(), body }],
        )?;
        let texts = |page: Page| {
            page.events.into_iter().map(|event| match event {
                Event::Message(message) => message.text,
                other => panic!("{other:?}"),
            })
        };
        assert!(texts(device.history(&standing.conversation, 0)?).eq([
            "read",
            "sent",
            "unread",
            "still on the server"
        ]));
        assert!(texts(device.unread()?).eq(["unread", "still on the server"]));
        device.mark_read(device.unread()?.first + 2)?;
        assert!(device.unread()?.events.is_empty());

        assert!(
            device.start_lookup(vec![alice.clone().into()], PROOF_LIFETIME)?.request().known_size
                > 0
        );
        assert!(device.restock(&pb::KeyPackageStock::default(), false)?.is_some());
        let step = device.next_step(&standing.conversation, None, Timestamp::default())?;
        assert!(matches!(step, Step::Append(batch) if batch.request.messages.len() == 1));
        Ok(())
    };
    Txn::run(
        &mut crate::SqliteStorage::open(folder.path()).unwrap(),
        &Cipher::new(&key.0),
        Durability::Ordered,
        check,
    )
    .unwrap();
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
