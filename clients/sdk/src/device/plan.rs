//! Decides what a conversation needs next on the way to sending.
//!
//! The directory gates sending: nothing is encrypted until every leaf of the group is in its
//! account's freshly proved record, and every device of those records has been offered a place.

use std::{collections::BTreeSet, time::Duration};

use qpc_identity::{Address, Record};
use qpc_wire::{ChannelId, DeviceId, pb};

use super::{
    Device,
    channel::{CURRENT, Channel, Repair},
    outbox::Batch,
};
use crate::{
    Conversation, Error, Result, Timestamp,
    mls::{Change, Group, Leaf, key_package},
};

/// How long a proof of an account's devices is good for.
const PROOF_LIFETIME: Duration = Duration::from_secs(30);

/// How long before a device that had no usable KeyPackage is tried again.
const PASS_OVER: Duration = Duration::from_secs(600);

pub(crate) enum Step {
    Done,
    /// Prove the account's record, which must be at least this version.
    Prove(Address, u64),
    /// Find the conversation's channel on the server. If there is none, go on as for `Change`.
    Open(Vec<DeviceId>),
    /// Claim these devices' KeyPackages, for [`Device::stage_change`].
    Change(Vec<DeviceId>),
    /// Get the channel's GroupInfo, for [`Device::stage_join`].
    Join(ChannelId),
    Commit(ChannelId, pb::CommitRequest),
    Append(Batch),
}

/// How a group differs from its accounts' records.
struct Drift {
    missing: Vec<Leaf>,
    revoked: Vec<Leaf>,
}

