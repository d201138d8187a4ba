//! A thief who holds an account's old key, and has the server's help.

use qpc_identity::{AccountKey, DeviceKey, Record};

use super::*;

impl Story {
    /// Logs a device in by `stolen` and a record of the thief's making, which only it is shown.
    fn thief_joins(&mut self, stolen: &(AccountKey, Record), versions: usize) -> (usize, Record) {
        let (key, mut branch) = stolen.clone();
        for _ in 0..versions {
            branch = branch.next(&key, branch.devices().into());
        }
        let true_key = std::mem::replace(&mut self.world.accounts[BEN].1, key);
        let true_record = self.show(branch);
        let thief = self.log_in(BEN);
        self.world.accounts[BEN].1 = true_key;
        (thief, true_record)
    }

    /// Has the directory show `record`, and returns the one that it showed.
    fn show(&self, record: Record) -> Record {
        self.world.server.lock().records.insert(record.address().clone(), record).unwrap()
    }

    fn steal(&self) -> (AccountKey, Record) {
        let (address, key) = self.world.accounts[BEN].clone();
        (key, self.world.server.lock().records[&address].clone())
    }

    fn rotate(&mut self) {
        self.world.rotate(BEN);
        self.world.finish_tasks().unwrap();
        self.world.run(BEN, async |ben| ben.sync().await).unwrap();
    }
}

#[test]
fn accountable_once_a_group_has_the_new_key_the_old_one_admits_no_device() {
    for is_rotated in [false, true] {
        let mut story = Story::new();
        let stolen = story.steal();
        if is_rotated {
            story.rotate();
        }
        let (thief, true_record) = story.thief_joins(&stolen, 5);
        let spoke = story.say(thief, "it is I, Ben");
        assert_eq!(story.news(CY).contains(&"it is I, Ben".into()), !is_rotated, "{spoke:?}");
        if is_rotated {
            story.show(true_record);
            story.say(ANN, "among ourselves").unwrap();
            assert_eq!(story.news(BEN).last().unwrap(), "among ourselves");
            let (id, entries) = (story.id, story.log(|log| log.entries.clone()));
            assert!(
                story.world.phones[thief].inspect(|thief| thief.eavesdrop(id, &entries)).is_empty()
            );
        }
    }
}

#[test]
fn a_rotation_mends_conversations_that_a_thief_has_shown_a_far_later_version_or_a_key_of_its_own() {
    for (rotates_too, hides_its_past) in [(false, false), (true, false), (true, true)] {
        let mut story = Story::new();
        story.world.run(ANN, async |ann| ann.send("ben", "hello").await).unwrap();
        story.news(BEN);
        let (mut key, mut record) = story.steal();
        if rotates_too {
            let own = AccountKey::generate();
            (record, key) = (record.rotated(&key, &own), own);
        }
        let (thief, true_record) = story.thief_joins(&(key.clone(), record), 50);
        story.say(thief, "from the thief").unwrap();
        story.world.run(thief, async |thief| thief.send("ann", "from the thief").await).unwrap();
        if hides_its_past {
            let mut bare = Record::first(
                true_record.address().clone(),
                &key,
                story.world.phones[thief].me.key.public(),
            );
            for _ in 0..60 {
                bare = bare.next(&key, bare.devices().into());
            }
            let id = story.id;
            story.show(bare.clone());
            story.world.phones[thief]
                .inspect(|thief| thief.repair_soon(id).and(thief.believe(&bare)));
            story.news(thief);
        }
        story.show(true_record);
        assert!(matches!(story.say(ANN, "held up"), Err(crate::Error::Queued { .. })));

        story.rotate();
        story.world.wait(Duration::from_secs(3600));
        story.say(ANN, "in the group").unwrap();
        story.world.run(ANN, async |ann| ann.send("ben", "in the chat").await).unwrap();
        let news = story.news(BEN);
        for text in ["held up", "in the group", "in the chat"] {
            assert!(news.contains(&text.into()), "{news:?}");
        }
        let (id, entries) = (story.id, story.log(|log| log.entries.clone()));
        assert!(
            story.world.phones[thief].inspect(|thief| thief.eavesdrop(id, &entries)).is_empty()
        );
        // A key that the directory never showed speaks for nobody.
        assert!(!(rotates_too && story.news(ANN).contains(&"from the thief".into())));
    }
}

#[test]
fn nobody_raises_an_alarm_on_anothers_device_by_listing_a_revoked_device_again() {
    let mut story = Story::new();
    let (key, first) = story.steal();
    let mut record = first.next(&key, vec![qpc_identity::PublicKey([0; 32])]);
    story.show(record.clone());
    story.world.run(ANN, async |ann| ann.check_key("ben").await).unwrap();
    for byte in 1..=200 {
        record = record.next(&key, vec![qpc_identity::PublicKey([byte; 32])]);
    }
    let back = record.next(&key, first.devices().into());
    assert!(Record::parse(back.as_bytes()).unwrap().follows(&record));
    story.show(back);

    let outcome = story.world.run(ANN, async |ann| ann.check_key("ben").await);
    assert!(matches!(outcome, Err(crate::Error::KeyChanged(_))), "{outcome:?}");
    story.world.run(ANN, async |ann| ann.send("cy", "still sending").await).unwrap();
}

