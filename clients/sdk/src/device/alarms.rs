//! The alarms that stand, and the evidence that outlasts them.

use qpc_proof::{Evidence, Finding};

use super::Device;
use crate::{Alarm, Error, Event, Result, store::Table};

/// At most one of each kind.
const ALARMS: Table<(), (), Vec<Alarm>> = Table::new("alarms");
const EVIDENCE: Table<(), (), Vec<Evidence>> = Table::new("evidence");

const MAX_EVIDENCE: usize = 16;

impl Device<'_> {
    pub(crate) fn alarms(&self) -> Result<Vec<Alarm>> {
        Ok(ALARMS.all(self.txn).get(&())?.unwrap_or_default())
    }

    /// What proves a fork by itself comes first, and otherwise the oldest.
    pub(crate) fn evidence(&self) -> Result<Vec<Evidence>> {
        Ok(EVIDENCE.all(self.txn).get(&())?.unwrap_or_default())
    }

    /// Tells the user, unless an alarm of this kind stands already.
    pub(crate) fn raise(&self, alarm: &Alarm) -> Result<()> {
        let mut kept = self.evidence()?;
        if let Some(evidence) = alarm.evidence.as_ref().filter(|new| !kept.contains(new)) {
            kept.push(evidence.clone());
            kept.sort_by_cached_key(|one| !matches!(one.verify(), Ok(Finding::Fork { .. })));
            kept.truncate(MAX_EVIDENCE);
            EVIDENCE.all(self.txn).put(&(), &kept)?;
        }
        let mut alarms = self.alarms()?;
        if alarms.iter().any(|standing| standing.kind == alarm.kind) {
            return Ok(());
        }
        alarms.push(alarm.clone());
        ALARMS.all(self.txn).put(&(), &alarms)?;
        self.notify(Event::Alarm(alarm.clone()))
    }

    /// Returns those that stood.
    pub(crate) fn dismiss_alarms(&self) -> Result<Vec<Alarm>> {
        let alarms = self.alarms()?;
        ALARMS.all(self.txn).delete(&())?;
        Ok(alarms)
    }

    /// Commits go on under an alarm, so that a device can still be revoked. Messages do not.
    pub(super) fn stopped(&self) -> Result<Option<Error>> {
        Ok(self.alarms()?.into_iter().next().map(|alarm| Error::Stopped(alarm.into())))
    }
}
