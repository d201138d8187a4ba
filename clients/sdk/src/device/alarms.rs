//! The alarms that stand, and the evidence that outlasts them.

use qpc_identity::Domain;
use qpc_proof::{Evidence, Finding};

use super::Device;
use crate::{Alarm, AlarmKind, Conversation, Error, Event, Result, store::Table};

/// At most one of each kind for each directory.
const ALARMS: Table<(), (), Vec<Alarm>> = Table::new("alarms");
const EVIDENCE: Table<(), (), Vec<Evidence>> = Table::new("evidence");

const MAX_EVIDENCE: usize = 16;

impl Device<'_> {
    pub(crate) fn alarms(&self) -> Result<Vec<Alarm>> {
        Ok(ALARMS.all(self.txn).get(&())?.unwrap_or_default())
    }

    /// That against this domain's directory comes first, then what proves a fork by itself, and otherwise the oldest.
    pub(crate) fn evidence(&self) -> Result<Vec<Evidence>> {
        Ok(EVIDENCE.all(self.txn).get(&())?.unwrap_or_default())
    }

    /// Tells the user, unless such an alarm stands already.
    pub(crate) fn raise(&self, alarm: &Alarm) -> Result<()> {
        let mut kept = self.evidence()?;
        if let Some(evidence) = alarm.evidence.as_ref().filter(|new| !kept.contains(new)) {
            kept.push(evidence.clone());
            // No other domain can push out what is held against this one's directory.
            let own = self.directory_pin()?.map(|pin| pin.checkpoint_key().to_owned());
            let is_own = |one: &Evidence| {
                one.open().is_ok_and(|(key, _)| Some(key.as_str()) == own.as_deref())
            };
            kept.sort_by_cached_key(|one| {
                (!is_own(one), !matches!(one.verify(), Ok(Finding::Fork { .. })))
            });
            kept.truncate(MAX_EVIDENCE);
            EVIDENCE.all(self.txn).put(&(), &kept)?;
        }
        let mut alarms = self.alarms()?;
        if alarms
            .iter()
            .any(|standing| (standing.kind, &standing.domain) == (alarm.kind, &alarm.domain))
        {
            return Ok(());
        }
        alarms.push(alarm.clone());
        ALARMS.all(self.txn).put(&(), &alarms)?;
        self.notify(Event::Alarm(alarm.clone()))
    }

    /// Returns those of `shown` that stood.
    pub(crate) fn dismiss_alarms(&self, shown: &[Alarm]) -> Result<Vec<Alarm>> {
        let (alarms, others): (Vec<_>, _) =
            self.alarms()?.into_iter().partition(|alarm| shown.contains(alarm));
        ALARMS.all(self.txn).put(&(), &others)?;
        for alarm in &alarms {
            let Some((key, generation)) = alarm.restore.clone() else { continue };
            let domain = alarm.domain.clone().unwrap_or_else(|| self.me.address.domain());
            if let Some(pin) = self.pin_of(&domain)? {
                self.save_directory_pin(&domain, &pin.allowing(key, generation))?;
            }
            self.ask_about_skips()?;
        }
        Ok(alarms)
    }

    /// A restore was seen before its notice. `domain` is `None` for this one.
    pub(super) fn dismiss_rollback(&self, domain: Option<&Domain>) -> Result<()> {
        let mut alarms = self.alarms()?;
        alarms.retain(|alarm| (alarm.kind, alarm.domain.as_ref()) != (AlarmKind::Rollback, domain));
        Ok(ALARMS.all(self.txn).put(&(), &alarms)?)
    }

    /// Commits go on under an alarm, so that a device can still be revoked. Messages do not.
    pub(super) fn stopped(&self, conversation: &Conversation) -> Result<Option<Error>> {
        let alarms = self.alarms()?;
        let members = match conversation {
            _ if alarms.is_empty() => return Ok(None),
            Conversation::Direct(peer) => vec![peer.clone()],
            Conversation::Group(id) => {
                self.known_state(*id)?.unwrap_or_default().members().cloned().collect()
            }
        };
        Ok(alarms
            .into_iter()
            .find(|alarm| alarm.concerns(&members))
            .map(|alarm| Error::Stopped(alarm.into())))
    }
}
