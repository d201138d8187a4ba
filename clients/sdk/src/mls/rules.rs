//! Decides whether a commit is valid.
//!
//! The answer depends only on the group's public state and the commit's bytes: never on a secret,
//! the clock or the directory. So all members agree, and a group cannot fork.
//!
//! The rules keep two invariants. Every leaf that a commit adds is listed in a record signed by
//! the key that the group holds for its account, or by one that this key has signed its way to.
//! Every account was let in by an admin.

use std::collections::BTreeMap;

use openmls::prelude::{
    LeafNodeIndex, ProcessedMessageContent, Proposal, ProposalOrRefType, ProtocolMessage,
    PublicGroup, Sender, StagedCommit,
};
use prost::Message;
use qpc_identity::{Address, Record};
use qpc_wire::{ChannelId, pb};

use super::{Account, GroupState, Leaf, provider::CRYPTO};

/// The rule that a commit breaks.
pub(crate) type Violation = &'static str;

/// What a valid commit says.
pub(crate) struct Ruling {
    pub(crate) committer: Leaf,
    pub(crate) is_join: bool,
    /// The records that it carries as evidence.
    pub(crate) records: Vec<Record>,
    pub(crate) state: GroupState,
    pub(crate) lacks_settings: bool,
}

pub(super) fn judge(group: &PublicGroup, commit: ProtocolMessage) -> Result<Ruling, Violation> {
    let message = group
        .process_message(&*CRYPTO, commit)
        .map_err(|_| "it is not a valid MLS commit for this epoch")?;
    let ProcessedMessageContent::StagedCommitMessage(staged) = message.content() else {
        return Err("it is not a commit");
    };
    let evidence =
        pb::CommitEvidence::decode(message.aad()).map_err(|_| "its evidence is malformed")?;
    let mut judge = Judge {
        group,
        before: GroupState::parse(group.group_context()).ok_or("the group's state is malformed")?,
        after: GroupState::parse(staged.group_context()).ok_or("its group state is malformed")?,
        records: BTreeMap::new(),
    };
    let path = staged
        .update_path_leaf_node()
        .map(|node| Leaf::of_node(node).ok_or("its new leaf is malformed"))
        .transpose()?;
    judge.take_evidence(&evidence)?;
    let committer = match message.sender() {
        Sender::Member(index) => {
            let committer = judge.leaf(*index)?;
            judge.by_member(&committer, path, staged).map(|()| committer)?
        }
        Sender::NewMemberCommit => {
            let joiner = path.ok_or("a join has no leaf")?;
            judge.by_joiner(&joiner, staged).map(|()| joiner)?
        }
        _ => return Err("it is from outside the group"),
    };
    Ok(Ruling {
        committer,
        is_join: matches!(message.sender(), Sender::NewMemberCommit),
        records: judge.records.into_values().collect(),
        state: judge.after,
        lacks_settings: evidence.lacks_settings,
    })
}

struct Judge<'a> {
    group: &'a PublicGroup,
    before: GroupState,
    after: GroupState,
    records: BTreeMap<Address, Record>,
}

