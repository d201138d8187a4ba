//! Lookups in the directory of this domain or another, and the last checkpoint that each has proved.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use qpc_identity::{Address, Domain, Record};
use qpc_proof::{Audit, Head, Pin};
use qpc_wire::{ErrorCode, pb};

use super::{Device, Progress, contact::proved_record};
use crate::{Alarm, Error, Result, Timestamp, store::Table};

const PIN: Table<(), (), Pin> = Table::new("directory");
const OTHER_PINS: Table<(), Domain, Pin> = Table::new("directory of domain");

/// An account to look up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Wanted {
    pub(crate) address: Address,
    /// The record must be of this version or later.
    pub(crate) least: u64,
    /// Whether the server's word will do that a lately proved record is still current.
    pub(crate) may_confirm: bool,
}

/// A lookup on its way.
#[derive(Clone)]
pub(crate) struct Lookup {
    /// That of all its accounts.
    pub(crate) domain: Domain,
    /// Each with the version that needs no proof, or 0.
    pub(crate) accounts: Vec<(Wanted, u64)>,
    /// For each, the version that this device held, or 0.
    held: Vec<u64>,
    /// For each, the record that it had refused.
    refused: Vec<Option<Record>>,
    /// The version of this account that the server had said was published, or 0.
    promised: u64,
    /// This account, if its proof is to be kept even though its record is not new.
    lacks_proof: Option<Address>,
    pin: Option<Pin>,
    sent_at: Timestamp,
}

/// The checked answer to a lookup: for each account its proved record, or `None` if it is unchanged.
#[derive(Default)]
pub(crate) struct Found {
    /// With an audit that starts there, or at an earlier checkpoint.
    pub(crate) pin: Option<(Pin, Audit)>,
    pub(crate) records: Vec<Result<Option<Record>>>,
    /// Of the records that are new to this device.
    pub(crate) proofs: BTreeMap<Address, pb::LookupResponse>,
}

/// What a device has made of a lookup.
pub(crate) struct Finished {
    pub(crate) records: Vec<Result<Record>>,
    /// The accounts of which a restore has lost the record that this device holds.
    pub(crate) lost: Vec<Address>,
}

impl From<Address> for Wanted {
    fn from(address: Address) -> Self {
        Self { address, least: 0, may_confirm: false }
    }
}

impl Lookup {
    pub(crate) fn request(&self) -> pb::LookupManyRequest {
        let account = |(wanted, known): &(Wanted, u64)| pb::WantedAccount {
            address: wanted.address.to_string(),
            unless_version: *known,
        };
        pb::LookupManyRequest {
            accounts: self.accounts.iter().map(account).collect(),
            known_size: self.pin.as_ref().map_or(0, Pin::size),
        }
    }

    /// Checks every proof. It needs no transaction, so lookups can be checked side by side.
    pub(crate) fn verify(&self, response: &pb::LookupManyResponse) -> Result<Found> {
        let signed =
            response.head.as_ref().filter(|_| response.accounts.len() == self.accounts.len());
        let signed = signed.ok_or_else(|| Error::protocol("a lookup's answer is incomplete"))?;
        let head = verify_head(self.domain.as_str(), self.pin.as_ref(), signed)?;
        let (mut records, mut proofs) = (Vec::new(), BTreeMap::new());
        let answers = self.accounts.iter().zip(&self.held).zip(&response.accounts);
        for (((Wanted { address, .. }, known), &held), found) in answers {
            records.push(match found.version {
                0 => Err(Error::no_such_account(format!("no account named {address}"))),
                version if version == *known => Ok(None),
                _ => {
                    let entry = head.verify_entry(address.as_str(), &found.lookup_proof);
                    let (version, value) =
                        entry.map_err(|error| Alarm::of_proof(error, None, signed))?;
                    if version > held || self.lacks_proof.as_ref() == Some(address) {
                        let lookup_proof = Bytes::copy_from_slice(&found.lookup_proof);
                        let proof = pb::LookupResponse {
                            lookup_proof,
                            consistency_proof: Vec::new(),
                            ..signed.clone()
                        };
                        proofs.insert(address.clone(), proof);
                    }
                    Ok(Some(proved_record(address, version, &value)?))
                }
            });
        }
        Ok(Found { pin: Some((head.pin, head.audit)), records, proofs })
    }

    /// The records that the directory could be hiding from their owners, going by the lookup alone.
    pub(crate) fn leaps(&self, found: &Found) -> Vec<Record> {
        let leap = |(shown, held): (&Result<Option<Record>>, &u64)| {
            let record = shown.as_ref().ok()?.as_ref()?;
            let is_monitored =
                record.version() <= held + 1 || qpc_proof::lookup_is_monitored(record.version());
            (!is_monitored).then(|| record.clone())
        };
        found.records.iter().zip(&self.held).filter_map(leap).collect()
    }
}

pub(crate) fn verify_head(
    domain: &str,
    pin: Option<&Pin>,
    head: &pb::LookupResponse,
) -> Result<Head> {
    qpc_proof::verify_head(domain, pin, head).map_err(|error| Alarm::of_proof(error, pin, head))
}

