//! What the directory has proved: its last checkpoint, and each contact's last record.

use std::time::Duration;

use qpc_identity::{Address, Record};
use qpc_proof::Pin;
use qpc_wire::pb;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Device;
use crate::{Error, Result, StorageError, Timestamp, store::Table};

const PIN: Table<(), (), Pin> = Table::new("directory");
const CONTACTS: Table<(), Address, Contact> = Table::new("contact");
const RECORD_CHANGES: Table<(), (), u64> = Table::new("record changes");

/// How long a lookup of an account's devices is good for.
pub(crate) const LOOKUP_LIFETIME: Duration = Duration::from_secs(30);

/// How long after a proof the server's word may stand in for another, where that is allowed.
const PROOF_LIFETIME: Duration = Duration::from_secs(86_400);

#[derive(Serialize, Deserialize)]
struct Contact {
    record: ByteBuf,
    /// When the lookup that proved it was sent.
    proved_at: Timestamp,
    /// When the server last said, with no proof, that it was still current.
    #[serde(default)]
    confirmed_at: Option<Timestamp>,
}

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
    /// Each with the version that needs no proof, or 0.
    pub(crate) accounts: Vec<(Wanted, u64)>,
    pin: Option<Pin>,
    sent_at: Timestamp,
}

/// The checked answer to a lookup: for each account its proved record, or `None` if it is unchanged.
pub(crate) struct Found {
    pub(crate) pin: Option<Pin>,
    pub(crate) records: Vec<Result<Option<Record>>>,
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
    pub(crate) fn verify(&self, domain: &str, response: &pb::LookupManyResponse) -> Result<Found> {
        let head =
            response.head.as_ref().filter(|_| response.accounts.len() == self.accounts.len());
        let head = head.ok_or_else(|| Error::protocol("a lookup's answer is incomplete"))?;
        let head = qpc_proof::verify_head(domain, self.pin.as_ref(), head)?;
        let mut records = Vec::new();
        for ((Wanted { address, .. }, known), found) in self.accounts.iter().zip(&response.accounts)
        {
            records.push(match found.version {
                0 => Err(Error::no_such_account(format!("no account named {address}"))),
                version if version == *known => Ok(None),
                _ => {
                    let (version, value) =
                        head.verify_entry(address.as_str(), &found.lookup_proof)?;
                    Ok(Some(proved_record(address, version, &value)?))
                }
            });
        }
        Ok(Found { pin: Some(head.pin), records })
    }
}

