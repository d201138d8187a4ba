//! Devices driven by hand, with the test carrying entries between them.

mod formats;
mod keys;
mod messages;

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
                .finish_lookup(&lookup, Found { records, ..Found::default() })?
                .unwrap()
                .records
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
                Step::Resend(..) => panic!("nothing was restored"),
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
