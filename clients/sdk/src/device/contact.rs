//! Each account's last proved record, and what may take its place.

use std::time::Duration;

use qpc_identity::{Address, Domain, Record, RecordError};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Device, Wanted, channel::CHANNELS};
use crate::{
    AccountChange, Alarm, Conversation, Error, Event, Result, StorageError, Timestamp, store::Table,
};

const CONTACTS: Table<(), Address, Contact> = Table::new("contact");
const RECORD_CHANGES: Table<(), (), u64> = Table::new("record changes");

/// Proved records whose key does not follow from the pinned one, until the user accepts them.
const REFUSED: Table<(), Address, ByteBuf> = Table::new("refused record");

/// When the user was last told that a domain stays out of reach.
const AWAY_WARNINGS: Table<(), Domain, Timestamp> = Table::new("domain away");
const SILENT_ABSENCE: Duration = Duration::from_secs(3600);

/// How long a lookup of an account's devices is good for.
pub(crate) const LOOKUP_LIFETIME: Duration = Duration::from_secs(30);

/// How long after a proof the server's word may stand in for another, where that is allowed.
pub(crate) const PROOF_LIFETIME: Duration = Duration::from_secs(86_400);

#[derive(Serialize, Deserialize)]
struct Contact {
    record: ByteBuf,
    /// When the lookup that proved it was sent.
    proved_at: Timestamp,
    /// When the server last said, with no proof, that it was still current.
    #[serde(default)]
    confirmed_at: Option<Timestamp>,
    /// When its domain was first and last found out of reach, since then.
    #[serde(default)]
    away: Option<(Timestamp, Timestamp)>,
    /// That of its directory, when that last showed it.
    #[serde(default)]
    generation: u64,
}

