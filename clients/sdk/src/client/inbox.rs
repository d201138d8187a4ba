//! Reads the inbox, and accepts its invitations.

use std::collections::BTreeMap;

use prost::Message;
use qpc_wire::{ChannelId, ErrorCode, Log, pb};

use super::Client;
use crate::{Error, Result};

impl Client {
    pub(super) async fn read_inbox(&self) -> Result<()> {
        let log = Log::Inbox(self.device());
        let (mut goal, mut waiting) = (u64::MAX, BTreeMap::new());
        for invitation in self.with(|device| device.postponed_invitations()).await? {
            self.take_invitation(invitation, &mut waiting).await?;
        }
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
                let invitation = pb::Invitation::decode(entry.body).unwrap_or_default();
                match ChannelId::parse(&invitation.channel) {
                    Ok(channel) => {
                        self.take_invitation(
                            (entry.position, channel, invitation.position),
                            &mut waiting,
                        )
                        .await?
                    }
                    Err(_) => {
                        self.with(move |device| device.skip_invitations(entry.position, None))
                            .await?
                    }
                }
            }
        }
    }

    /// `waiting` has the channels whose invitations wait for another domain, each with the cause. Later
    /// ones to the same channel wait behind them.
    async fn take_invitation(
        &self,
        invitation: (u64, ChannelId, u64),
        waiting: &mut BTreeMap<ChannelId, Error>,
    ) -> Result<()> {
        let (inbox_position, channel, position) = invitation;
        let outcome = match waiting.get(&channel) {
            Some(cause) => Err(cause.clone()),
            None => self.accept(inbox_position, channel, position).await,
        };
        let warning = match outcome {
            Ok(()) => return Ok(()),
            Err(error) if error.is_elsewhere() => {
                let cause = waiting.entry(channel).or_insert(error).to_string();
                self.retry_later();
                return self
                    .with(move |device| device.postpone_invitation(invitation, &cause))
                    .await;
            }
            // The device then joins by external commit, and shows a gap.
            Err(error)
                if matches!(error, Error::Group(_)) || error.code() == Some(ErrorCode::Expired) =>
            {
                None
            }
            Err(error) if error.concerns_one_conversation() => {
                Some(format!("an invitation was ignored: {error}"))
            }
            Err(error) => return Err(error),
        };
        self.with(move |device| device.skip_invitations(inbox_position, warning)).await
    }

    async fn accept(&self, inbox_position: u64, channel: ChannelId, position: u64) -> Result<()> {
        // If this device was in the group before, what it can still read there comes first.
        if let Some(entry) = self.with(move |device| device.pending_entry(channel)).await? {
            // It has yet to hear that it made or joined the group. A refusal means that it did not.
            drop(self.commit(channel, entry).await?);
        }
        self.read_channel(channel).await?;
        if self
            .with(move |device| device.standing(channel))
            .await?
            .is_some_and(|standing| standing.is_member)
        {
            return self.with(move |device| device.skip_invitations(inbox_position, None)).await;
        }
        let invitation = pb::Invitation { channel: channel.into(), position };
        let welcome =
            self.call(&pb::GetWelcomeRequest { invitation: Some(invitation) }).await?.welcome;
        self.with_proofs(move |device| device.accept(inbox_position, channel, position, &welcome))
            .await?;
        self.clear_the_way(channel).await.map(drop)
    }
}
