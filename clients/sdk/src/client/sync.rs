//! Catches up by cursor: the inbox, every channel, the outbox and the stock of KeyPackages.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use prost::Message;
use qpc_identity::Address;
use qpc_wire::{ChannelId, ErrorCode, Log, pb};

use super::{Client, lock};
use crate::{Conversation, Error, ErrorKind, Result, device::Device};

/// As many as fit in a small request with room to spare.
const CURSORS_PER_CALL: usize = 1000;

impl Client {
    /// Reads all that is new, sends all that waits, and refills KeyPackages if they run low.
    ///
    /// What goes wrong in one conversation does not stop the others, and becomes a warning event.
    pub async fn sync(&self) -> Result<()> {
        self.sync_showing_gaps(true).await
    }

    /// Refills the KeyPackages now, and returns how many single-use ones the server holds.
    pub async fn refresh_key_packages(&self) -> Result<u32> {
        self.restock(true).await
    }

    /// Syncs, unless this client has done so since it last connected.
    pub async fn sync_once_per_session(&self) -> Result<()> {
        let session = self.0.link.session().await?;
        if std::ptr::eq(self.0.synced.lock().await.as_ptr(), Arc::as_ptr(&session)) {
            Ok(())
        } else {
            self.sync().await
        }
    }

    pub(super) async fn sync_showing_gaps(&self, shows_gaps: bool) -> Result<()> {
        let mut synced = self.0.synced.lock().await;
        let session = self.0.link.session().await?;
        self.catch_up_everywhere().await?;
        let limit = session.limits.message_bytes;
        let due = self.with(move |device| {
            device.set_message_limit(limit)?;
            let commits = device
                .standings()?
                .into_iter()
                .filter(|standing| standing.needs_commit)
                .map(|standing| standing.conversation);
            Ok(commits
                .chain(device.waiting()?.into_iter().map(|(conversation, _)| conversation))
                .collect::<BTreeSet<_>>())
        });
        for conversation in due.await? {
            match self.flush(&conversation, shows_gaps).await {
                Err(error) if concerns_one_conversation(&error) => {
                    self.with(move |device| device.warn(&conversation, &error.to_string())).await?
                }
                outcome => outcome?,
            }
        }
        self.restock(false).await?;
        self.save_cursors().await?;
        if !std::ptr::eq(synced.as_ptr(), Arc::as_ptr(&session)) {
            // Only now that this device has logged in there is it sure to be the right server.
            self.0.home.remember(&self.0.server).await?;
            *synced = Arc::downgrade(&session);
        }
        Ok(())
    }