impl Device<'_> {
    /// The account's last proved record, and when it was last known to be current.
    pub(crate) fn contact(&self, address: &Address) -> Result<Option<(Record, Timestamp)>> {
        let Some(contact) = CONTACTS.all(self.txn).get(address)? else { return Ok(None) };
        Ok(Some((contact.record()?, contact.confirmed_at.unwrap_or(contact.proved_at))))
    }

    pub(crate) fn own_record(&self) -> Result<Record> {
        self.contact(&self.me.address)?.map(|(record, _)| record).ok_or(Error::NoAccount)
    }

    pub(crate) fn refused_record(&self, address: &Address) -> Result<Option<Record>> {
        REFUSED.all(self.txn).get(address)?.map(|bytes| stored_record(&bytes)).transpose()
    }

    /// Pins the refused key of `address`, if it is the one with this fingerprint.
    pub(crate) fn accept_key(&self, address: &Address, fingerprint: &str) -> Result<Record> {
        let is_meant = |record: &Record| {
            !record.is_burned() && record.account_key().fingerprint() == fingerprint
        };
        let record = self.refused_record(address)?.filter(is_meant).ok_or_else(|| {
            Error::Proof(format!("the key that the directory now shows for {address} is not the one to accept; check it again"))
        })?;
        REFUSED.all(self.txn).delete(address)?;
        self.save_contact(&record, Timestamp::default())?;
        self.note_record_change()?;
        self.list_key_of(&record)?;
        for mut channel in CHANNELS.all(self.txn).values()? {
            channel.record_versions.remove(address);
            channel.record_keys.remove(address);
            self.save(&channel)?;
        }
        self.recovered(&Conversation::Direct(address.clone()))?;
        self.forget_sent(&Conversation::Direct(address.clone()))?;
        self.note_revocations(&[address]).map(|()| record)
    }

    /// The version that this device holds, or 0, and when it was proved.
    pub(super) fn held_version(&self, address: &Address) -> Result<(u64, Timestamp)> {
        let Some(contact) = CONTACTS.all(self.txn).get(address)? else {
            return Ok(Default::default());
        };
        Ok((contact.record()?.version(), contact.proved_at))
    }

    /// Like [`Device::contact`], if that is recent and not from before `started`.
    pub(super) fn fresh_record(
        &self,
        wanted: &Wanted,
        started: Timestamp,
    ) -> Result<Option<(Record, Timestamp)>> {
        let Some(contact) = CONTACTS.all(self.txn).get(&wanted.address)? else { return Ok(None) };
        let at = contact.confirmed_at.filter(|_| wanted.may_confirm).unwrap_or(contact.proved_at);
        let (at, record) = (contact.away.map_or(at, |(_, last)| last), contact.record()?);
        Ok((self.is_fresh(at, started) && record.version() >= wanted.least).then_some((record, at)))
    }

    /// The account's domain cannot be asked, so for as long as a lookup would, the last proved record
    /// stands in, if there is one that will do. Otherwise one domain's outage would stop every group that
    /// it has a member in. A dishonest server can delay a revocation without this too.
    pub(crate) fn rely_on_last(&self, wanted: &Wanted) -> Result<Option<Record>> {
        let (address, domain) = (&wanted.address, wanted.address.domain());
        let Some(contact) = CONTACTS.all(self.txn).get(address)? else { return Ok(None) };
        let (record, since) =
            (contact.record()?, contact.away.map_or(self.now, |(first, _)| first));
        // This device's own server has no such excuse.
        if domain == self.me.address.domain()
            || record.version() < wanted.least
            || self.refused_record(address)?.is_some()
        {
            return Ok(None);
        }
        CONTACTS
            .all(self.txn)
            .put(address, &Contact { away: Some((since, self.now)), ..contact })?;
        let was_told = AWAY_WARNINGS
            .all(self.txn)
            .get(&domain)?
            .is_some_and(|at| self.is_recent(at, PROOF_LIFETIME));
        if !was_told && !self.is_recent(since, SILENT_ABSENCE) {
            AWAY_WARNINGS.all(self.txn).put(&domain, &self.now)?;
            let text = format!(
                "the keys of people in {domain} cannot be checked, so messages go to the devices that were last proved; one that has been revoked since may still read them"
            );
            self.notify(Event::Warning { text })?;
        }
        Ok(Some(record))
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

    /// Says whether the record revokes a device or a key that the last one did not.
    pub(super) fn pin(&self, record: &Record, proved_at: Timestamp) -> Result<bool> {
        let address = record.address();
        let known = self.contact(address)?.map(|(known, _)| known);
        let is_chained = match &known {
            // An owner can list a device again once it has passed out of the revoked, so across a
            // leap that is no proof of a lie. It is as unchained as another key.
            Some(known) => {
                known == record
                    || !known.is_burned()
                        && record.descends_from(known.account_key())
                        && record.upholds(known)
            }
            None => self.listed_key(address)?.is_none_or(|key| record.descends_from(key)),
        };
        if let Some(refused) = self.refused_record(address)? {
            // The directory has taken back what it published, to leave its owner no trace of it.
            if record.version() <= refused.version() && *record != refused {
                REFUSED.all(self.txn).delete(address)?;
                return Err(Alarm::of_bad_record(
                    address,
                    refused.version(),
                    "it has withdrawn it since",
                )
                .into());
            } else if is_chained {
                REFUSED.all(self.txn).delete(address)?;
            }
        }
        // Whoever signs a rival of a record that a restore has lost shows no lie of the directory's.
        let may_be_rival = *address != self.me.address && self.held_over(address)?.is_some();
        if let Some(known) = known.as_ref().filter(|&known| known != record && !may_be_rival) {
            self.check_succession(known, record, is_chained)?;
        }
        if !is_chained {
            return Err(self.refuse(record)?);
        }
        self.save_contact(record, proved_at)?;
        let Some(known) = known.filter(|known| known != record) else { return Ok(false) };
        self.note_record_change()?;
        let is_rotated = known.account_key() != record.account_key();
        if is_rotated && self.listed_key(address)?.is_some() {
            self.list_key_of(record)?;
        }
        if record.is_burned() {
            self.tell_of(address, AccountChange::Burned)?;
        } else if is_rotated {
            self.tell_of(address, AccountChange::KeyRotated(record.account_key().fingerprint()))?;
        }
        Ok(is_rotated || known.revoked() != record.revoked())
    }

    /// The held record, if the directory last showed it before a restore. It stands in for the older
    /// one that is shown now, since no notice may bring a revoked device or a replaced key back.
    pub(super) fn hold_over(&self, address: &Address, at: Timestamp) -> Result<Option<Record>> {
        let Some(contact) = self.held_over(address)? else { return Ok(None) };
        let contact = Contact { proved_at: at, confirmed_at: None, away: None, ..contact };
        CONTACTS.all(self.txn).put(address, &contact)?;
        contact.record().map(Some)
    }

    fn held_over(&self, address: &Address) -> Result<Option<Contact>> {
        let generation = self.generation_of(&address.domain())?;
        Ok(CONTACTS.all(self.txn).get(address)?.filter(|it| it.generation < generation))
    }

    /// A restored directory has not withdrawn them; it has lost them.
    pub(super) fn forget_refused(&self, domain: &Domain) -> Result<()> {
        for bytes in REFUSED.all(self.txn).values()? {
            let record = stored_record(&bytes)?;
            if domain.owns(record.address().as_str()) {
                REFUSED.all(self.txn).delete(record.address())?;
            }
        }
        Ok(())
    }

    pub(super) fn confirm(&self, address: &Address, at: Timestamp) -> Result<Record> {
        let contact = CONTACTS.all(self.txn).get(address)?;
        let contact =
            contact.ok_or_else(|| StorageError::Damaged("a contact is missing".into()))?;
        let contact = Contact { confirmed_at: Some(at), away: None, ..contact };
        CONTACTS.all(self.txn).put(address, &contact)?;
        contact.record()
    }

    fn check_succession(&self, known: &Record, shown: &Record, is_chained: bool) -> Result<()> {
        let (address, version) = (shown.address(), shown.version());
        let is_sound = match version.checked_sub(known.version()) {
            None => return Err(Alarm::of_missing(address, version, known.version()).into()),
            Some(0) => false,
            // That may be a new owner of the name, and is for the user to judge.
            Some(_) if !is_chained => *address != self.me.address,
            Some(1) => shown.follows(known),
            Some(_) => true,
        };
        if is_sound {
            Ok(())
        } else if *address == self.me.address {
            Err(Alarm::of_own_forgery(shown, known).into())
        } else {
            Err(Alarm::of_bad_record(
                address,
                version,
                "it contradicts one that this device has seen",
            )
            .into())
        }
    }

    /// The error that stops sending to the record's account.
    fn refuse(&self, record: &Record) -> Result<Error> {
        let (address, key) = (record.address(), record.account_key());
        if self.refused_record(address)?.is_none_or(|before| before.account_key() != key) {
            let change = if record.is_burned() {
                AccountChange::Reset
            } else {
                AccountChange::KeyReplaced(key.fingerprint())
            };
            self.tell_of(address, change)?;
            self.note_record_change()?;
        }
        REFUSED.all(self.txn).put(address, &record.as_bytes().to_vec().into())?;
        // However lately it was proved, the old record is not to be used again without a lookup.
        if let Some(known) = CONTACTS.all(self.txn).get(address)? {
            let (proved_at, confirmed_at, away) = Default::default();
            CONTACTS
                .all(self.txn)
                .put(address, &Contact { proved_at, confirmed_at, away, ..known })?;
        }
        Ok(Error::KeyChanged(address.clone()))
    }

    /// Changes to this account are told by the check of its history, which sees each of them.
    fn tell_of(&self, address: &Address, change: AccountChange) -> Result<()> {
        if *address == self.me.address || self.is_blocked(address)? {
            return Ok(());
        }
        self.notify(Event::Account { address: address.clone(), change })
    }

    pub(super) fn save_contact(&self, record: &Record, proved_at: Timestamp) -> Result<()> {
        let contact = Contact {
            record: ByteBuf::from(&record.as_bytes()[..]),
            proved_at,
            confirmed_at: None,
            away: None,
            generation: self.generation_of(&record.address().domain())?,
        };
        Ok(CONTACTS.all(self.txn).put(record.address(), &contact)?)
    }

    fn note_record_change(&self) -> Result<()> {
        Ok(RECORD_CHANGES.all(self.txn).put(&(), &(self.record_changes()? + 1))?)
    }
}

impl Contact {
    fn record(&self) -> Result<Record> {
        stored_record(&self.record)
    }
}

pub(super) fn stored_record(bytes: &[u8]) -> Result<Record> {
    Ok(Record::parse_checked(bytes).map_err(|error| StorageError::Damaged(error.to_string()))?)
}

/// The record in `value`, which the directory has proved to be this version of `address`.
pub(crate) fn proved_record(address: &Address, version: u64, value: &[u8]) -> Result<Record> {
    match Record::parse(value) {
        Ok(record) if record.address() == address && record.version() == version => Ok(record),
        Ok(_) => Err(Alarm::of_bad_record(address, version, "it belongs in another place").into()),
        Err(error @ RecordError::UnknownFormat(_)) => {
            Err(Error::Proof(format!("the directory's entry for {address} is not usable: {error}")))
        }
        Err(error) => Err(Alarm::of_bad_record(address, version, error).into()),
    }
}
