//! The lies that a device can catch the key directory in, and what it tells its user of each.

use std::fmt;

use qpc_identity::{Address, Domain, Record};
use qpc_proof::{AuditError, Checkpoint, Evidence, LogKey, Pin, ProofError};
use qpc_wire::pb;
use serde::{Deserialize, Serialize};

use crate::Error;

/// The key directory has done what an honest one never does. While an alarm stands, the device
/// sends no message. No other user can cause one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Alarm {
    pub kind: AlarmKind,
    /// What happened, and what to do about it.
    pub text: String,
    /// The two signed checkpoints, where the lie is between two.
    pub evidence: Option<Evidence>,
    /// Set if the directory is another domain's. Then only conversations with a member there stop.
    #[serde(default)]
    pub domain: Option<Domain>,
    /// The key and the generation that dismissing it agrees to.
    #[serde(default)]
    pub(crate) restore: Option<(String, u64)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum AlarmKind {
    /// It published a record that the account's owner did not sign.
    Forgery,
    /// It hides an account or a change that it has shown or acknowledged.
    Withholding,
    /// Its log is shorter than this device has seen it.
    Rollback,
    /// Its log is shorter than someone else had already seen it.
    Freeze,
    /// It signed two histories.
    Fork,
    /// It has taken an entry out again, as it would to leave no trace of a forged key.
    Erasure,
    /// Its answer fails its proof.
    BadProof,
    /// It says that it was restored, under a key that it had replaced.
    EarlierKey,
}

impl AlarmKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Forgery => "forgery",
            Self::Withholding => "withholding",
            Self::Rollback => "rollback",
            Self::Freeze => "freeze",
            Self::Fork => "fork",
            Self::Erasure => "erasure",
            Self::BadProof => "bad_proof",
            Self::EarlierKey => "earlier_key",
        }
    }

    fn saying(self, text: impl ToString) -> Alarm {
        Alarm { kind: self, text: text.to_string(), evidence: None, domain: None, restore: None }
    }
}

impl Alarm {
    pub(crate) fn against(self, domain: &Domain) -> Self {
        if self.domain.is_some() {
            return self;
        }
        Self { text: format!("in {domain}, {}", self.text), domain: Some(domain.clone()), ..self }
    }

    /// Whether it stops a conversation of these people.
    pub(crate) fn concerns(&self, people: &[Address]) -> bool {
        self.domain.as_ref().is_none_or(|domain| people.iter().any(|it| domain.owns(it.as_str())))
    }

    /// What the failure of an answer with this `head` amounts to.
    pub(crate) fn of_proof(
        error: ProofError,
        pin: Option<&Pin>,
        head: &pb::LookupResponse,
    ) -> Error {
        let kind = match error {
            // A newer server would look the same.
            ProofError::Malformed(_) => return error.into(),
            ProofError::Rollback { .. } => AlarmKind::Rollback,
            ProofError::Fork { .. } => AlarmKind::Fork,
            ProofError::EarlierKey { ref key, generation } => {
                let restore = Some((key.clone(), generation));
                return Self { restore, ..AlarmKind::EarlierKey.saying(error) }.into();
            }
            _ => return AlarmKind::BadProof.saying(error).into(),
        };
        let evidence = |pin: &Pin| {
            let key = pin.log_key().ok()?;
            Some(Evidence::new(&key, &pin.to_checkpoint(), &key.open(&head.checkpoint).ok()?))
        };
        Self { evidence: pin.and_then(evidence), ..kind.saying(error) }.into()
    }

    /// `theirs`, which `who` was shown, is not a beginning of `ours`, which was shown later.
    pub(crate) fn of_rival(
        key: &LogKey,
        ours: &Checkpoint,
        theirs: &Checkpoint,
        who: &str,
    ) -> Self {
        let (here, there) = (ours.size(), theirs.size());
        let alarm = if (theirs.generation(), there) > (ours.generation(), here) {
            AlarmKind::Freeze.saying(format!(
                "the key directory keeps this device at epoch {here}, though it has shown epoch {there} to {who}; \
                 it may be hiding new keys or revocations, so do not trust it, and tell its operator"
            ))
        } else {
            AlarmKind::Fork.saying(format!(
                "the key directory has shown {who} another history (epoch {there}) than this device (epoch {here}); \
                 one of you may hold false keys, so compare safety numbers by another route, and give the evidence to its operator"
            ))
        };
        Self { evidence: Some(Evidence::new(key, ours, theirs)), ..alarm }
    }

    /// `record` stands in this account's history, and does not follow from the owner's own.
    pub(crate) fn of_own_forgery(record: &Record, own: &Record) -> Self {
        let is_known = |key| own.devices().contains(key) || own.revoked().contains(key);
        let strangers = record.devices().iter().filter(|key| !is_known(key));
        let mut parts: Vec<_> = strangers
            .map(|key| format!("the device {}", key.device_id(record.address())))
            .collect();
        if !own.descends_from(record.account_key()) {
            parts.insert(0, format!("the key {}", record.account_key().fingerprint()));
        }
        let listing = if parts.is_empty() {
            String::new()
        } else {
            format!(", with {}", parts.join(" and "))
        };
        AlarmKind::Forgery.saying(format!(
            "the key directory holds a version {} of your account that does not follow from what you signed{listing}; \
             people may be writing to an impostor, so warn your contacts by another route, and tell the server's operator",
            record.version()
        ))
    }

    pub(crate) fn of_bad_record(address: &Address, version: u64, flaw: impl fmt::Display) -> Self {
        AlarmKind::Forgery.saying(format!(
            "the key directory has published a false version {version} of {address}: {flaw}; \
             do not trust it, warn that person's contacts by another route, and tell the server's operator"
        ))
    }

    pub(crate) fn of_audit(flaw: AuditError) -> Self {
        AlarmKind::Erasure.saying(format!(
            "in the key directory, {flaw}; someone may have been shown a false key that is gone now, \
             so compare safety numbers with those you met lately, and tell the server's operator"
        ))
    }

    /// The directory shows version `shown` of an account, or 0 for none, and `owed` is due.
    pub(crate) fn of_missing(address: &Address, shown: u64, owed: u64) -> Self {
        let shown = if shown == 0 { "no record".into() } else { format!("version {shown}") };
        AlarmKind::Withholding.saying(format!(
            "the key directory shows {shown} of {address}, though the server has confirmed version {owed}; \
             a revoked device or a replaced key may still be in use, so warn the contacts by another route, and tell the server's operator"
        ))
    }
}

impl fmt::Display for Alarm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl From<Alarm> for Error {
    fn from(alarm: Alarm) -> Self {
        Self::Alarm(alarm.into())
    }
}