impl Device<'_> {
    pub(crate) fn directory_pin(&self) -> Result<Option<Pin>> {
        Ok(PIN.all(self.txn).get(&())?)
    }

    pub(crate) fn pin_of(&self, domain: &Domain) -> Result<Option<Pin>> {
        if self.is_home(domain) {
            self.directory_pin()
        } else {
            Ok(OTHER_PINS.all(self.txn).get(domain)?)
        }
    }

    /// Moves from the checkpoint `before` to `after`, which continues it or follows a restore. It does not, and says so,
    /// if another lookup has moved it meanwhile; that answer must be asked for again from there.
    /// If there is no audit of this domain's directory yet, it starts at `audit`. Another domain's
    /// is audited by its own users.
    pub(crate) fn move_pin(
        &self,
        domain: &Domain,
        before: Option<&Pin>,
        after: &Pin,
        audit: Audit,
    ) -> Result<bool> {
        let stored = self.pin_of(domain)?;
        match stored.as_ref() {
            Some(stored) if stored == after => {}
            stored if stored != before => return Ok(false),
            _ => self.save_directory_pin(domain, after)?,
        }
        if stored.is_some_and(|stored| stored.generation() < after.generation()) {
            self.follow_restore(domain, after, &audit)?;
        }
        if self.is_home(domain) {
            // So that it covers every epoch that a key is taken from.
            self.move_audit(None, &Progress { audit, goal: None })?;
        }
        Ok(true)
    }

    pub(super) fn save_directory_pin(&self, domain: &Domain, pin: &Pin) -> Result<()> {
        if self.is_home(domain) {
            Ok(PIN.all(self.txn).put(&(), pin)?)
        } else {
            Ok(OTHER_PINS.all(self.txn).put(domain, pin)?)
        }
    }

    fn is_home(&self, domain: &Domain) -> bool {
        domain.owns(self.me.address.as_str())
    }

    /// The server's word will do for `lifetime` after a proof, where it may at all. The accounts are of one domain.
    pub(crate) fn start_lookup(&self, wanted: Vec<Wanted>, lifetime: Duration) -> Result<Lookup> {
        let domain = wanted.first().map_or(&self.me.address, |first| &first.address).domain();
        let (mut accounts, mut held) = (Vec::new(), Vec::new());
        for wanted in wanted {
            let (version, proved_at) = self.held_version(&wanted.address)?;
            let known =
                if wanted.may_confirm && self.is_recent(proved_at, lifetime) { version } else { 0 };
            accounts.push((wanted, known));
            held.push(version);
        }
        let refused = self.refused_among(&accounts)?;
        let promised = self.promised()?.map_or(0, |record| record.version());
        let me = &self.me.address;
        let is_own = accounts.iter().any(|(wanted, _)| wanted.address == *me);
        Ok(Lookup {
            lacks_proof: (is_own && self.lacks_own_proof()?).then(|| me.clone()),
            accounts,
            held,
            refused,
            promised,
            pin: self.pin_of(&domain)?,
            domain,
            sent_at: self.now,
        })
    }

    /// Keeps each record that fits with the last one. `None` is as for [`Device::move_pin`].
    pub(crate) fn finish_lookup(&self, lookup: &Lookup, found: Found) -> Result<Option<Finished>> {
        let is_restored = lookup
            .pin
            .as_ref()
            .zip(found.pin.as_ref())
            .is_some_and(|(before, (after, _))| before.generation() < after.generation());
        let promised = if is_restored { 0 } else { lookup.promised };
        // An answer that was overtaken would look like the withdrawal of a refused record.
        if self.refused_among(&lookup.accounts)? != lookup.refused
            || !found.pin.map_or(Ok(true), |(pin, audit)| {
                self.move_pin(&lookup.domain, lookup.pin.as_ref(), &pin, audit)
            })?
        {
            return Ok(None);
        }
        let (mut outcomes, mut revoking, mut lost) = (Vec::new(), Vec::new(), Vec::new());
        let asked = lookup.accounts.iter().map(|(wanted, _)| wanted).zip(&lookup.held);
        for ((Wanted { address, least, .. }, &held), shown) in asked.zip(found.records) {
            let owed = if *address == self.me.address { held.max(promised) } else { held };
            let version = match &shown {
                Err(error) if error.code() == Some(ErrorCode::NoSuchAccount) => 0,
                Ok(Some(record)) => record.version(),
                _ => owed,
            };
            let kept = match shown {
                _ if version < owed => match self.hold_over(address, lookup.sent_at)? {
                    Some(record) => {
                        lost.push(address.clone());
                        Ok(record)
                    }
                    None => Err(Alarm::of_missing(address, version, owed).into()),
                },
                Err(error) => Err(error),
                // A lookup that was sent later has come back first.
                Ok(Some(record)) if record.version() < self.held_version(address)?.0 => {
                    self.contact(address)?.map(|(later, _)| later).ok_or(Error::NoAccount)
                }
                Ok(Some(record)) => self.pin(&record, lookup.sent_at).map(|revokes| {
                    revoking.extend(revokes.then_some(address));
                    record
                }),
                Ok(None) => self.confirm(address, lookup.sent_at),
            };
            if let (Ok(record), Some(proof)) = (&kept, found.proofs.get(address))
                && record.version() == version
            {
                self.keep_records(std::slice::from_ref(record), Some(proof))?;
            }
            let kept =
                kept.map_err(|error| error.of_directory(&lookup.domain, &self.me.address.domain()));
            match &kept {
                Err(Error::Alarm(alarm)) => self.raise(alarm)?,
                Err(error @ Error::Storage(_)) => return Err(error.clone()),
                _ => {}
            }
            outcomes.push(kept.and_then(|record| {
                // A new key may void what was claimed under the old, so the caller looks again.
                (record.version() >= *least || record.is_rotated() && record.version() > held)
                    .then_some(record)
                    .ok_or_else(|| Error::Withheld(address.clone()))
            }));
        }
        if !revoking.is_empty() {
            self.note_revocations(&revoking)?;
        }
        Ok(Some(Finished { records: outcomes, lost }))
    }

    fn refused_among(&self, accounts: &[(Wanted, u64)]) -> Result<Vec<Option<Record>>> {
        accounts.iter().map(|(wanted, _)| self.refused_record(&wanted.address)).collect()
    }
}
