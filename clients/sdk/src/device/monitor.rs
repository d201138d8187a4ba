//! Checks this account's own history in the directory, and reports what this device did not do.
//!
//! Each version names the hash of the one before. So the record that this device holds vouches for
//! all earlier ones, and each later one must be signed by the key of the last.

use std::time::Duration;

use qpc_identity::{PublicKey, Record};
use qpc_proof::Version;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{
    Device,
    channel::{Digest, digest},
    contact::{proved_record, stored_record},
};
use crate::{AccountChange, Alarm, Error, Event, Result, Timestamp, store::Table};

const MONITOR: Table<(), (), Monitor> = Table::new("monitor");

/// In between, a check starts at the last version that was checked.
const WHOLE_HISTORY_PERIOD: Duration = Duration::from_secs(86_400);

/// An outage this long is told to the user, since a lying server could feign one.
const SILENT_FAILURE: Duration = Duration::from_secs(3600);

const MAX_SIGNED: usize = 32;
const MAX_KEPT: usize = 256;

#[derive(Default, Serialize, Deserialize)]
struct Monitor {
    /// The versions up to here have been checked and reported.
    checked: u64,
    whole_at: Timestamp,
    /// Since when no check has been finished, and when the user was last told so.
    failing: Option<(Timestamp, Option<Timestamp>)>,
    /// Of the last records that this device signed, which are no news to its user.
    signed: Vec<Digest>,
    /// The last of those, once the server has said that the directory shows it.
    promised: Option<ByteBuf>,
    /// A tombstone that the server may have taken.
    tombstone: Option<ByteBuf>,
}

/// One pass over the history. What it holds the directory to was known before it began.
pub(crate) struct Inspection {
    first: u64,
    device: PublicKey,
    known: Record,
    promised: Option<Record>,
    checked: u64,
    last: Option<Record>,
    /// The latest of those that it has passed.
    records: Vec<Record>,
    news: Vec<(u64, Digest, Event)>,
}

impl Inspection {
    pub(crate) fn next_version(&self) -> u64 {
        self.last.as_ref().map_or(self.first, |last| last.version() + 1)
    }

    pub(crate) fn take(&mut self, version: &Version) -> Result<()> {
        let address = self.known.address();
        if version.number != self.next_version() {
            return Err(Alarm::of_missing(address, version.number, self.next_version()).into());
        }
        let record = proved_record(address, version.number, &version.value)?;
        let is_rival = |own: &Record| own.version() == record.version() && *own != record;
        let is_new_owner = self.last.as_ref().is_some_and(|last| record.restarts(last))
            && record.version() <= self.known.version();
        // An operator has freed the name, which was before this account had it.
        let is_reset = self.last.as_ref().is_some_and(|last| record.ends(last))
            && record.version() < self.known.version();
        let is_chained =
            is_new_owner || is_reset || self.last.as_ref().is_none_or(|last| record.follows(last));
        if !is_chained || self.promised.iter().chain([&self.known]).any(is_rival) {
            return Err(Alarm::of_own_forgery(&record, &self.known).into());
        }
        let events = match &self.last {
            _ if record.version() <= self.checked => Vec::new(),
            Some(_) if is_new_owner => vec![Event::Warning {
                text: format!(
                    "{address} belonged to an account that was burned; whoever knew that one must accept your key before writing to you"
                ),
            }],
            Some(last) if last.devices().contains(&self.device) => {
                let event = |change| Event::Account { address: address.clone(), change };
                AccountChange::between(Some(last), &record).into_iter().map(event).collect()
            }
            _ => Vec::new(),
        };
        self.news.extend(
            events.into_iter().map(|event| (record.version(), digest(record.as_bytes()), event)),
        );
        self.records.drain(..self.records.len().saturating_sub(MAX_KEPT));
        self.records.push(record.clone());
        self.last = Some(record);
        Ok(())
    }

    /// The directory has proved that there is no later version.
    fn end(&self) -> Result<&Record> {
        let (address, shown) = (self.known.address(), self.next_version() - 1);
        let owed = self.promised.as_ref().map_or(0, Record::version).max(self.known.version());
        let has_device =
            |last: &&Record| [last.devices(), last.revoked()].concat().contains(&self.device);
        match self.last.as_ref().filter(has_device) {
            Some(last) if shown >= owed => Ok(last),
            _ => Err(Alarm::of_missing(address, shown, owed.max(shown + 1)).into()),
        }
    }
}

