//! Set pieces that chance would not find: a server that lies about a group, and members who help it.

use std::{cell::RefCell, rc::Rc, time::Duration};

use futures::FutureExt;
use qpc_identity::{AccountKey, DeviceKey, Record};
use qpc_wire::pb;

use super::{begin, world::World};
use crate::{
    Client, Conversation, Event, GroupId, Result,
    mls::{Change, Group, GroupState, Identity},
};

const ANN: usize = 0;
const BEN: usize = 1;
const CY: usize = 2;
const DEE: usize = 3;

struct Story {
    world: World,
    id: GroupId,
}

impl World {
    fn run<T: 'static, F: Future<Output = Result<T>> + 'static>(
        &mut self,
        phone: usize,
        work: impl FnOnce(Client) -> F,
    ) -> Result<T> {
        let outcome = Rc::new(RefCell::new(None));
        let place = outcome.clone();
        self.wait(Duration::from_secs(60));
        self.act(phone, "acts".into(), |client| {
            work(client).map(move |done| {
                place.replace(Some(done));
                Ok(())
            })
        });
        self.finish_tasks().unwrap();
        outcome.take().unwrap()
    }
}

impl Story {
    /// Ann's group with Ben and Cy, who have both joined. Dee is outside.
    fn new() -> Self {
        let mut world = begin(1, None);
        let id =
            world.run(ANN, async |ann| ann.create_group("team", &["ben", "cy"]).await).unwrap().id;
        // So that the log has room for a later charter and era.
        for _ in 0..2 {
            world.phones[ANN].inspect(|ann| ann.repair_soon(id));
            world.run(ANN, async |ann| ann.sync().await).unwrap();
        }
        let mut story = Self { world, id };
        story.news(BEN);
        story.news(CY);
        story
    }

    fn say(&mut self, phone: usize, text: &'static str) -> Result<()> {
        let group = Conversation::Group(self.id);
        self.world.run(phone, async move |client| {
            client.send_in(&group, vec![text.into()]).await.map(drop)
        })
    }

    /// Texts, gaps and warnings.
    fn news(&mut self, phone: usize) -> Vec<String> {
        self.world.run(phone, async |client| client.sync().await).unwrap();
        let events =
            std::iter::from_fn(|| self.world.phones[phone].inspect(|device| device.take_unread()));
        let outline = |event| match event {
            Event::Message(message) => Some(message.text),
            Event::Gap { reason, .. } => Some(format!("gap: {reason}")),
            Event::Warning { text } => Some(text),
            _ => None,
        };
        events.filter_map(outline).collect()
    }

    fn members(&self, phone: usize) -> Vec<String> {
        let members = self.world.phones[phone].inspect(|device| device.members(self.id));
        members.iter().map(|member| member.address.as_str().replace("@a.example", "")).collect()
    }

    /// The state that the true group has, with Dee in it by a charter of `signer`.
    fn with_dee(&self, signer: &Identity) -> GroupState {
        let mut state = self.world.phones[BEN].inspect(|device| device.state_of(self.id));
        let dee = self.world.server.lock().records[&self.world.phones[DEE].me.address].clone();
        state.note_records(&[dee]);
        self.signed(state, signer)
    }

    fn signed(&self, mut state: GroupState, signer: &Identity) -> GroupState {
        let last = state.charter().unwrap().clone();
        state.sign_charter(signer, self.id, last.admins, last.settings_hash);
        state
    }

    /// The server shows a group of Dee's making, and tells Ben that he has missed a commit.
    fn lure_ben_into(&mut self, state: GroupState) {
        let position = self.world.server.lock().channel(self.id.as_slice()).unwrap().last_commit;
        let state = GroupState { era: position.max(state.era), ..state };
        let change =
            Change { add: vec![], remove: Default::default(), state, evidence: Default::default() };
        let forged = self.world.phones[DEE].inspect(|dee| {
            Group::create(dee.txn, dee.me, self.id, change)?.group.group_info(dee.me)
        });
        self.world.server.lock().channel(self.id.as_slice()).unwrap().group_info = forged;
        self.world.phones[BEN].inspect(|ben| ben.shut_out(self.id));
    }

    /// Ben has refused the lure for this reason, and the true group goes on.
    fn assert_refused(&mut self, reason: &str) {
        let news = self.news(BEN);
        assert!(news.iter().any(|line| line.contains(reason)), "{news:?}");
        assert!(!self.members(BEN).contains(&"dee".into()));
        self.say(BEN, "among ourselves").unwrap();
        assert_eq!(self.news(CY).last().unwrap(), "among ourselves");
    }
}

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
fn the_same_lure_works_with_the_admins_signature() {
    let mut story = Story::new();
    story.lure_ben_into(story.with_dee(&story.world.phones[ANN].me));
    story.news(BEN);
    assert_eq!(story.members(BEN), ["ann", "ben", "cy", "dee"]);
}

#[test]
fn closed_an_admins_revoked_device_signs_for_nothing_once_its_removal_is_known() {
    let mut story = Story::new();
    story.world.log_in(ANN);
    story.world.finish_tasks().unwrap();
    story.world.revoke_others(4);
    story.world.finish_tasks().unwrap();
    story.news(BEN);
    story.lure_ben_into(story.with_dee(&story.world.phones[ANN].me));
    story.assert_refused("not an admin's");
}

