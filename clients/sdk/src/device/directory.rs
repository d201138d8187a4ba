//! What the directory has proved: its last checkpoint, and each contact's last record.

use qpc_identity::{Address, Record};
use qpc_proof::Pin;
use qpc_wire::pb;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Device;
use crate::{Error, Result, StorageError, Timestamp, store::Table};

const PIN: Table<(), (), Pin> = Table::new("directory");
const CONTACTS: Table<(), Address, Contact> = Table::new("contact");

#[derive(Serialize, Deserialize)]
struct Contact {
    record: ByteBuf,
    /// When the lookup that proved it was sent.
    proved_at: Timestamp,
}

/// A lookup on its way.
#[derive(Clone)]
pub(crate) struct Lookup {
    address: Address,
    pin: Option<Pin>,
    sent_at: Timestamp,
}

impl Lookup {
    pub(crate) fn request(&self) -> pb::LookupRequest {
        pb::LookupRequest {
            address: self.address.to_string(),
            known_size: self.pin.as_ref().map_or(0, Pin::size),
        }
    }
}

impl Device<'_> {
    pub(crate) fn start_lookup(&self, address: Address) -> Result<Lookup> {
        Ok(Lookup { address, pin: PIN.all(self.txn).get(&())?, sent_at: self.now })
    }

    /// Checks the proof, and that the record fits with the last one. `None` means that another
    /// lookup moved the checkpoint meanwhile, so this one must be made again from there.
    pub(crate) fn finish_lookup(
        &self,
        lookup: &Lookup,
        response: &pb::LookupResponse,
    ) -> Result<Option<Record>> {
        let address = &lookup.address;
        let proved = qpc_proof::verify_lookup(
            self.me.address.domain().as_str(),
            address.as_str(),
            lookup.pin.as_ref(),
            response,
        )?;
        let stored = PIN.all(self.txn).get(&())?;
        if stored.as_ref() != Some(&proved.pin) {
            if stored != lookup.pin {
                return Ok(None);
            }
            PIN.all(self.txn).put(&(), &proved.pin)?;
        }
        let record = Record::parse(&proved.value).map_err(|error| {
            Error::Proof(format!("the directory's entry for {address} is not usable: {error}"))
        })?;
        if record.address() != address || record.version() != proved.version {
            return Err(Error::Proof(format!(
                "the directory holds a misplaced record for {address}; do not trust this server"
            )));
        }
        if let Some((known, _)) = self.contact(address)? {
            check_succession(&known, &record)?;
        }
        self.pin(&record, lookup.sent_at)?;
        Ok(Some(record))
    }

    /// The account's last proved record, and when it was proved.
    pub(crate) fn contact(&self, address: &Address) -> Result<Option<(Record, Timestamp)>> {
        let Some(contact) = CONTACTS.all(self.txn).get(address)? else { return Ok(None) };
        let record = Record::parse_checked(&contact.record)
            .map_err(|error| StorageError::Damaged(error.to_string()))?;
        Ok(Some((record, contact.proved_at)))
    }

    pub(super) fn pin(&self, record: &Record, proved_at: Timestamp) -> Result<()> {
        let known = self.contact(record.address())?;
        let contact = Contact { record: ByteBuf::from(&record.as_bytes()[..]), proved_at };
        CONTACTS.all(self.txn).put(record.address(), &contact)?;
        if known.is_some_and(|(known, _)| known.revoked() != record.revoked()) {
            self.note_revocation(record.address())?;
        }
        Ok(())
    }
}

fn check_succession(known: &Record, shown: &Record) -> Result<()> {
    if shown.account_key() != known.account_key() {
        return Err(Error::KeyChanged(shown.address().clone()));
    }
    match shown.version().checked_sub(known.version()) {
        Some(0) if shown == known => Ok(()),
        Some(1) if shown.follows(known) => Ok(()),
        Some(2..) => Ok(()),
        _ => Err(Error::Proof(format!(
            "the directory shows a record of {} that contradicts one seen before; do not trust this server",
            shown.address()
        ))),
    }
}
