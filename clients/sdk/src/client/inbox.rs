//! Reads the inbox, and accepts its invitations.

use prost::Message;
use qpc_wire::{ChannelId, ErrorCode, Log, pb};

use super::Client;
use crate::{Error, Result};

impl Client {
    pub(super) async fn read_inbox(&self) -> Result<()> {
        let log = Log::Inbox(self.device());
        let mut goal = u64::MAX;
        loop {
            let after = self.with(|device| device.inbox_cursor()).await?;
            self.note_cursor(log, Some(after).filter(|&after| after > 0));
            if after >= goal {
                return Ok(());
            }
            let fetched = self.call(&pb::FetchRequest { log: Some(log.into()), after }).await?;
            goal = goal.min(fetched.head);
            let entries: Vec<_> =
                fetched.entries.into_iter().filter(|entry| entry.position > after).collect();
            if entries.is_empty() && fetched.expired <= after {
                return Ok(());
            }
            self.with(move |device| device.skip_invitations(fetched.expired, None)).await?;
            for entry in entries {
                let warning = match self.accept(&entry).await {
                    Ok(()) => continue,
                    // The device then joins by external commit, and shows a gap.
                    Err(error)
                        if matches!(error, Error::Group(_))
                            || error.code() == Some(ErrorCode::Expired) =>
                    {
                        None
                    }
                    Err(error) if error.concerns_one_conversation() => {
                        Some(format!("an invitation was ignored: {error}"))
                    }
                    Err(error) => return Err(error),
                };
                self.with(move |device| device.skip_invitations(entry.position, warning)).await?;
            }
        }
    }

    async fn accept(&self, entry: &pb::Entry) -> Result<()> {
        let invitation = pb::Invitation::decode(entry.body.clone()).map_err(Error::group)?;
        let (channel, position) = (ChannelId::parse(&invitation.channel)?, invitation.position);
        // If this device was in the group before, what it can still read there comes first.
        self.read_channel(channel).await?;
        let inbox_position = entry.position;
        if self
            .with(move |device| device.standing(channel))
            .await?
            .is_some_and(|standing| standing.is_member)
        {
            return self.with(move |device| device.skip_invitations(inbox_position, None)).await;
        }
        let welcome =
            self.call(&pb::GetWelcomeRequest { invitation: Some(invitation) }).await?.welcome;
        self.with_proofs(move |device| device.accept(inbox_position, channel, position, &welcome))
            .await?;
        self.clear_the_way(channel).await.map(drop)
    }
}
