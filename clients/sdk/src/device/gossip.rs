//! What others have seen of the directory, until it has been compared with what this device sees:
//! the checkpoints that ride along in messages, and the records that commits carry.

use prost::Message;
use qpc_identity::{Address, Record};
use qpc_proof::{Checkpoint, Pin};
use qpc_wire::{DeviceId, pb};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{
    Device,
    channel::{Channel, digest},
};
use crate::{Alarm, Event, Result, mls::Leaf, store::Table};

/// One for each sending device, since a device's later checkpoint continues its earlier ones.
const HEARD: Table<(), DeviceId, Heard> = Table::new("heard checkpoint");

/// Accounts to look up at the next sync, since there is word of a change to them or their directory.
const RUMOURS: Table<(), Address, Address> = Table::new("rumour");

/// Checkpoints under a key that this device does not know, until it has asked for the latest.
const UNOPENED: Table<(), DeviceId, (Leaf, ByteBuf)> = Table::new("unopened checkpoint");
/// Devices whose user has been said to follow another directory.
const STRANGERS: Table<(), DeviceId, ()> = Table::new("other directory");

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Heard {
    pub(crate) from: Leaf,
    pub(crate) checkpoint: Checkpoint,
    /// Such a key may have leaked, so what it has signed proves nothing against the directory.
    #[serde(default)]
    pub(crate) is_of_earlier_key: bool,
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

    /// Hears again the checkpoints whose directories have been asked for their keys.
    pub(crate) fn hear_unopened(&self) -> Result<()> {
        for (from, bytes) in UNOPENED.all(self.txn).values()? {
            if RUMOURS.all(self.txn).get(&from.address)?.is_none() {
                UNOPENED.all(self.txn).delete(&from.id())?;
                self.take_checkpoint(
                    &from,
                    &Message::decode(&bytes[..]).unwrap_or_default(),
                    true,
                )?;
            }
        }
        Ok(())
    }

    pub(super) fn look_into(&self, address: &Address) -> Result<()> {
        Ok(RUMOURS.all(self.txn).put(address, address)?)
    }

    /// A newer record is proved at once, even if the user need not hear of it. Were a restore to lose
    /// it first, this device could neither use it nor fall back on the older.
    pub(super) fn note_rumours(&self, records: &[Record]) -> Result<()> {
        for record in records {
            if self
                .contact(record.address())?
                .is_some_and(|(known, _)| known.version() < record.version())
            {
                self.look_into(record.address())?;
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
        let told = |pin: &Pin| (channel.last_commit, mark(pin));
        let pin = self.directory_pin()?.filter(|pin| told(pin) != channel.told);
        pin.map(|pin| Ok((pin.log_key()?.shorten(&pin.to_checkpoint()), told(&pin)))).transpose()
    }

    /// It is of the sender's own domain. Only the directory can sign a checkpoint, so a sender can cause no alarm.
    pub(super) fn hear(&self, from: &Leaf, short: &pb::ShortCheckpoint) -> Result<()> {
        self.take_checkpoint(from, short, false)
    }

    fn take_checkpoint(
        &self,
        from: &Leaf,
        short: &pb::ShortCheckpoint,
        has_asked: bool,
    ) -> Result<()> {
        let domain = from.address.domain();
        let Some(pin) = self.pin_of(&domain)?.filter(|pin| !pin.is_at(short)) else {
            return Ok(());
        };
        let key = pin.log_key()?;
        let keep = |checkpoint, is_of_earlier_key| {
            let heard = Heard { from: from.clone(), checkpoint, is_of_earlier_key };
            Ok(HEARD.all(self.txn).put(&from.id(), &heard)?)
        };
        match key.open_short(short) {
            // Its sender has yet to hear of a restore.
            Ok(theirs) if theirs.generation() < pin.generation() => Ok(()),
            Ok(theirs)
                if (theirs.generation(), theirs.size()) == (pin.generation(), pin.size()) =>
            {
                let alarm =
                    Alarm::of_rival(&key, &pin.to_checkpoint(), &theirs, from.address.as_str());
                self.raise(&if domain == self.me.address.domain() {
                    alarm
                } else {
                    alarm.against(&domain)
                })
            }
            Ok(checkpoint) => keep(checkpoint, false),
            Err(_)
                if self.is_blocked(&from.address)?
                    || STRANGERS.all(self.txn).get(&from.id())?.is_some() =>
            {
                Ok(())
            }
            // The log goes on across a handover, so this one must be a beginning of it too.
            Err(_) if let Some(checkpoint) = pin.open_under_earlier_key(short) => {
                keep(checkpoint, true)
            }
            Err(_) if !has_asked => {
                UNOPENED
                    .all(self.txn)
                    .put(&from.id(), &(from.clone(), short.encode_to_vec().into()))?;
                self.look_into(&from.address)
            }
            Err(_) => self.warn_of_stranger(from, "with another signing key than this device's"),
        }
    }

    /// `how` completes "follows a key directory".
    pub(crate) fn warn_of_stranger(&self, from: &Leaf, how: &str) -> Result<()> {
        STRANGERS.all(self.txn).put(&from.id(), &())?;
        let text = format!(
            "a device of {} follows a key directory {how}; \
             either it is faulty or the server keeps two directories, so compare safety numbers by another route",
            from.address
        );
        self.notify(Event::Warning { text })
    }
}

/// Differs with each checkpoint that the pin moves to, even at one size.
fn mark(pin: &Pin) -> u64 {
    let text = format!("{} {} {}", pin.size(), pin.generation(), pin.checkpoint_key());
    digest(text.as_bytes()).iter().fold(0, |mark, &byte| mark << 8 | u64::from(byte))
}