impl Device<'_> {
    /// Proofs from before `started` are not used. This transaction must reach the disk before the
    /// step is taken, or a loss of power could make the device use a key twice.
    pub(crate) fn next_step(
        &self,
        conversation: &Conversation,
        started: Timestamp,
    ) -> Result<Step> {
        let channel = self.current_channel(conversation)?;
        match &channel {
            Some(channel) if channel.pending.is_some() => {
                return Ok(Step::Commit(channel.id, self.pending_request(channel.id)?));
            }
            Some(channel) if channel.slot.is_none() => return Ok(Step::Join(channel.id)),
            Some(channel) if channel.commit_due(self.now) == Repair::Now => {}
            _ if !self.has_unsent(conversation)? => return Ok(Step::Done),
            _ => {}
        }
        let records = match self.proved_records(conversation, channel.as_ref(), started)? {
            Ok(records) => records,
            Err((address, version)) => return Ok(Step::Prove(address, version)),
        };
        let group = channel.as_ref().map(|channel| self.group(channel)).transpose()?.flatten();
        let drift = self.drift(&records, channel.as_ref(), group.as_ref())?;
        let missing = drift.missing.iter().map(Leaf::id).collect();
        match (channel, group) {
            (Some(mut channel), Some(mut group))
                if drift.is_none() && channel.commit_due(self.now) == Repair::No =>
            {
                let batch = self.seal_batch(&mut channel, &mut group)?;
                group.keep(self.groups).map(|()| Step::Append(batch))
            }
            (Some(_), _) => Ok(Step::Change(missing)),
            (None, _) => Ok(Step::Open(missing)),
        }
    }

    /// Stages the commit that brings the group in line with the records, creating it if need be.
    /// `claimed` is the server's answer for the devices `asked`.
    pub(crate) fn stage_change(
        &self,
        conversation: &Conversation,
        asked: &[DeviceId],
        claimed: &[pb::ClaimedKeyPackage],
    ) -> Result<()> {
        let stored = self.current_channel(conversation)?;
        // Another process may have got there first.
        if stored
            .as_ref()
            .is_some_and(|channel| channel.pending.is_some() || channel.slot.is_none())
        {
            return Ok(());
        }
        let Ok(records) =
            self.proved_records(conversation, stored.as_ref(), Timestamp::default())?
        else {
            return Ok(());
        };
        let group = stored.as_ref().map(|channel| self.group(channel)).transpose()?.flatten();
        let Drift { mut missing, revoked } =
            self.drift(&records, stored.as_ref(), group.as_ref())?;
        if missing.iter().any(|leaf| !asked.contains(&leaf.id())) {
            return Ok(());
        }

        let mut add = Vec::new();
        for checked in
            claimed.iter().filter_map(|package| key_package::check(&package.body, self.now))
        {
            if let Some(index) = missing.iter().position(|leaf| *leaf == checked.leaf) {
                missing.swap_remove(index);
                add.push(checked);
            }
        }
        let Conversation::Direct(peer) = conversation;
        let staying =
            self.leaves(group.as_ref())?.into_iter().filter(|leaf| !revoked.contains(leaf));
        if !staying
            .chain(add.iter().map(|checked| checked.leaf.clone()))
            .any(|leaf| leaf.address == *peer)
        {
            return Err(Error::NoKeyPackage(peer.clone()));
        }

        let mut channel = stored
            .unwrap_or_else(|| Channel::outside(ChannelId(rand::random()), conversation.clone()));
        channel.passed_over.retain(|_, since| self.is_recent(*since, PASS_OVER));
        channel.passed_over.extend(missing.iter().map(|leaf| (leaf.id(), self.now)));
        let change = Change { add, remove: revoked, records: &records };
        let commit = match group {
            Some(_)
                if change.add.is_empty()
                    && change.remove.is_empty()
                    && channel.commit_due(self.now) == Repair::No =>
            {
                return self.save(&channel);
            }
            Some(group) => group.commit(self.me, change)?,
            None => {
                CURRENT.all(self.txn).put(conversation, &channel.id)?;
                Group::create(self.txn, self.me, channel.id, change)?
            }
        };
        let after_commit = channel.last_commit;
        self.stage(&mut channel, commit, after_commit, false)
    }

    /// The conversations in which a sync has something to do. One that only prepares for sending
    /// leaves out those with no message waiting.
    pub(crate) fn due(&self, for_sending: bool) -> Result<BTreeSet<Conversation>> {
        let commits = self
            .standings()?
            .into_iter()
            .filter(|standing| standing.needs_commit && !for_sending)
            .map(|standing| standing.conversation);
        let mut due = BTreeSet::new();
        for conversation in
            commits.chain(self.waiting()?.into_iter().map(|(conversation, _)| conversation))
        {
            if !self.is_set_back(&conversation)? {
                due.insert(conversation);
            }
        }
        Ok(due)
    }

    pub(super) fn accounts<'a>(&'a self, conversation: &'a Conversation) -> BTreeSet<&'a Address> {
        let Conversation::Direct(peer) = conversation;
        BTreeSet::from([&self.me.address, peer])
    }

    /// Every account's record, or the first account that needs a new proof, and of which version.
    fn proved_records(
        &self,
        conversation: &Conversation,
        channel: Option<&Channel>,
        started: Timestamp,
    ) -> Result<Result<Vec<Record>, (Address, u64)>> {
        let mut records = Vec::new();
        for address in self.accounts(conversation) {
            // An older record would make a device that has just joined look revoked.
            let least = channel
                .and_then(|channel| channel.record_versions.get(address))
                .copied()
                .unwrap_or_default();
            match self.fresh_record(address, started)? {
                Some(record) if record.version() >= least => records.push(record),
                _ => return Ok(Err((address.clone(), least))),
            }
        }
        Ok(Ok(records))
    }

    pub(super) fn fresh_record(
        &self,
        address: &Address,
        started: Timestamp,
    ) -> Result<Option<Record>> {
        // A clock that was set back must not make every proof look too old for ever.
        let fresh = |proved_at| {
            self.is_recent(proved_at, PROOF_LIFETIME)
                && (proved_at >= started || started > self.now)
        };
        Ok(self
            .contact(address)?
            .filter(|&(_, proved_at)| fresh(proved_at))
            .map(|(record, _)| record))
    }

    fn drift(
        &self,
        records: &[Record],
        channel: Option<&Channel>,
        group: Option<&Group<'_>>,
    ) -> Result<Drift> {
        let leaves = self.leaves(group)?;
        let listed = records.iter().flat_map(|record| {
            record.devices().iter().map(|&key| Leaf { address: record.address().clone(), key })
        });
        let listed: Vec<_> = listed.collect();
        if !listed.contains(&self.me.leaf()) {
            return Err(Error::Refused(qpc_wire::WireError::new(
                qpc_wire::ErrorCode::UnknownDevice,
                "the account no longer lists this device; log in on a new home",
            )));
        }
        let passed_over = |leaf: &Leaf| {
            channel
                .and_then(|channel| channel.passed_over.get(&leaf.id()))
                .is_some_and(|&since| self.is_recent(since, PASS_OVER))
        };
        Ok(Drift {
            missing: listed
                .iter()
                .filter(|leaf| !leaves.contains(leaf) && !passed_over(leaf))
                .cloned()
                .collect(),
            revoked: leaves.into_iter().filter(|leaf| !listed.contains(leaf)).collect(),
        })
    }

    /// A group that is yet to be created has only this device.
    fn leaves(&self, group: Option<&Group<'_>>) -> Result<Vec<Leaf>> {
        group.map_or_else(|| Ok(vec![self.me.leaf()]), Group::leaves)
    }

    pub(super) fn is_recent(&self, then: Timestamp, lifetime: Duration) -> bool {
        (then..then.plus(lifetime)).contains(&self.now)
    }
}

impl Drift {
    fn is_none(&self) -> bool {
        self.missing.is_empty() && self.revoked.is_empty()
    }
}
