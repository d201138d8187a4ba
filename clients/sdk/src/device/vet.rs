//! Checks a group that comes from the server, by a Welcome or a GroupInfo, before this device
//! enters it. From then on the rules for commits keep it sound.

use qpc_identity::{Address, PublicKey, Record};

use super::{Device, channel::Channel, known::Known};
use crate::{
    Conversation, Error, Result, Timestamp,
    mls::{Account, Charter, Group, GroupState, Leaf, MAX_CHARTERS, Ruling},
};

const UNSIGNED: &str = "no admin that this device knows has signed for its members";

impl Device<'_> {
    pub(super) fn conversation_of(
        &self,
        id: qpc_wire::ChannelId,
        state: &GroupState,
    ) -> Result<Conversation> {
        if !state.is_member(&self.me.address) {
            return Err(Error::group("this account is not in it"));
        }
        let peer = state.members().find(|address| **address != self.me.address);
        Ok(match state.charter() {
            Some(_) => Conversation::Group(id),
            None => Conversation::Direct(peer.unwrap_or(&self.me.address).clone()),
        })
    }

    /// `position` is that of the commit that brings this device in, or of the one before. After
    /// [`Error::Unproved`], prove those accounts and try once more.
    pub(super) fn vet(
        &self,
        channel: &mut Channel,
        group: &Group<'_>,
        position: u64,
        is_invitation: bool,
    ) -> Result<()> {
        let (state, leaves) = (group.state()?, group.leaves()?);
        let is_direct = state.charter().is_none();
        self.vet_shape(channel, &state, position)?;
        if is_direct && leaves.iter().any(|leaf| !state.is_member(&leaf.address)) {
            return Err(stranger());
        } else if leaves.len() > 2 * self.largest_group()? {
            return Err(impossible());
        } else if (state.era, group.epoch()) <= (channel.era, channel.epoch)
            && (is_invitation || channel.awaited.is_none())
        {
            return Err(older());
        }
        if state
            .accounts
            .iter()
            .any(|(address, one)| channel.has_seen_past(address, one.current_key()))
        {
            return Err(older());
        } else if !is_direct {
            // A group's leaves are proved before their messages count, or any is sent to them.
            return self.vet_members(channel, &state, is_invitation);
        }
        let mut unproved = Vec::new();
        for address in state.members() {
            // A revoked device's leaf stays until the next message, and what it sent is flagged.
            let accounts_for_its_leaves = |record: &Record| {
                leaves
                    .iter()
                    .filter(|leaf| leaf.address == *address)
                    .all(|leaf| has_listed(record, leaf))
            };
            match self.recent_record(address)? {
                Some(record) if state.accepts(&record) && accounts_for_its_leaves(&record) => {
                    channel.note_records(&[record], &state)
                }
                _ => unproved.push(address.clone()),
            }
        }
        if unproved.is_empty() { Ok(()) } else { Err(Error::Unproved(unproved)) }
    }

    pub(super) fn vet_shape(
        &self,
        channel: &Channel,
        state: &GroupState,
        position: u64,
    ) -> Result<()> {
        if self.conversation_of(channel.id, state)? != channel.conversation {
            return Err(stranger());
        }
        // Each takes a commit to rise, and one that had no room left to rise would end the group.
        if state.era.max(state.version()) > position
            || state.accounts.len() > self.largest_group()?
        {
            return Err(impossible());
        }
        Ok(())
    }

    /// For a group, not a direct chat.
    pub(super) fn vet_members(
        &self,
        channel: &mut Channel,
        state: &GroupState,
        is_invitation: bool,
    ) -> Result<()> {
        let known =
            self.known(channel.id)?.filter(|_| channel.awaited.is_none()).unwrap_or_default();
        self.vet_charters(channel, &known, state, is_invitation)?;
        self.vet_accounts(channel, &known, state)
    }

    /// Whether a valid commit changes who is in the group, by a leaf that has no say. The rules go by
    /// a leaf's address, and a group that came from the server may hold any leaf under any address.
    pub(super) fn is_usurped(&self, channel: &Channel, ruling: &Ruling) -> Result<bool> {
        let (known, signer) = (self.known(channel.id)?.unwrap_or_default(), &ruling.committer);
        let Some(charter) = known.state.charter() else { return Ok(false) };
        // Someone whom an admin has added under a key that the user has yet to accept may still leave.
        let is_unaccepted = || {
            self.refused_record(&signer.address).map(|shown| {
                shown.is_some_and(|it| known.state.accepts(&it) && has_listed(&it, signer))
            })
        };
        if known.state.charters == ruling.state.charters
            && (known.state.members().eq(ruling.state.members()) || is_unaccepted()?)
        {
            return Ok(false);
        }
        let last_revoked = charter.admins.get(&signer.address).copied().flatten();
        Ok(self.contact(&signer.address)?.is_none_or(|(record, _)| {
            !has_listed(&record, signer) || is_ousted(&record, &known, signer, last_revoked)
        }))
    }

    /// The charter in force must be the last that this account knew, or follow from that by the
    /// signatures of admins. A first one is taken on its signer's word, as any invitation is.
    fn vet_charters(
        &self,
        channel: &mut Channel,
        known: &Known,
        state: &GroupState,
        is_invitation: bool,
    ) -> Result<()> {
        let Some(last) = state.charter() else { return Ok(()) };
        let own = known.state.charter();
        let listed = channel.awaited.clone().or(self.listed_charter(channel.id)?);
        let listed = listed.filter(|listed| own.is_none_or(|own| own.version < listed.version));
        // A revoked device could have written the list, so it only ever adds to the checks.
        own.map_or(Ok(()), |own| self.vet_descent(channel, known, state, own))?;
        match listed {
            Some(listed) if !is_invitation || listed.version <= last.version => {
                return self.vet_descent(channel, known, state, &listed);
            }
            _ if own.is_some() => return Ok(()),
            // The account's other devices may have read further, and then the log will lead there.
            listed => channel.awaited = listed,
        }
        self.vet_signature(channel, known, last, None)
    }

    fn vet_descent(
        &self,
        channel: &Channel,
        known: &Known,
        state: &GroupState,
        anchor: &Charter,
    ) -> Result<()> {
        let mut trusted = anchor;
        for charter in state.charters.iter().filter(|charter| charter.version > anchor.version) {
            if let Some(&last_revoked) = trusted.admins.get(&charter.signer.address) {
                match self.vet_signature(channel, known, charter, last_revoked) {
                    // After a restore, its signer may have been seen to go first. The rest must then do without it.
                    Err(Error::Group(_)) if Some(charter) != state.charter() => {}
                    outcome => trusted = outcome.map(|()| charter)?,
                }
            }
        }
        // Any hub can claim a restore, and may have kept a charter that it refused as stale.
        let was_demoted = |admin: &Address| {
            let mut earlier = known.state.charters.iter().chain(&state.charters);
            !anchor.admins.contains_key(admin)
                && earlier.any(|old| old.version < anchor.version && old.admins.contains_key(admin))
        };
        match &state.charters[..] {
            [.., last] if last == trusted => Ok(()),
            // Two admins have each made the next charter, one of them on a server that had lost the other's.
            [.., last] if last.version == anchor.version
                && self.is_recovering(&channel.conversation)?
                && !last.admins.keys().any(was_demoted)
                && let Some(&last_revoked) = anchor.admins.get(&last.signer.address) =>
            {
                self.vet_signature(channel, known, last, last_revoked)
            }
            [.., last] if last.version <= anchor.version => Err(older()),
            // It may well be the true group, so this alone is no reason to replace it.
            all @ [first, ..] if all.len() == MAX_CHARTERS && first.version > anchor.version => Err(Error::NotAllowed(
                "its admins have changed too often since this device last saw it; log in on a new home. If that one says the same, have an admin remove you, sync it, and have them add you again".into(),
            )),
            _ => Err(Error::group(UNSIGNED)),
        }
    }

    fn vet_signature(
        &self,
        channel: &Channel,
        known: &Known,
        charter: &Charter,
        last_revoked: Option<PublicKey>,
    ) -> Result<()> {
        let signer = &charter.signer;
        let record = self
            .record_listing(signer)?
            .ok_or_else(|| Error::Unproved(vec![signer.address.clone()]))?;
        if is_ousted(&record, known, signer, last_revoked) || !charter.is_signed(channel.id) {
            return Err(Error::group("the signature on its members is not an admin's"));
        }
        Ok(())
    }

    /// Checks what no charter covers, and so any member who replaces the group could have set.
    fn vet_accounts(&self, channel: &Channel, known: &Known, state: &GroupState) -> Result<()> {
        let is_back = |(address, since): &(Address, u64)| {
            state.member(address).is_some_and(|member| member.since <= *since)
        };
        if known.former.iter().any(is_back) {
            return Err(older());
        }
        let mut unproved = Vec::new();
        for (address, account) in &state.accounts {
            let before = known.state.accounts.get(address);
            if let Some(left) = account.left.as_ref().filter(|_| {
                before.is_none_or(|before| {
                    (&before.left, before.since) != (&account.left, account.since)
                })
            }) {
                if !self
                    .recent_record(address)?
                    .is_some_and(|record| may_bid_farewell(&record, account, left.device))
                {
                    unproved.push(address.clone());
                }
                if !account.has_signed_off(channel.id, address) {
                    return Err(Error::group("it shows as gone a member who has not left"));
                }
            } else if known.state.charter().is_some()
                && !self.is_borne_out(address, before, account)?
            {
                unproved.push(address.clone());
            }
        }
        if unproved.is_empty() { Ok(()) } else { Err(Error::Unproved(unproved)) }
    }

    /// Whether the account's key and version are as this device knew them, or as a proof shows them.
    fn is_borne_out(
        &self,
        address: &Address,
        before: Option<&Account>,
        account: &Account,
    ) -> Result<bool> {
        let key = account.current_key();
        let is_vouched = account.later_keys.is_empty()
            || before.is_some_and(|before| before.current_key() == key);
        if is_vouched
            && before.is_some_and(|before| before.record_version >= account.record_version)
        {
            return Ok(true);
        }
        Ok(self.contact(address)?.is_some_and(|(record, _)| {
            record.has_replaced(key)
                || record.version() >= account.record_version
                    && (is_vouched || record.account_key() == key)
        }))
    }

    fn record_listing(&self, leaf: &Leaf) -> Result<Option<Record>> {
        Ok(self.recent_record(&leaf.address)?.filter(|record| has_listed(record, leaf)))
    }

    pub(super) fn recent_record(&self, address: &Address) -> Result<Option<Record>> {
        Ok(self
            .fresh_record(&address.clone().into(), Timestamp::default())?
            .map(|(record, _)| record))
    }
}

