//! A channel's roster: its accounts, their rights and their devices, and who may change what.

use std::collections::{BTreeMap, BTreeSet};

use qpc_identity::Address;
use qpc_runtime::{Config, Fault};
use qpc_wire::{DeviceId, ErrorCode, WireError, pb};
use sha2::{Digest, Sha256};
use sqlx::PgConnection;

use crate::log;

/// No one account can use up another's channels by adding it to its own.
const ADDED_BY_ONE_ACCOUNT: i64 = 500;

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

    /// The same for two accounts, whichever of them creates the chat.
    pub(crate) fn direct_key(&self) -> Vec<u8> {
        Sha256::digest(self.accounts.keys().map(String::as_str).collect::<Vec<_>>().join("\n"))
            .to_vec()
    }

    pub(crate) fn check_first(&self, creator: &str, direct: bool) -> Result<(), WireError> {
        match self.accounts.get(creator) {
            None => Err(log::denied("its creator must be in it")),
            Some(_) if direct && self.accounts.len() > 2 => {
                Err(WireError::bad_request("a direct chat has at most two accounts"))
            }
            Some(false) if !direct => {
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

    /// Whatever is new must exist, by auth's word. What was there may stay after it is gone.
    pub(crate) fn check_known(
        &self,
        before: &Stored,
        known: &[pb::AccountDevices],
    ) -> Result<(), WireError> {
        let known: BTreeMap<_, _> =
            known.iter().map(|account| (&account.address, &account.devices)).collect();
        if let Some(address) = self
            .accounts
            .keys()
            .find(|address| !before.accounts.contains_key(*address) && !known.contains_key(address))
        {
            return Err(WireError::new(
                ErrorCode::NoSuchAccount,
                format!("there is no account named {address}"),
            ));
        }
        let listed = |device: &DeviceId, address: &String| {
            known
                .get(address)
                .is_some_and(|devices| devices.iter().any(|id| id == device.as_slice()))
        };
        match self
            .devices
            .iter()
            .find(|(device, address)| !before.devices.contains(device) && !listed(device, address))
        {
            Some((device, address)) => {
                Err(WireError::bad_request(format!("{address} has no device {device}")))
            }
            None => Ok(()),
        }
    }

    /// Makes this the roster from `position` on, and returns the devices that it removes.
    pub(crate) async fn save(
        &self,
        connection: &mut PgConnection,
        log: i64,
        position: i64,
        before: &Stored,
        committer: &str,
        config: &Config,
    ) -> Result<Vec<DeviceId>, Fault> {
        if self.accounts != before.accounts {
            self.save_accounts(
                connection,
                log,
                &before.accounts,
                committer,
                config.limits.account_channels,
            )
            .await?;
        }
        let removed: Vec<_> = before
            .devices
            .iter()
            .filter(|device| !self.devices.contains_key(device))
            .copied()
            .collect();
        let removed_ids: Vec<_> = removed.iter().map(DeviceId::as_slice).collect();
        let added = self.devices.iter().filter(|(device, _)| !before.devices.contains(device));
        let (added, owners): (Vec<_>, Vec<_>) =
            added.map(|(device, owner)| (device.as_slice(), owner.clone())).unzip();
        sqlx::query!(
            "WITH removed AS (UPDATE delivery.readers SET until = $2 WHERE log = $1 AND device = ANY($3)),
             back AS (UPDATE delivery.members SET former = false WHERE log = $1 AND address = ANY($5) AND former)
             INSERT INTO delivery.readers (log, device, since, cursor) SELECT $1, unnest($4::bytea[]), $2, $2
             ON CONFLICT (log, device) DO UPDATE SET until = NULL",
            log,
            position,
            &removed_ids as &[&[u8]],
            &added as &[&[u8]],
            &owners,
        )
        .execute(connection)
        .await?;
        Ok(removed)
    }

    async fn save_accounts(
        &self,
        connection: &mut PgConnection,
        log: i64,
        before: &Accounts,
        committer: &str,
        limit: u32,
    ) -> Result<(), Fault> {
        let (addresses, admins): (Vec<_>, Vec<_>) = self.accounts.clone().into_iter().unzip();
        let joining: Vec<_> =
            addresses.iter().filter(|address| !before.contains_key(*address)).cloned().collect();
        let full = sqlx::query!(
            r#"SELECT address, count(*) >= $2 AS "in_all!" FROM delivery.members WHERE address = ANY($1) GROUP BY address
               HAVING count(*) >= $2 OR count(*) FILTER (WHERE added_by = $3 AND address <> $3) >= $4 LIMIT 1"#,
            &joining,
            i64::from(limit),
            committer,
            ADDED_BY_ONE_ACCOUNT,
        );
        if let Some(row) = full.fetch_optional(&mut *connection).await? {
            let count = if row.in_all {
                format!("{limit} channels")
            } else {
                format!("{ADDED_BY_ONE_ACCOUNT} channels at your invitation")
            };
            return Err(Fault::refused(
                ErrorCode::LimitReached,
                format!("{} is already in {count}, which is the limit", row.address),
            ));
        }
        sqlx::query!(
            "WITH gone AS (DELETE FROM delivery.members WHERE log = $1 AND address <> ALL($2))
             INSERT INTO delivery.members (log, address, admin, added_by) SELECT $1, *, $4 FROM unnest($2::text[], $3::boolean[])
             ON CONFLICT (log, address) DO UPDATE SET admin = excluded.admin WHERE members.admin <> excluded.admin",
            log,
            &addresses,
            &admins,
            committer,
        )
        .execute(connection)
        .await?;
        Ok(())
    }
}

impl Stored {
    /// The log's row must be locked.
    pub(crate) async fn load(connection: &mut PgConnection, log: i64) -> Result<Self, Fault> {
        let accounts =
            sqlx::query!("SELECT address, admin FROM delivery.members WHERE log = $1", log)
                .fetch_all(&mut *connection)
                .await?;
        let devices = sqlx::query_scalar!(
            "SELECT device FROM delivery.readers WHERE log = $1 AND until IS NULL",
            log
        )
        .fetch_all(connection)
        .await?;
        Ok(Self {
            accounts: accounts.into_iter().map(|row| (row.address, row.admin)).collect(),
            devices: devices
                .iter()
                .map(|device| DeviceId::parse(device))
                .collect::<Result<_, _>>()?,
        })
    }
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
