//! Decides whether a commit is valid.
//!
//! The answer depends only on the group's public state and the commit's bytes: never on a secret,
//! the clock or the directory. So all members agree, and a group cannot fork.
//!
//! The rules keep one invariant: every leaf's key was listed in a record signed by the key that
//! the group holds for the leaf's account.

use openmls::prelude::{
    LeafNodeIndex, ProcessedMessageContent, Proposal, ProposalOrRefType, ProtocolMessage,
    PublicGroup, Sender, StagedCommit,
};
use prost::Message;
use qpc_identity::Record;
use qpc_wire::pb;

use super::{GroupState, Leaf, provider::CRYPTO};

/// The rule that a commit breaks.
pub(crate) type Violation = &'static str;

/// Returns the records that the commit carries as evidence.
pub(super) fn judge(
    group: &PublicGroup,
    commit: ProtocolMessage,
) -> Result<Vec<Record>, Violation> {
    let message = group
        .process_message(&*CRYPTO, commit)
        .map_err(|_| "it is not a valid MLS commit for this epoch")?;
    let ProcessedMessageContent::StagedCommitMessage(staged) = message.content() else {
        return Err("it is not a commit");
    };
    let before =
        GroupState::parse(group.group_context()).ok_or("the group's state is malformed")?;
    let judge = Judge { group, evidence: evidence(message.aad(), &before)? };
    judge.state(&before, staged)?;
    let path = staged
        .update_path_leaf_node()
        .map(|node| Leaf::of_node(node).ok_or("its new leaf is malformed"))
        .transpose()?;
    match message.sender() {
        Sender::Member(index) => judge.by_member(&judge.leaf(*index)?, path, staged)?,
        Sender::NewMemberCommit => judge.by_joiner(&path.ok_or("a join has no leaf")?, staged)?,
        _ => return Err("it is from outside the group"),
    }
    Ok(judge.evidence)
}

fn evidence(authenticated_data: &[u8], state: &GroupState) -> Result<Vec<Record>, Violation> {
    let signed = pb::CommitEvidence::decode(authenticated_data)
        .map_err(|_| "its evidence is malformed")?
        .records;
    let mut records: Vec<Record> = Vec::new();
    for bytes in signed {
        let record = Record::parse(&bytes).map_err(|_| "it carries a malformed record")?;
        if !state.accepts(&record)
            || records.iter().any(|other| other.address() == record.address())
        {
            return Err("it carries a record that is not a member's current one");
        }
        records.push(record);
    }
    Ok(records)
}

struct Judge<'a> {
    group: &'a PublicGroup,
    evidence: Vec<Record>,
}

impl Judge<'_> {
    /// An account's entry changes only to what its own newer record says.
    fn state(&self, before: &GroupState, staged: &StagedCommit) -> Result<(), Violation> {
        let after =
            GroupState::parse(staged.group_context()).ok_or("its group state is malformed")?;
        if !after.accounts.keys().eq(before.accounts.keys()) {
            return Err("it changes the accounts of a direct chat");
        }
        let shown = GroupState::of(&self.evidence);
        let supported = |(address, account)| {
            before.accounts.get(address) == Some(account)
                || shown.accounts.get(address) == Some(account)
        };
        after
            .accounts
            .iter()
            .all(supported)
            .then_some(())
            .ok_or("it changes an account without that account's record")
    }

    fn by_member(
        &self,
        committer: &Leaf,
        path: Option<Leaf>,
        staged: &StagedCommit,
    ) -> Result<(), Violation> {
        if path.is_some_and(|leaf| leaf != *committer) {
            return Err("its committer changes identity");
        }
        for proposal in inline(staged)? {
            match proposal {
                Proposal::Add(add) => self.admits(
                    &Leaf::of_node(add.key_package().leaf_node())
                        .ok_or("it adds a malformed leaf")?,
                )?,
                Proposal::Remove(remove)
                    if self.listed(&self.leaf(remove.removed())?) == Some(false) => {}
                Proposal::Remove(_) => {
                    return Err("it removes a device that its account has not revoked");
                }
                Proposal::GroupContextExtensions(_) => {}
                _ => return Err("it holds a kind of proposal that is not allowed"),
            }
        }
        Ok(())
    }

    /// openmls lets any stranger join, and lets a joiner remove anyone.
    fn by_joiner(&self, joiner: &Leaf, staged: &StagedCommit) -> Result<(), Violation> {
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
        (self.listed(leaf) == Some(true))
            .then_some(())
            .ok_or("it admits a device that no member's record lists")
    }

    /// `None` if the commit carries no record of the leaf's account.
    fn listed(&self, leaf: &Leaf) -> Option<bool> {
        let record = self.evidence.iter().find(|record| *record.address() == leaf.address)?;
        Some(record.devices().contains(&leaf.key))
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
