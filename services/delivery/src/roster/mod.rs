//! A channel's roster: its accounts, their rights and their devices, and who may change what.

mod tables;

use std::collections::{BTreeMap, BTreeSet};

use qpc_identity::{Address, Domain};
use qpc_runtime::Config;
use qpc_wire::{DeviceId, ErrorCode, WireError, pb};
use sha2::{Digest, Sha256};

use crate::log;

/// Whether each account is an admin.
pub(crate) type Accounts = BTreeMap<String, bool>;

/// The roster that a commit asks for.
pub(crate) struct Roster {
    pub(crate) accounts: Accounts,
    /// Each device, with the account that the commit says it belongs to.
    pub(crate) devices: BTreeMap<DeviceId, String>,
}

/// The roster as it is stored.
#[derive(Default)]
pub(crate) struct Stored {
    pub(crate) accounts: Accounts,
    pub(crate) devices: BTreeSet<DeviceId>,
}

impl Roster {
    pub(crate) fn parse(members: &[pb::Member], config: &Config) -> Result<Self, WireError> {
        let limit = config.limits.channel_devices as usize;
        if members.len().max(members.iter().map(|member| member.devices.len()).sum()) > limit {
            return Err(WireError::new(
                ErrorCode::LimitReached,
                format!("a channel holds at most {limit} devices"),
            ));
        }
        let twice = || WireError::bad_request("the roster lists an account or a device twice");
        let mut roster = Self { accounts: Accounts::new(), devices: BTreeMap::new() };
        for member in members {
            Address::from_canonical(&member.address)?;
            if roster.accounts.insert(member.address.clone(), member.admin).is_some() {
                return Err(twice());
            }
            for device in &member.devices {
                if roster.devices.insert(DeviceId::parse(device)?, member.address.clone()).is_some()
                {
                    return Err(twice());
                }
            }
        }
        Ok(roster)
    }

    pub(crate) fn direct_key(&self) -> Vec<u8> {
        direct_key(self.accounts.keys())
    }

    pub(crate) fn other_domains(&self, own: &Domain) -> BTreeSet<String> {
        self.accounts
            .keys()
            .filter(|address| !own.owns(address))
            .map(|address| domain_of(address).to_owned())
            .collect()
    }

    /// The accounts of other domains, whose devices are as the committer says. Their own domains check them.
    pub(crate) fn members_outside(&self, own: &Domain) -> Vec<pb::Member> {
        let member = |(address, &admin): (&String, &bool)| {
            (address.clone(), pb::Member { address: address.clone(), admin, devices: Vec::new() })
        };
        let mut members: BTreeMap<_, _> =
            self.accounts.iter().filter(|(address, _)| !own.owns(address)).map(member).collect();
        for (&device, address) in &self.devices {
            if let Some(member) = members.get_mut(address) {
                member.devices.push(device.into());
            }
        }
        members.into_values().collect()
    }

    pub(crate) fn remove(&mut self, address: &str) {
        self.accounts.remove(address);
        self.devices.retain(|_, owner| owner != address);
    }

    pub(crate) fn check_first(&self, creator: &str, new: &pb::NewChannel) -> Result<(), WireError> {
        let pb::NewChannel { direct, again, .. } = *new;
        match self.accounts.get(creator) {
            None => Err(log::denied("its creator must be in it")),
            Some(_) if direct && self.accounts.len() > 2 => {
                Err(WireError::bad_request("a direct chat has at most two accounts"))
            }
            Some(false) if !direct && !again => {
                Err(WireError::bad_request("a group's creator is one of its admins"))
            }
            Some(_) => Ok(()),
        }
    }

    /// Any member may bring devices in line with their accounts' records, or leave a group. Only
    /// an admin changes other accounts, or anyone's rights.
    pub(crate) fn check_change(
        &self,
        before: &Accounts,
        committer: &str,
        direct: bool,
    ) -> Result<(), WireError> {
        let only_left =
            || self.accounts.iter().eq(before.iter().filter(|(address, _)| *address != committer));
        if self.accounts == *before {
            Ok(())
        } else if direct {
            Err(log::denied("the accounts of a direct chat never change"))
        } else if before.get(committer) == Some(&true) || only_left() {
            Ok(())
        } else {
            Err(log::denied("only an admin may change other members"))
        }
    }

    /// Takes the stored accounts in place of this roster's, except that the committer may leave.
    /// After an invalid commit the two differ, and any member must still be able to repair.
    pub(crate) fn keep_accounts(&mut self, before: &Accounts, committer: &str) {
        let stays = self.accounts.contains_key(committer);
        self.accounts = before.clone();
        self.accounts.retain(|address, _| stays || address != committer);
        self.devices.retain(|_, address| self.accounts.contains_key(address));
    }

    /// A burned account leaves the stored roster at once, and a group only once its members have
    /// heard. Until then they go on listing it, in vain.
    pub(crate) fn drop_burned(&mut self, before: &Stored, known: &[pb::AccountDevices]) {
        let burned = known.iter().filter(|account| account.devices.is_empty());
        let burned: BTreeSet<_> = burned.map(|account| &account.address).collect();
        self.accounts.retain(|address, _| {
            !burned.contains(address) || before.accounts.contains_key(address)
        });
        self.devices.retain(|_, address| !burned.contains(address));
    }

