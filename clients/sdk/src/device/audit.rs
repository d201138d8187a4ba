//! How far this device has checked that the directory's tree only grows.

use qpc_proof::{Audit, Checkpoint};
use serde::{Deserialize, Serialize};

use super::Device;
use crate::{Result, store::Table};

const PROGRESS: Table<(), (), Progress> = Table::new("audit");

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) audit: Audit,
    /// The checkpoint that it is on its way to. It stays the goal until it is reached, so that a log
    /// which keeps growing cannot keep the epochs from being held to a signature.
    pub(crate) goal: Option<Checkpoint>,
}

impl Device<'_> {
    pub(crate) fn audit_progress(&self) -> Result<Option<Progress>> {
        Ok(PROGRESS.all(self.txn).get(&())?)
    }

    /// Unless another process has moved on from `before` meanwhile.
    pub(crate) fn move_audit(&self, before: Option<&Progress>, after: &Progress) -> Result<()> {
        if self.audit_progress()?.as_ref() == before {
            PROGRESS.all(self.txn).put(&(), after)?;
        }
        Ok(())
    }
}