/// Any member's GroupInfo can claim that this device has missed too much. The deposit shows if it has.
pub(super) fn on_a_members_word(error: Error) -> Error {
    if let Error::NotAllowed(_) = error { Error::group(UNSIGNED) } else { error }
}

/// Whether `device` speaks for the member. Once its name has a new owner, it is gone whoever says so.
pub(super) fn may_bid_farewell(record: &Record, member: &Account, device: PublicKey) -> bool {
    has_listed(record, &Leaf { address: record.address().clone(), key: device })
        || record.version() > member.record_version
            && !member.keys().into_iter().any(|key| record.descends_from(key))
}

/// Whether `signer` was revoked before it signed: this device has seen it go, or a charter has
/// named it or a later one as revoked. One that has been revoked since is no fault.
fn is_ousted(
    record: &Record,
    known: &Known,
    signer: &Leaf,
    last_revoked: Option<PublicKey>,
) -> bool {
    let mut from_it_on = record.revoked().iter().skip_while(|&&key| key != signer.key).peekable();
    from_it_on.peek().is_some()
        && (known.gone.contains(signer) || from_it_on.any(|&key| Some(key) == last_revoked))
}

fn has_listed(record: &Record, leaf: &Leaf) -> bool {
    record.devices().contains(&leaf.key) || record.revoked().contains(&leaf.key)
}

fn older() -> Error {
    Error::group("the server offers an older state than this device has seen")
}

fn stranger() -> Error {
    Error::group("it holds someone who is not part of the conversation")
}

fn impossible() -> Error {
    Error::group("it is older or larger than a group in this channel can be")
}
