//! Asks a group's hub for the notes that carry its name.

use std::time::Duration;

use qpc_wire::{ChannelId, pb};

use super::{Client, lock};
use crate::{Result, random};

/// What one sync spends on hubs that were out of reach before.
const PATIENCE: Duration = Duration::from_secs(2);

impl Client {
    pub(super) async fn ask_for_notes(&self, channel: ChannelId) -> Result<()> {
        match self.call(&pb::GetNotesRequest { channel: channel.into() }).await {
            Err(error) if error.is_elsewhere() => {
                self.retry_later();
                self.with(move |device| device.postpone_notes(channel)).await
            }
            outcome => {
                let (notes, account_key) = (outcome?.notes, lock(&self.0.account_key).clone());
                self.with(move |device| device.open_notes(channel, &notes, account_key.as_ref()))
                    .await
            }
        }
    }

    /// In a random order, so that no slow hub always comes first.
    pub(super) async fn ask_for_late_notes(&self, mut channels: Vec<ChannelId>) -> Result<()> {
        let give_up = self.0.now().plus(PATIENCE);
        channels.sort_by_cached_key(|_| random::choice::<u32>());
        for channel in channels {
            if self.0.now() > give_up {
                self.retry_later();
                break;
            }
            self.ask_for_notes(channel).await?;
        }
        Ok(())
    }
}