#[test]
fn accountable_a_sender_in_a_large_group_takes_the_servers_word_for_an_old_key_for_a_day_at_most() {
    let mut world = begin(1, None);
    let ben = world.accounts[BEN].0.clone();
    let confirmable = crate::device::Wanted { may_confirm: true, ..ben.clone().into() };
    world.run(ANN, async |ann| ann.check_key("ben").await).unwrap();
    let asks_for_proof = |world: &World, hours: u64| {
        let now = world.server.lock().now.plus(Duration::from_secs(3600 * hours));
        let lookup = |device: &crate::device::Device<'_>| {
            crate::device::Device { now, ..*device }
                .start_lookup(vec![confirmable.clone()], crate::device::PROOF_LIFETIME)
        };
        world.phones[ANN].inspect(lookup).request().accounts[0].unless_version == 0
    };
    assert_eq!([23, 24].map(|hours| asks_for_proof(&world, hours)), [false, true]);
}

#[test]
fn whoever_replaces_a_group_gives_no_member_another_key() {
    let mut story = Story::new();
    let (mut state, cy) = (story.state(BEN), story.world.phones[CY].me.address.clone());
    state.accounts.get_mut(&cy).unwrap().later_keys = vec![AccountKey::generate().public()];
    story.lure_ben_into(state);
    story.assert_refused("directory does not list for cy");
}

#[test]
fn converged_keys_that_a_member_has_padded_an_entry_with_make_no_honest_commit_invalid() {
    let mut story = Story::new();
    let (id, mut state, cy) =
        (story.id, story.state(BEN), story.world.phones[CY].me.address.clone());
    let entry = state.accounts.get_mut(&cy).unwrap();
    entry.later_keys = vec![entry.key];
    state.era = story.log(|log| log.last_commit);
    let change =
        Change { add: vec![], remove: Default::default(), state, evidence: Default::default() };
    let padded = story.world.phones[CY]
        .inspect(|cy| Group::create(cy.txn, cy.me, id, change)?.group.group_info(cy.me));
    story.log(|log| log.group_info = padded);
    for phone in [BEN, ANN] {
        story.world.phones[phone].inspect(|device| device.shut_out(id));
        story.news(phone);
    }
    story.news(BEN);

    story.world.phones[ANN].inspect(|ann| ann.repair_soon(id));
    story.say(ANN, "after a commit").unwrap();
    assert_eq!(story.news(BEN), ["after a commit"]);
    assert_eq!(story.state(BEN).accounts[&cy].later_keys, []);
}

#[test]
fn closed_a_key_that_this_device_has_refused_takes_nobody_out_of_a_group() {
    let mut story = Story::new();
    let cy = story.world.phones[CY].me.clone();
    let planted = Identity { key: DeviceKey::generate(), ..cy };
    let key = AccountKey::generate();
    let forged = Record::first(planted.address.clone(), &key, planted.key.public());
    story.show(forged.next(&key, forged.devices().into()));
    let refusal = story.world.run(BEN, async |ben| ben.check_key("cy").await);
    assert!(matches!(refusal, Err(crate::Error::KeyChanged(_))), "{refusal:?}");

    let (id, mut state) = (story.id, story.state(BEN));
    state.accounts.remove(&planted.address);
    assert!(story.world.phones[BEN].inspect(|ben| ben.would_be_usurped(id, planted.leaf(), state)));
}

#[test]
fn an_answer_that_a_later_one_has_overtaken_is_asked_for_again_and_raises_no_alarm() {
    let mut story = Story::new();
    let (cy, key) = (story.world.phones[CY].me.clone(), AccountKey::generate());
    let mut older = Record::first(cy.address.clone(), &key, cy.key.public());
    older = older.next(&key, older.devices().into());
    let wanted = vec![cy.address.into()];
    let lookup = story.world.phones[BEN].inspect(|ben| ben.start_lookup(wanted, Duration::ZERO));
    story.show(older.next(&key, older.devices().into()));
    story.world.run(BEN, async |ben| ben.check_key("cy").await).unwrap_err();

    let found = crate::device::Found { records: vec![Ok(Some(older))], ..Default::default() };
    assert!(story.world.phones[BEN].inspect(|ben| ben.finish_lookup(&lookup, found)).is_none());
    assert_eq!(story.world.phones[BEN].inspect(|ben| ben.alarms()), []);
}

#[test]
fn converged_a_record_that_no_true_key_signed_for_never_makes_that_key_a_replaced_one() {
    let story = Story::new();
    let (cy, key) = (story.world.phones[CY].me.clone(), AccountKey::generate());
    let forged = Record::first(cy.address.clone(), &key, cy.key.public());
    let (id, mut state) = (story.id, story.state(BEN));
    let entry = state.accounts.get_mut(&cy.address).unwrap();
    let true_key = entry.key;
    entry.later_keys = vec![key.public()];
    let forged = forged.next(&key, forged.devices().into());
    assert!(
        !story.world.phones[BEN].inspect(|ben| ben.would_see_past(id, &forged, &state, true_key))
    );
}