#[test]
fn converged_a_device_that_joined_a_branch_which_the_others_skipped_finds_its_way_back() {
    let mut story = Story::new();
    // Cy stores a commit that breaks the rules, beside a group that looks sound to a newcomer.
    let state = story.world.phones[CY].inspect(|device| device.state_of(story.id));
    let change =
        Change { add: vec![], remove: Default::default(), state, evidence: Default::default() };
    let (commit, branch) = story.world.phones[CY].inspect(|cy| {
        let first = Group::create(cy.txn, cy.me, story.id, change)?;
        Ok((first.message, first.group.group_info(cy.me)?))
    });
    {
        let mut server = story.world.server.lock();
        let log = server.channel(story.id.as_slice()).unwrap();
        log.push(pb::EntryKind::Commit, commit);
        log.group_info = branch;
    }
    story.world.log_in(BEN);
    story.world.finish_tasks().unwrap();

    story.say(ANN, "one").unwrap();
    story.news(4);
    story.say(4, "two").unwrap();
    story.say(ANN, "three").unwrap();
    assert!(story.news(BEN).ends_with(&["one".into(), "two".into(), "three".into()]));
    assert_eq!(story.news(4).last().unwrap(), "three");
}

#[test]
fn an_admin_who_adds_an_impostor_cannot_make_it_speak_for_the_real_person() {
    let mut story = Story::new();
    let (id, address) = (story.id, story.world.phones[DEE].me.address.clone());
    // For a moment, the directory shows Ann a key of her own choosing for Dee.
    let true_record = story.world.server.lock().records.remove(&address).unwrap();
    story.world.accounts[DEE].1 = AccountKey::generate();
    story.world.log_in(DEE);
    story.world.finish_tasks().unwrap();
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
    story.world.log_in(ANN);
    story.world.finish_tasks().unwrap();
    let outcome = story.world.run(4, async |tablet| tablet.check_key("dee").await);
    assert!(matches!(outcome, Err(crate::Error::KeyChanged(_))), "{outcome:?}");
}

#[test]
fn durable_a_device_many_epochs_behind_reads_them_all_in_order() {
    let mut story = Story::new();
    let (id, texts) = (story.id, ["a", "b", "c", "d", "e", "f", "g", "h"]);
    for (number, text) in texts.into_iter().enumerate() {
        story.world.run(ANN, async move |ann| ann.rename_group(id, text).await).unwrap();
        story.say([ANN, CY][number % 2], text).unwrap();
    }
    assert_eq!(story.news(BEN), texts);
}

#[test]
fn newcomers_join_a_group_whose_member_has_been_dormant_for_over_a_year() {
    let mut story = Story::new();
    let id = story.id;
    story.world.wait(Duration::from_secs(400 * 86_400));
    story.news(DEE);
    story.world.run(ANN, async move |ann| ann.add_members(id, &["dee"]).await).unwrap();
    story.world.log_in(ANN);
    story.world.finish_tasks().unwrap();
    story.say(ANN, "welcome").unwrap();
    assert_eq!([DEE, 4, BEN].map(|phone| story.news(phone)), [["welcome"]; 3]);
}

#[test]
fn durable_an_invitation_is_read_even_when_the_accounts_other_device_is_far_ahead() {
    let mut story = Story::new();
    let id = story.id;
    story.world.log_in(DEE);
    story.world.finish_tasks().unwrap();
    story.world.run(ANN, async move |ann| ann.add_members(id, &["dee"]).await).unwrap();
    story.say(ANN, "one").unwrap();
    story.world.run(ANN, async move |ann| ann.remove_members(id, &["cy"]).await).unwrap();
    assert_eq!(story.news(DEE), ["one"]);
    assert_eq!(story.news(4), ["one"]);
    story.say(4, "two").unwrap();
}

#[test]
fn closed_a_device_sends_nothing_in_a_group_that_stops_short_of_what_its_account_knows() {
    let mut story = Story::new();
    let id = story.id;
    story.world.log_in(DEE);
    story.world.finish_tasks().unwrap();
    story.world.run(ANN, async move |ann| ann.add_members(id, &["dee"]).await).unwrap();
    let before = story.world.server.lock().channel(id.as_slice()).unwrap().clone();
    story.world.run(ANN, async move |ann| ann.remove_members(id, &["cy"]).await).unwrap();
    story.news(DEE);
    *story.world.server.lock().channel(id.as_slice()).unwrap() = before;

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
    story.world.revoke_others(ANN);
    story.world.finish_tasks().unwrap();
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
        let mut state = story.world.phones[BEN].inspect(|device| device.state_of(story.id));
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
    let (id, with_cy) =
        (story.id, story.world.phones[ANN].inspect(|device| device.state_of(story.id)));
    story.world.run(CY, async move |cy| cy.leave_group(id).await).unwrap();
    story.news(BEN);
    story.lure_ben_into(story.signed(with_cy, &story.world.phones[ANN].me));
    assert!(story.news(BEN).iter().any(|line| line.contains("older state")));
    assert_eq!(story.members(BEN), ["ann", "ben"]);
}

#[test]
fn converged_a_device_of_a_former_admin_may_sign_again_once_the_account_is_back() {
    let mut story = Story::new();
    let id = story.id;
    story.world.run(ANN, async move |ann| ann.promote(id, &["cy"]).await).unwrap();
    story.world.run(ANN, async move |ann| ann.remove_members(id, &["cy"]).await).unwrap();
    story.news(BEN);
    story.world.run(ANN, async move |ann| ann.add_members(id, &["cy"]).await).unwrap();
    story.world.run(ANN, async move |ann| ann.promote(id, &["cy"]).await).unwrap();
    story.world.run(CY, async move |cy| cy.demote(id, &["ann"]).await).unwrap();
    story.world.log_in(CY);
    story.world.finish_tasks().unwrap();
    story.world.revoke_others(4);
    story.world.finish_tasks().unwrap();
    story.world.server.lock().channel(id.as_slice()).unwrap().expire();
    let news = story.news(BEN);
    assert!(matches!(&news[..], [gap] if gap.contains("expired")), "{news:?}");
    assert_eq!(story.members(BEN), ["ann", "ben", "cy"]);
}