impl Device<'_> {
    pub(crate) fn start_inspection(&self, whole: bool) -> Result<Inspection> {
        let monitor = self.monitor()?;
        let is_whole = whole || !self.is_recent(monitor.whole_at, WHOLE_HISTORY_PERIOD);
        Ok(Inspection {
            first: if is_whole { 1 } else { monitor.checked.max(1) },
            device: self.me.key.public(),
            known: self.own_record()?,
            promised: self.promised()?,
            checked: monitor.checked,
            last: None,
            records: Vec::new(),
            news: Vec::new(),
        })
    }

    /// `asked_at` is when the last page was asked for.
    pub(crate) fn finish_inspection(
        &self,
        inspection: Inspection,
        asked_at: Timestamp,
    ) -> Result<()> {
        let (last, mut monitor) = (inspection.end()?.clone(), self.monitor()?);
        // Another process may have come further meanwhile.
        if self.own_record()?.version() <= last.version() && self.pin(&last, asked_at)? {
            self.note_revocations(&[last.address()])?;
        }
        if inspection.first == 1 || last.version() > monitor.checked {
            self.keep_records(&inspection.records, None)?;
        }
        for (version, record, event) in inspection.news {
            let is_own = matches!(event, Event::Account { .. }) && monitor.signed.contains(&record);
            if version > monitor.checked && !is_own {
                self.notify(event)?;
            }
        }
        monitor.checked = monitor.checked.max(last.version());
        if inspection.first == 1 {
            monitor.whole_at = self.now;
        }
        self.save_monitor(&monitor)
    }

    /// Whether a lookup has shown a version that no inspection has.
    pub(crate) fn has_unchecked_version(&self) -> Result<bool> {
        Ok(self.monitor()?.checked < self.own_record()?.version())
    }

    /// How the last round of checks ended. The user hears of a failure once a day.
    pub(crate) fn note_checks(&self, failure: Option<&Error>) -> Result<()> {
        let mut monitor = self.monitor()?;
        let Some(failure) = failure else {
            return monitor.failing.take().map_or(Ok(()), |_| self.save_monitor(&monitor));
        };
        let (since, told_at) = monitor.failing.get_or_insert((self.now, None));
        let may_pass = failure.is_transient() || matches!(failure, Error::Unwitnessed(_));
        let is_excused = may_pass && self.is_recent(*since, SILENT_FAILURE);
        if !is_excused && !told_at.is_some_and(|at| self.is_recent(at, WHOLE_HISTORY_PERIOD)) {
            *told_at = Some(self.now);
            let text = format!(
                "this device cannot check the key directory, and so would miss a false key or device; \
                 if that lasts, tell the server's operator. The cause: {failure}"
            );
            self.notify(Event::Warning { text })?;
        }
        self.save_monitor(&monitor)
    }

    /// This device is about to give the server `record`. The transaction must reach the disk first.
    pub(crate) fn signing(&self, record: &Record) -> Result<()> {
        let mut monitor = self.monitor()?;
        monitor.signed.push(digest(record.as_bytes()));
        monitor.signed.drain(..monitor.signed.len().saturating_sub(MAX_SIGNED));
        if record.is_burned() {
            monitor.tombstone = Some(record.as_bytes().to_vec().into());
        }
        self.save_monitor(&monitor)
    }

    /// The server says that the directory shows `record`.
    pub(crate) fn acknowledged(&self, record: &Record) -> Result<()> {
        if self.promised()?.is_some_and(|later| later.version() > record.version()) {
            return Ok(());
        }
        self.save_monitor(&Monitor {
            promised: Some(record.as_bytes().to_vec().into()),
            ..self.monitor()?
        })
    }

    pub(crate) fn offered_tombstone(&self) -> Result<Option<Record>> {
        self.monitor()?.tombstone.map(|bytes| stored_record(&bytes)).transpose()
    }

    /// A record that was acknowledged but never proved cannot be given back to a restored server.
    pub(super) fn forget_promise(&self) -> Result<()> {
        self.save_monitor(&Monitor { promised: None, ..self.monitor()? })
    }

    pub(super) fn promised(&self) -> Result<Option<Record>> {
        self.monitor()?.promised.map(|bytes| stored_record(&bytes)).transpose()
    }

    fn monitor(&self) -> Result<Monitor> {
        Ok(MONITOR.all(self.txn).get(&())?.unwrap_or_default())
    }

    fn save_monitor(&self, monitor: &Monitor) -> Result<()> {
        Ok(MONITOR.all(self.txn).put(&(), monitor)?)
    }
}
