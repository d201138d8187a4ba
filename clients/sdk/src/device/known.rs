//! What this device remembers of each group's state, and of who has gone from it.

use std::collections::BTreeSet;

use qpc_identity::Address;
use qpc_wire::ChannelId;
use serde::{Deserialize, Serialize};

use super::Device;
use crate::{
    Result,
    mls::{GroupState, Leaf},
    store::Table,
};

const KNOWN: Table<(), ChannelId, Known> = Table::new("group state");

const MAX_GONE: usize = 200;
const MAX_FORMER: usize = 10_000;

/// It outlasts the MLS group, so that a way back in can be checked against it.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Known {
    pub(super) state: GroupState,
    admin_devices: BTreeSet<Leaf>,
    /// Admins' devices that this one has seen revoked, oldest first.
    pub(super) gone: Vec<Leaf>,
    /// Former members, each with the version of the charter that had added it. Oldest first.
    pub(super) former: Vec<(Address, u64)>,
}

impl Device<'_> {
    pub(super) fn known(&self, id: ChannelId) -> Result<Option<Known>> {
        Ok(KNOWN.all(self.txn).get(&id)?)
    }

    pub(super) fn known_state(&self, id: ChannelId) -> Result<Option<GroupState>> {
        Ok(self.known(id)?.map(|known| known.state))
    }

    pub(super) fn save_known(&self, id: ChannelId, known: &Known) -> Result<()> {
        Ok(KNOWN.all(self.txn).put(&id, known)?)
    }

    /// The group now has this state and these leaves.
    pub(super) fn note_devices(
        &self,
        known: &mut Known,
        state: &GroupState,
        leaves: &BTreeSet<Leaf>,
    ) -> Result<()> {
        for leaf in known.admin_devices.difference(leaves) {
            let since = |state: &GroupState| state.member(&leaf.address).map(|member| member.since);
            // By the rules, only a revoked device leaves the tree while its account and the era stay.
            if since(state).is_some()
                && since(state) == since(&known.state)
                && (state.era == known.state.era || self.is_revoked(leaf)?)
            {
                known.gone.push(leaf.clone());
            }
        }
        for back in known.gone.extract_if(.., |leaf| leaves.contains(leaf)).collect::<Vec<_>>() {
            // A group from the server may bring a revoked device back.
            if self.is_revoked(&back)? {
                known.gone.push(back);
            }
        }
        known.gone.drain(..known.gone.len().saturating_sub(MAX_GONE));
        known.admin_devices =
            leaves.iter().filter(|leaf| state.is_admin(&leaf.address)).cloned().collect();
        Ok(())
    }

    fn is_revoked(&self, leaf: &Leaf) -> Result<bool> {
        Ok(self
            .contact(&leaf.address)?
            .is_some_and(|(record, _)| record.revoked().contains(&leaf.key)))
    }
}

impl Known {
    pub(super) fn note_departures(&mut self, state: &GroupState) {
        let went = self
            .state
            .accounts
            .iter()
            .filter(|(address, was)| was.left.is_none() && !state.is_member(address));
        self.former.extend(went.map(|(address, was)| (address.clone(), was.since)));
        self.former.drain(..self.former.len().saturating_sub(MAX_FORMER));
    }
}
