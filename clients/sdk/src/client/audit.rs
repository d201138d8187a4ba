//! Checks every epoch of the key directory since this device first saw it, unless witnesses do.

use qpc_proof::{Audit, AuditError};
use qpc_wire::pb;

use super::Client;
use crate::{Alarm, Error, Result, device::Progress, home::blocking};

impl Client {
    /// Takes up to `pages` pages of epochs. If there are more, it fails as in an outage, and the next
    /// call goes on from there. A first audit starts at `start`.
    pub(super) async fn audit_epochs(&self, start: Audit, pages: usize) -> Result<()> {
        let (mut stored, pin) =
            self.with(|device| Ok((device.audit_progress()?, device.directory_pin()?))).await?;
        let latest = pin.ok_or(Error::NoAccount)?.to_checkpoint();
        let fresh = Some(Progress { audit: start, goal: None });
        if self.0.server.witnesses().is_some() {
            return self.save_audit(&mut stored, None).await;
        } else if stored.is_none() {
            self.save_audit(&mut stored, fresh.clone()).await?;
        }
        for page in 0.. {
            let unfinished =
                stored.clone().filter(|progress| progress.audit.epoch() < latest.size());
            let Some(Progress { mut audit, goal }) = unfinished else { break };
            let (goal, first) = (goal.unwrap_or_else(|| latest.clone()), audit.epoch() + 1);
            let epochs = if page < pages {
                self.call(&pb::GetEpochsRequest { first }).await?.epochs
            } else {
                Vec::new()
            };
            if epochs.is_empty() {
                let left = latest.size() - audit.epoch();
                return Err(Error::Unreachable(format!(
                    "{left} of the key directory's epochs have yet to be audited"
                )));
            }
            let advance = move || {
                let is_there = audit.advance(&epochs, &goal)?;
                Ok(Progress { audit, goal: (!is_there).then_some(goal) })
            };
            match blocking(advance).await {
                Ok(progress) => self.save_audit(&mut stored, Some(progress)).await?,
                Err(error @ AuditError::Malformed(_)) => {
                    return Err(Error::Proof(format!("in the key directory, {error}")));
                }
                Err(flaw) => {
                    // The flaw stays in the log for good. It is told once, and later ones are looked for.
                    let lie = self.heed(Err(Alarm::of_audit(flaw).into())).await;
                    return self.save_audit(&mut stored, fresh).await.and(lie);
                }
            }
        }
        Ok(())
    }

    async fn save_audit(
        &self,
        stored: &mut Option<Progress>,
        next: Option<Progress>,
    ) -> Result<()> {
        let before = std::mem::replace(stored, next.clone());
        if before == next {
            return Ok(());
        }
        self.with(move |device| device.move_audit(before.as_ref(), next.as_ref())).await
    }
}
