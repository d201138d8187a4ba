//! Long absences, and groups that a member has spoilt, on an honest server.

use super::*;
use crate::mls::MAX_CHARTERS;

#[test]
fn converged_a_device_that_joined_a_branch_which_the_others_skipped_finds_its_way_back() {
    let mut story = Story::new();
    // Cy stores a commit that breaks the rules, beside a group that looks sound to a newcomer.
    let state = story.state(CY);
    let change =
        Change { add: vec![], remove: Default::default(), state, evidence: Default::default() };
    let (commit, branch) = story.world.phones[CY].inspect(|cy| {
        let first = Group::create(cy.txn, cy.me, story.id, change)?;
        Ok((first.message, first.group.group_info(cy.me)?))
    });
    story.log(|log| {
        log.push(pb::EntryKind::Commit, commit);
        log.group_info = branch;
    });
    story.log_in(BEN);

    story.say(ANN, "one").unwrap();
    story.news(4);
    story.say(4, "two").unwrap();
    story.say(ANN, "three").unwrap();
    assert!(story.news(BEN).ends_with(&["one".into(), "two".into(), "three".into()]));
    assert_eq!(story.news(4).last().unwrap(), "three");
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
    story.log_in(ANN);
    story.say(ANN, "welcome").unwrap();
    assert_eq!([DEE, 4, BEN].map(|phone| story.news(phone)), [["welcome"]; 3]);
}

#[test]
fn durable_an_invitation_is_read_even_when_the_accounts_other_device_is_far_ahead() {
    let mut story = Story::new();
    let id = story.id;
    story.log_in(DEE);
    story.world.run(ANN, async move |ann| ann.add_members(id, &["dee"]).await).unwrap();
    story.say(ANN, "one").unwrap();
    story.world.run(ANN, async move |ann| ann.remove_members(id, &["cy"]).await).unwrap();
    assert_eq!(story.news(DEE), ["one"]);
    assert_eq!(story.news(4), ["one"]);
    story.say(4, "two").unwrap();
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
    story.log_in(CY);
    story.revoke_others(4);
    story.log(Log::expire);
    let news = story.news(BEN);
    assert!(matches!(&news[..], [gap] if gap.contains("expired")), "{news:?}");
    assert_eq!(story.members(BEN), ["ann", "ben", "cy"]);
}

#[test]
fn converged_whoever_replaces_a_group_first_learns_what_it_missed() {
    for replacer in [ANN, BEN] {
        let mut story = Story::new();
        let id = story.id;
        story.log_in(ANN);
        story.world.run(4, async move |ann| ann.add_members(id, &["dee"]).await).unwrap();
        story.world.run(CY, async move |cy| cy.leave_group(id).await).unwrap();
        story.news(4);
        story.spoil();

        story.say(replacer, "afresh").unwrap();
        assert_eq!(story.members(replacer), ["ann", "ben", "dee"]);
        story.world.run(ANN, async move |ann| ann.rename_group(id, "crew").await).unwrap();
        for phone in [4, DEE] {
            let news = story.news(phone);
            assert!(!news.iter().any(|line| line.contains("since")), "{news:?}");
            assert_eq!(news.last().unwrap(), "afresh");
        }
    }
}

#[test]
fn converged_a_member_who_claims_that_the_admins_have_changed_shuts_nobody_out() {
    let mut story = Story::new();
    let (mut state, cy) = (story.state(CY), story.world.phones[CY].me.clone());
    for turn in 0..=MAX_CHARTERS {
        let admin = story.world.accounts[[CY, BEN][turn % 2]].0.clone();
        state.sign_charter(&cy, story.id, [(admin, None)].into(), [0; 32]);
        story.log(|log| log.push(pb::EntryKind::Commit, "garbage".into()));
    }
    story.lure_ben_into(state);
    story.assert_refused("no admin that this device knows");
}

#[test]
fn an_account_that_has_missed_too_many_admins_comes_back_as_its_error_says() {
    let mut story = Story::new();
    let id = story.id;
    story.world.run(ANN, async move |ann| ann.leave_group(id).await).unwrap();
    for _ in 0..=MAX_CHARTERS / 2 {
        story.world.run(BEN, async move |ben| ben.add_members(id, &["dee"]).await).unwrap();
        story.world.run(BEN, async move |ben| ben.promote(id, &["dee"]).await).unwrap();
        story.world.run(BEN, async move |ben| ben.remove_members(id, &["dee"]).await).unwrap();
    }
    story.log(Log::expire);
    let tablet = story.log_in(CY);
    for phone in [CY, tablet] {
        assert!(story.news(phone).last().unwrap().contains("have an admin remove you"));
    }

    story.world.run(BEN, async move |ben| ben.remove_members(id, &["cy"]).await).unwrap();
    story.news(tablet);
    story.world.run(BEN, async move |ben| ben.add_members(id, &["cy"]).await).unwrap();
    story.say(BEN, "welcome back").unwrap();
    assert_eq!(story.news(tablet), ["welcome back"]);
}

#[test]
fn bounded_a_device_replaces_a_group_five_times_an_hour() {
    let mut story = Story::new();
    let is_replaced = |story: &mut Story| {
        story.spoil();
        story.news(BEN);
        story.log(|log| log.group_info != "garbage")
    };
    assert_eq!([(); 6].map(|()| is_replaced(&mut story)), [true, true, true, true, true, false]);
    story.world.wait(Duration::from_secs(3600));
    assert!(is_replaced(&mut story));
}

#[test]
fn converged_a_device_whose_welcome_is_useless_joins_by_itself() {
    let mut story = Story::new();
    let id = story.id;
    story.world.run(ANN, async move |ann| ann.add_members(id, &["dee"]).await).unwrap();
    story.log(|log| log.commits.values_mut().for_each(|commit| commit.welcome = "garbage".into()));
    story.say(ANN, "one").unwrap();
    assert!(matches!(&story.news(DEE)[..], [gap] if gap.starts_with("gap")));
    story.say(ANN, "two").unwrap();
    assert_eq!(story.news(DEE), ["two"]);
}

#[test]
fn converged_a_request_for_the_name_outlasts_a_member_who_leaves_without_answering() {
    let mut story = Story::new();
    let id = story.id;
    // Its login is cut short, so it never opens the account's note.
    story.world.log_in(BEN);
    story.world.crash(4);
    story.news(4);
    story.world.run(CY, async move |cy| cy.leave_group(id).await).unwrap();
    story.news(ANN);
    story.news(4);
    assert_eq!(
        story.world.phones[4].inspect(|tablet| tablet.groups())[0].name.as_deref(),
        Some("team")
    );
}

#[test]
fn converged_a_newcomer_rebuilds_a_group_that_was_spoilt_before_it_came() {
    let mut story = Story::new();
    let id = story.id;
    story.world.run(ANN, async move |ann| ann.add_members(id, &["dee"]).await).unwrap();
    story.spoil();
    story.news(DEE);
    story.say(DEE, "anyone here?").unwrap();
    assert_eq!(story.news(ANN).last().unwrap(), "anyone here?");
}