impl Device<'_> {
    pub(crate) fn start_lookup(&self, wanted: Vec<Wanted>) -> Result<Lookup> {
        let mut accounts = Vec::new();
        for wanted in wanted {
            let known = CONTACTS.all(self.txn).get(&wanted.address)?;
            let known = known.filter(|known| {
                wanted.may_confirm && self.is_recent(known.proved_at, PROOF_LIFETIME)
            });
            accounts.push((
                wanted,
                known.map_or(Ok(0), |known| known.record().map(|record| record.version()))?,
            ));
        }
        Ok(Lookup { accounts, pin: PIN.all(self.txn).get(&())?, sent_at: self.now })
    }

    /// Keeps each record that fits with the last one. `None` means that another lookup moved the
    /// checkpoint meanwhile, so this one must be made again from there.
    pub(crate) fn finish_lookup(
        &self,
        lookup: &Lookup,
        found: Found,
    ) -> Result<Option<Vec<Result<Record>>>> {
        let stored = PIN.all(self.txn).get(&())?;
        if let Some(pin) = found.pin.filter(|pin| stored.as_ref() != Some(pin)) {
            if stored != lookup.pin {
                return Ok(None);
            }
            PIN.all(self.txn).put(&(), &pin)?;
        }
        let (mut outcomes, mut revoking) = (Vec::new(), Vec::new());
        for ((Wanted { address, least, .. }, _), shown) in lookup.accounts.iter().zip(found.records)
        {
            let kept = shown.and_then(|shown| match shown {
                Some(record) => {
                    revoking.extend(self.pin(&record, lookup.sent_at)?.then_some(address));
                    Ok(record)
                }
                None => self.confirm(address, lookup.sent_at),
            });
            outcomes.push(kept.and_then(|record| {
                (record.version() >= *least)
                    .then_some(record)
                    .ok_or_else(|| Error::Withheld(address.clone()))
            }));
        }
        if !revoking.is_empty() {
            self.note_revocations(&revoking)?;
        }
        Ok(Some(outcomes))
    }

    /// The account's last proved record, and when it was last known to be current.
    pub(crate) fn contact(&self, address: &Address) -> Result<Option<(Record, Timestamp)>> {
        let Some(contact) = CONTACTS.all(self.txn).get(address)? else { return Ok(None) };
        Ok(Some((contact.record()?, contact.confirmed_at.unwrap_or(contact.proved_at))))
    }

    /// Like [`Device::contact`], if that is recent and not from before `started`.
    pub(super) fn fresh_record(
        &self,
        wanted: &Wanted,
        started: Timestamp,
    ) -> Result<Option<(Record, Timestamp)>> {
        let Some(contact) = CONTACTS.all(self.txn).get(&wanted.address)? else { return Ok(None) };
        let at = contact.confirmed_at.filter(|_| wanted.may_confirm).unwrap_or(contact.proved_at);
        let record = contact.record()?;
        Ok((self.is_fresh(at, started) && record.version() >= wanted.least).then_some((record, at)))
    }

    pub(super) fn is_fresh(&self, looked_up_at: Timestamp, started: Timestamp) -> bool {
        // A clock that was set back must not make every proof look too old for ever.
        self.is_recent(looked_up_at, LOOKUP_LIFETIME)
            && (looked_up_at >= started || started > self.now)
    }

    /// It rises whenever a known account's record changes.
    pub(super) fn record_changes(&self) -> Result<u64> {
        Ok(RECORD_CHANGES.all(self.txn).get(&())?.unwrap_or_default())
    }

    /// Says whether the record revokes a device that the last one did not.
    pub(super) fn pin(&self, record: &Record, proved_at: Timestamp) -> Result<bool> {
        let known = self.contact(record.address())?.map(|(known, _)| known);
        match &known {
            Some(known) if known == record => {}
            Some(known) => {
                check_succession(known, record)?;
                RECORD_CHANGES.all(self.txn).put(&(), &(self.record_changes()? + 1))?;
            }
            None => self.check_listed_key(record)?,
        }
        let contact = Contact {
            record: ByteBuf::from(&record.as_bytes()[..]),
            proved_at,
            confirmed_at: None,
        };
        CONTACTS.all(self.txn).put(record.address(), &contact)?;
        Ok(known.is_some_and(|known| known.revoked() != record.revoked()))
    }

    fn confirm(&self, address: &Address, at: Timestamp) -> Result<Record> {
        let contact = CONTACTS.all(self.txn).get(address)?;
        let contact =
            contact.ok_or_else(|| StorageError::Damaged("a contact is missing".into()))?;
        let contact = Contact { confirmed_at: Some(at), ..contact };
        CONTACTS.all(self.txn).put(address, &contact)?;
        contact.record()
    }
}

impl Contact {
    fn record(&self) -> Result<Record> {
        Ok(Record::parse_checked(&self.record)
            .map_err(|error| StorageError::Damaged(error.to_string()))?)
    }
}

fn proved_record(address: &Address, version: u64, value: &[u8]) -> Result<Record> {
    let record = Record::parse(value).map_err(|error| {
        Error::Proof(format!("the directory's entry for {address} is not usable: {error}"))
    })?;
    if record.address() != address || record.version() != version {
        return Err(Error::Proof(format!(
            "the directory holds a misplaced record for {address}; do not trust this server"
        )));
    }
    Ok(record)
}

fn check_succession(known: &Record, shown: &Record) -> Result<()> {
    if shown.account_key() != known.account_key() {
        return Err(Error::KeyChanged(shown.address().clone()));
    }
    match shown.version().checked_sub(known.version()) {
        Some(1) if shown.follows(known) => Ok(()),
        Some(2..) if shown.upholds(known) => Ok(()),
        _ => Err(Error::Proof(format!(
            "the directory shows a record of {} that contradicts one seen before; do not trust this server",
            shown.address()
        ))),
    }
}