    /// Reads every log that has moved, and notes the channels that this device has yet to join.
    pub(super) async fn catch_up_everywhere(&self) -> Result<()> {
        let statuses = self.call(&pb::ListLogsRequest {}).await?.logs;
        let statuses: BTreeMap<_, _> = statuses
            .into_iter()
            .filter_map(|status| Some((Log::parse(status.log.as_ref()).ok()?, status)))
            .collect();
        let inbox = Log::Inbox(self.device());
        if let Some(status) = statuses.get(&inbox) {
            let cursor = self.with(|device| device.inbox_cursor()).await?;
            if status.head > cursor {
                self.read_inbox().await?;
            } else if status.cursor < cursor {
                self.note_cursor(inbox, Some(cursor));
            }
        }
        let standings = self.with(|device| device.standings()).await?;
        let standings: BTreeMap<_, _> =
            standings.into_iter().map(|standing| (standing.channel, standing)).collect();
        for (&log, status) in &statuses {
            let Log::Channel(channel) = log else { continue };
            match standings.get(&channel) {
                Some(standing) if standing.is_member => {
                    if status.head > standing.cursor {
                        self.read_channel(channel).await?;
                    } else if status.cursor < standing.cursor {
                        self.note_cursor(log, Some(standing.cursor));
                    }
                    // The list may be older than this device's own join.
                    if !status.reader && status.head >= standing.cursor {
                        self.with(move |device| device.repair_soon(channel)).await?;
                    }
                }
                Some(_) => {}
                None => {
                    if let Ok(peer) = Address::from_canonical(&status.direct_peer) {
                        self.with(move |device| {
                            device.discover(channel, Conversation::Direct(peer))
                        })
                        .await?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Reads a channel to its head, or for as long as this device is in its group.
    pub(super) async fn read_channel(&self, channel: ChannelId) -> Result<()> {
        let log = Log::Channel(channel);
        let standing = self.with(move |device| device.standing(channel)).await?;
        let mut cursor =
            standing.filter(|standing| standing.is_member).map(|standing| standing.cursor);
        while let Some(after) = cursor {
            let fetched = match self.call(&pb::FetchRequest { log: Some(log.into()), after }).await
            {
                Err(error) if error.code() == Some(ErrorCode::ChannelAccessDenied) => {
                    return self.with(move |device| device.shut_out(channel)).await;
                }
                Err(error) if error.code() == Some(ErrorCode::NoSuchChannel) => {
                    return self.with(move |device| device.forget(channel)).await;
                }
                outcome => outcome?,
            };
            let head = fetched.head;
            cursor = self.with(move |device| device.read_fetched(channel, &fetched)).await?;
            self.note_cursor(log, cursor);
            if cursor == Some(after) && after < head {
                return Err(Error::protocol("it withholds the next entry of a channel"));
            }
            cursor = cursor.filter(|&cursor| cursor < head);
        }
        Ok(())
    }

    pub(super) async fn read_inbox(&self) -> Result<()> {
        let log = Log::Inbox(self.device());
        loop {
            let after = self.with(|device| device.inbox_cursor()).await?;
            self.note_cursor(log, Some(after).filter(|&after| after > 0));
            let fetched = self.call(&pb::FetchRequest { log: Some(log.into()), after }).await?;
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
                    Err(error) if concerns_one_conversation(&error) => {
                        Some(format!("an invitation was ignored: {error}"))
                    }
                    Err(error) => return Err(error),
                };
                self.with(move |device| device.skip_invitations(entry.position, warning)).await?;
            }
        }
    }

    /// Runs `join`, and once more after proving any account that it finds unproved.
    pub(super) async fn with_proofs(
        &self,
        join: impl Fn(&Device<'_>) -> Result<()> + Send + Sync + 'static,
    ) -> Result<()> {
        let join = Arc::new(join);
        let first = join.clone();
        match self.with_synced(move |device| first(device)).await {
            Err(Error::Unproved(addresses)) => {
                for address in addresses {
                    self.prove(address, 0).await?;
                }
                self.with_synced(move |device| join(device)).await
            }
            outcome => outcome,
        }
    }

    pub(super) fn note_cursor(&self, log: Log, cursor: Option<u64>) {
        if let Some(cursor) = cursor {
            let mut unsaved = lock(&self.0.unsaved_cursors);
            let saved = unsaved.entry(log).or_default();
            *saved = cursor.max(*saved);
        }
    }

    pub(super) async fn save_cursors(&self) -> Result<()> {
        let unsaved = std::mem::take(&mut *lock(&self.0.unsaved_cursors));
        let cursors: Vec<_> = unsaved
            .into_iter()
            .map(|(log, position)| pb::Cursor { log: Some(log.into()), position })
            .collect();
        for cursors in cursors.chunks(CURSORS_PER_CALL) {
            self.call(&pb::SaveCursorsRequest { cursors: cursors.into() }).await?;
        }
        Ok(())
    }

    async fn accept(&self, entry: &pb::Entry) -> Result<()> {
        let invitation = pb::Invitation::decode(entry.body.clone()).map_err(Error::group)?;
        let (channel, position) = (ChannelId::parse(&invitation.channel)?, invitation.position);
        // If this device was in the group before, what it can still read there comes first.
        self.read_channel(channel).await?;
        let welcome =
            self.call(&pb::GetWelcomeRequest { invitation: Some(invitation) }).await?.welcome;
        let inbox_position = entry.position;
        self.with_proofs(move |device| device.accept(inbox_position, channel, position, &welcome))
            .await?;
        self.read_channel(channel).await
    }

    async fn restock(&self, now: bool) -> Result<u32> {
        let stock = self.call(&pb::CountKeyPackagesRequest {}).await?.stock.unwrap_or_default();
        let Some(upload) = self.with_synced(move |device| device.restock(&stock, now)).await?
        else {
            return Ok(stock.single_use);
        };
        let stock = self.call(&upload).await?.stock.unwrap_or_default();
        if upload.last_resort.is_some() {
            self.with(|device| device.last_resort_replaced()).await?;
        }
        Ok(stock.single_use)
    }
}

/// Whether another person could have caused it. Nobody may stop a device's other conversations.
fn concerns_one_conversation(error: &Error) -> bool {
    match error {
        Error::Group(_)
        | Error::KeyChanged(_)
        | Error::Unproved(_)
        | Error::Withheld(_)
        | Error::NoKeyPackage(_) => true,
        Error::Refused(_) => !error.is_transient() && error.kind() != ErrorKind::NotAuthenticated,
        _ => false,
    }
}