    /// Whatever is new in this domain must exist, by auth's word. What was there may stay after it is gone.
    /// An account that a restore `may_have_lost` can be listed before it is back.
    pub(crate) fn check_known(
        &self,
        before: &Stored,
        known: &[pb::AccountDevices],
        own: &Domain,
        may_have_lost: bool,
    ) -> Result<(), WireError> {
        let (accounts, devices) = self.unknown(before, known, own);
        match (accounts.first().filter(|_| !may_have_lost), devices.first()) {
            (Some(address), _) => Err(no_account(address)),
            (_, Some(device)) => Err(WireError::bad_request(format!(
                "{} has no device {device}",
                self.devices[device]
            ))),
            _ => Ok(()),
        }
    }

    /// Leaves out what [`Roster::check_known`] would refuse.
    pub(crate) fn drop_unknown(
        &mut self,
        before: &Stored,
        known: &[pb::AccountDevices],
        own: &Domain,
    ) {
        let (accounts, devices) = self.unknown(before, known, own);
        self.accounts.retain(|address, _| !accounts.contains(address));
        self.devices
            .retain(|device, address| !devices.contains(device) && !accounts.contains(address));
    }

    fn unknown(
        &self,
        before: &Stored,
        known: &[pb::AccountDevices],
        own: &Domain,
    ) -> (BTreeSet<String>, BTreeSet<DeviceId>) {
        let known: BTreeMap<_, _> =
            known.iter().map(|account| (&account.address, &account.devices)).collect();
        let is_listed = |device: &DeviceId, address: &String| {
            known
                .get(address)
                .is_some_and(|devices| devices.iter().any(|id| id == device.as_slice()))
        };
        let accounts =
            self.joining(&before.accounts, own).filter(|address| !known.contains_key(address));
        let devices = self.devices.iter().filter(|(device, address)| {
            own.owns(address) && !before.devices.contains(device) && !is_listed(device, address)
        });
        (accounts.cloned().collect(), devices.map(|(&device, _)| device).collect())
    }

    fn joining(&self, before: &Accounts, own: &Domain) -> impl Iterator<Item = &String> {
        self.accounts.keys().filter(|address| own.owns(address) && !before.contains_key(*address))
    }
}

/// The same for two accounts, whichever of them creates the chat. They come sorted.
pub(crate) fn direct_key<'a>(addresses: impl IntoIterator<Item = &'a String>) -> Vec<u8> {
    Sha256::digest(addresses.into_iter().map(String::as_str).collect::<Vec<_>>().join("\n"))
        .to_vec()
}

pub(crate) fn domain_of(address: &str) -> &str {
    address.rsplit('@').next().unwrap_or_default()
}

/// The devices that are new without an invitation: they added themselves, or a repair put them back.
pub(crate) fn uninvited(
    roster: &Roster,
    before: &Stored,
    invited: &BTreeSet<DeviceId>,
) -> Vec<DeviceId> {
    let new = roster.devices.keys().filter(|device| !before.devices.contains(device));
    new.filter(|device| !invited.contains(device)).copied().collect()
}

pub(crate) fn no_account(address: &str) -> WireError {
    WireError::new(ErrorCode::NoSuchAccount, format!("there is no account named {address}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Upper case marks an admin.
    fn accounts(names: &str) -> Accounts {
        names
            .chars()
            .map(|name| (name.to_ascii_lowercase().to_string(), name.is_uppercase()))
            .collect()
    }

    #[test]
    fn only_an_admin_changes_other_people_and_nobody_changes_a_direct_chat() {
        for (after, committer, direct, allowed) in [
            ("Abc", "b", false, true),
            ("Ac", "b", false, true),
            ("Ab", "b", false, false),
            ("Abcd", "b", false, false),
            ("ABc", "b", false, false),
            ("ac", "b", false, false),
            ("aBd", "a", false, true),
            ("Abc", "a", true, true),
            ("Ab", "a", true, false),
        ] {
            let roster = Roster { accounts: accounts(after), devices: BTreeMap::new() };
            assert_eq!(
                roster.check_change(&accounts("Abc"), committer, direct).is_ok(),
                allowed,
                "{after} by {committer}"
            );
        }
    }
}

#[cfg(test)]
mod fuzz {
    use prost::Message;

    use super::*;

    #[test]
    fn a_roster_is_bounded_and_keeps_every_account_and_device_apart() {
        let member = |address: &str, first: u8| pb::Member {
            address: address.into(),
            admin: first == 0,
            devices: vec![DeviceId([first; 16]).into(), DeviceId([first + 1; 16]).into()],
        };
        let roster = vec![member("a@a.example", 0), member("b@a.example", 2)];
        let sample = pb::CommitRequest { roster, ..Default::default() }.encode_to_vec();
        let mut config = Config::default();
        config.limits.channel_devices = 4;
        qpc_fuzz::fuzz("roster", &[sample], |bytes| {
            let members = pb::CommitRequest::decode(bytes).unwrap_or_default().roster;
            let Ok(Roster { accounts, devices }) = Roster::parse(&members, &config) else {
                return false;
            };
            assert!(accounts.len() == members.len() && accounts.len().max(devices.len()) <= 4);
            for member in &members {
                assert!(Address::from_canonical(&member.address).is_ok());
                assert_eq!(accounts[&member.address], member.admin);
                let owned = devices.values().filter(|owner| **owner == member.address);
                assert_eq!(owned.count(), member.devices.len());
            }
            true
        });
    }
}
