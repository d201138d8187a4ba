//! What others have seen of the directory, until it has been compared with what this device sees:
//! the checkpoints that ride along in messages, and the records that commits carry.

use qpc_identity::{Address, Record};
use qpc_proof::{Checkpoint, Pin};
use qpc_wire::{DeviceId, pb};
use serde::{Deserialize, Serialize};

use super::{Device, channel::Channel};
use crate::{Alarm, Event, Result, mls::Leaf, store::Table};

/// One for each sending device, since a device's later checkpoint continues its earlier ones.
const HEARD: Table<(), DeviceId, Heard> = Table::new("heard checkpoint");

/// Accounts of which a commit has shown a change that the user is to hear of, once it is proved.
const RUMOURS: Table<(), Address, Address> = Table::new("rumour");

/// Devices whose user has been said to follow another directory.
const STRANGERS: Table<(), DeviceId, ()> = Table::new("other directory");

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Heard {
    pub(crate) from: Leaf,
    pub(crate) checkpoint: Checkpoint,
}

impl Device<'_> {
    pub(crate) fn heard(&self) -> Result<Vec<Heard>> {
        Ok(HEARD.all(self.txn).values()?)
    }

    /// These have been compared, whatever came of it.
    pub(crate) fn compared(&self, all: &[Heard]) -> Result<()> {
        for heard in all {
            if HEARD.all(self.txn).get(&heard.from.id())?.as_ref() == Some(heard) {
                HEARD.all(self.txn).delete(&heard.from.id())?;
            }
        }
        Ok(())
    }

    pub(crate) fn rumours(&self) -> Result<Vec<Address>> {
        Ok(RUMOURS.all(self.txn).values()?)
    }

    pub(crate) fn looked_into(&self, addresses: &[Address]) -> Result<()> {
        addresses.iter().try_for_each(|address| Ok(RUMOURS.all(self.txn).delete(address)?))
    }

    pub(super) fn note_rumours(&self, records: &[Record]) -> Result<()> {
        for record in records {
            let address = record.address();
            let is_news = |(known, _): (Record, _)| {
                let is_notable = *address == self.me.address
                    || record.is_burned()
                    || record.has_replaced(known.account_key());
                is_notable && known.version() < record.version()
            };
            if self.contact(address)?.is_some_and(is_news) {
                RUMOURS.all(self.txn).put(address, address)?;
            }
        }
        Ok(())
    }

    /// What the channel's next message should carry, and the note to keep once it does. An epoch
    /// may have new readers, so each is told afresh.
    pub(super) fn to_tell(
        &self,
        channel: &Channel,
    ) -> Result<Option<(pb::ShortCheckpoint, (u64, u64))>> {
        let told = |pin: &Pin| (channel.last_commit, pin.size());
        let pin = self.directory_pin()?.filter(|pin| told(pin) != channel.told);
        pin.map(|pin| Ok((pin.log_key()?.shorten(&pin.to_checkpoint()), told(&pin)))).transpose()
    }

    /// It is of the sender's own domain. Only the directory can sign a checkpoint, so a sender can cause no alarm.
    pub(super) fn hear(&self, from: &Leaf, short: &pb::ShortCheckpoint) -> Result<()> {
        let domain = from.address.domain();
        let Some(pin) = self.pin_of(&domain)?.filter(|pin| !pin.is_at(short)) else {
            return Ok(());
        };
        let key = pin.log_key()?;
        match key.open_short(short) {
            Ok(theirs) if theirs.size() == pin.size() => {
                let alarm =
                    Alarm::of_rival(&key, &pin.to_checkpoint(), &theirs, from.address.as_str());
                self.raise(&if domain == self.me.address.domain() {
                    alarm
                } else {
                    alarm.against(&domain)
                })
            }
            Ok(checkpoint) => Ok(HEARD
                .all(self.txn)
                .put(&from.id(), &Heard { from: from.clone(), checkpoint })?),
            Err(_)
                if self.is_blocked(&from.address)?
                    || STRANGERS.all(self.txn).get(&from.id())?.is_some() =>
            {
                Ok(())
            }
            Err(_) => {
                STRANGERS.all(self.txn).put(&from.id(), &())?;
                let text = format!(
                    "a device of {} follows a key directory with another signing key than this device's; \
                     either it is faulty or the server keeps two directories, so compare safety numbers by another route",
                    from.address
                );
                self.notify(Event::Warning { text })
            }
        }
    }
}