impl Judge<'_> {
    fn take_evidence(&mut self, evidence: &pb::CommitEvidence) -> Result<(), Violation> {
        for bytes in &evidence.records {
            let record = Record::parse(bytes).map_err(|_| "it carries a malformed record")?;
            let address = record.address().clone();
            let state = if self.before.is_member(&address) { &self.before } else { &self.after };
            if !state.accepts(&record) || self.records.insert(address, record).is_some() {
                return Err("it carries a record that is not a member's current one");
            }
        }
        Ok(())
    }

    /// Only an admin changes who is in a group, except that anyone may leave.
    fn members(&self, committer: &Leaf) -> Result<(), Violation> {
        let (before, after) = (&self.before, &self.after);
        let channel = ChannelId::parse(self.group.group_id().as_slice())
            .map_err(|_| "the group's id is malformed")?;
        if after.charters == before.charters {
            let is_kept = |((address, was), is): ((&Address, &Account), &Account)| {
                let is_own = is.left.as_ref().is_some_and(|left| left.device == committer.key)
                    && *address == committer.address;
                is.since == was.since
                    && (is.left == was.left || is_own && is.has_signed_off(channel, address))
            };
            let is_same = after.accounts.keys().eq(before.accounts.keys())
                && before.accounts.iter().zip(after.accounts.values()).all(is_kept);
            return is_same.then_some(()).ok_or("it changes the accounts without a charter");
        }
        let (Some(old), Some(new)) = (before.charter(), after.charter()) else {
            return Err("it turns a direct chat into a group, or a group into one");
        };
        if !before.is_admin(&committer.address) {
            return Err("its committer is not an admin");
        }
        let is_dated = |(address, account): (&Address, &Account)| {
            account.since == before.member(address).map_or(new.version, |member| member.since)
        };
        let follows = new.version == old.version + 1
            && after.charters[..after.charters.len() - 1] == before.charters_to_keep()
            && after.accounts.iter().all(is_dated)
            && after.members().count() == after.accounts.len()
            && new.signer == *committer
            && new.is_signed(channel);
        follows.then_some(()).ok_or("its charter is not the committer's next")
    }

    /// An account's entry changes only to what its own newer record says.
    fn accounts(&self) -> Result<(), Violation> {
        let has_new_charter = self.after.charters != self.before.charters;
        let supported = |(address, account): (&Address, &Account)| {
            let is_as = |other: Account| {
                let other = if has_new_charter { other.chartered() } else { other };
                (other.keys(), other.record_version) == (account.keys(), account.record_version)
            };
            let kept = self.before.accounts.get(address).filter(|kept| kept.since == account.since);
            let updated = |record| kept.map_or_else(|| Account::of(record), |kept| kept.at(record));
            kept.cloned().into_iter().chain(self.records.get(address).map(updated)).any(is_as)
        };
        (self.after.era == self.before.era && self.after.accounts.iter().all(supported))
            .then_some(())
            .ok_or("it changes an account without that account's record")
    }

    fn by_member(
        &self,
        committer: &Leaf,
        path: Option<Leaf>,
        staged: &StagedCommit,
    ) -> Result<(), Violation> {
        if !self.before.is_member(&committer.address) {
            return Err("its committer has left the group");
        } else if path.is_some_and(|leaf| leaf != *committer) {
            return Err("its committer changes identity");
        }
        self.members(committer)?;
        self.accounts()?;
        for proposal in inline(staged)? {
            match proposal {
                Proposal::Add(add) => self.admits(
                    &Leaf::of_node(add.key_package().leaf_node())
                        .ok_or("it adds a malformed leaf")?,
                )?,
                Proposal::Remove(remove) => self.lets_go(&self.leaf(remove.removed())?)?,
                Proposal::GroupContextExtensions(_) => {}
                _ => return Err("it holds a kind of proposal that is not allowed"),
            }
        }
        Ok(())
    }

    /// openmls lets any stranger join, and lets a joiner remove anyone.
    fn by_joiner(&self, joiner: &Leaf, staged: &StagedCommit) -> Result<(), Violation> {
        if self.after != self.before {
            return Err("a join changes the group's state");
        }
        self.admits(joiner)?;
        for proposal in inline(staged)? {
            match proposal {
                Proposal::ExternalInit(_) => {}
                Proposal::Remove(remove) if self.leaf(remove.removed())? == *joiner => {}
                _ => return Err("a join does more than replace the joiner's own leaf"),
            }
        }
        Ok(())
    }

    fn admits(&self, leaf: &Leaf) -> Result<(), Violation> {
        (self.after.is_member(&leaf.address) && self.listed(leaf) == Some(true))
            .then_some(())
            .ok_or("it admits a device that no member's record lists")
    }

    fn lets_go(&self, leaf: &Leaf) -> Result<(), Violation> {
        let stays = self.before.is_member(&leaf.address) && self.after.is_member(&leaf.address);
        (!stays || self.listed(leaf) == Some(false))
            .then_some(())
            .ok_or("it removes a device that its account has not revoked")
    }

    /// `None` if the commit carries no record of the leaf's account.
    fn listed(&self, leaf: &Leaf) -> Option<bool> {
        Some(self.records.get(&leaf.address)?.devices().contains(&leaf.key))
    }

    fn leaf(&self, index: LeafNodeIndex) -> Result<Leaf, Violation> {
        self.group
            .leaf(index)
            .and_then(Leaf::of_node)
            .ok_or("it names a leaf that is not in the group")
    }
}

fn inline(staged: &StagedCommit) -> Result<Vec<&Proposal>, Violation> {
    let proposals = staged.queued_proposals().map(|queued| {
        (queued.proposal_or_ref_type() == ProposalOrRefType::Proposal).then(|| queued.proposal())
    });
    proposals.collect::<Option<_>>().ok_or("it refers to a proposal outside itself")
}
