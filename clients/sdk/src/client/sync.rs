//! Catches up by cursor: every channel, the outbox and the stock of KeyPackages.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::{Arc, Weak},
};

use qpc_identity::Address;
use qpc_wire::{ChannelId, ErrorCode, Log, pb};

use super::{Client, lock};
use crate::{Conversation, Error, Result, link::Session};

/// As many as fit in a small request with room to spare.
const CURSORS_PER_CALL: usize = 1000;

impl Client {
    /// Reads all that is new, sends all that waits, and refills KeyPackages if they run low.
    ///
    /// What goes wrong in one conversation does not stop the others, and becomes a warning event.
    pub async fn sync(&self) -> Result<()> {
        self.sync_within(None, true).await
    }

    /// Refills the KeyPackages now, and returns how many single-use ones the server holds.
    pub async fn refresh_key_packages(&self) -> Result<u32> {
        self.restock(true).await
    }

    /// Syncs as far as sending in `conversation` needs, once on each connection. That is how a
    /// device whose state was put back finds out before it sends. Other channels are left unread,
    /// so that nobody's flood holds a message up.
    pub(super) async fn sync_for_sending(&self, conversation: &Conversation) -> Result<()> {
        let session = self.0.link.session().await?;
        if lock(&self.0.synced).covers(&session, conversation) {
            return Ok(());
        }
        self.sync_within(Some(conversation), true).await
    }

    pub(super) async fn sync_within(
        &self,
        only: Option<&Conversation>,
        shows_gaps: bool,
    ) -> Result<()> {
        let session = self.0.link.session().await?;
        self.catch_up(only).await?;
        let (limit, for_sending) = (session.limits.message_bytes, only.is_some());
        for conversation in self
            .with(move |device| {
                device.set_message_limit(limit).and_then(|()| device.due(for_sending))
            })
            .await?
        {
            match self.flush(&conversation, shows_gaps).await {
                Err(error) if error.concerns_one_conversation() => {
                    self.with(move |device| device.set_back(&conversation, &error.to_string()))
                        .await?;
                }
                outcome => outcome?,
            }
        }
        self.restock(false).await?;
        self.save_cursors().await?;
        if lock(&self.0.synced).note(&session, only) {
            // Only now that this device has logged in there is it sure to be the right server.
            self.0.home.remember(&self.0.server).await?;
        }
        Ok(())
    }

    /// Reads the logs that have moved, and notes the channels that this device has yet to join.
    /// With `only`, it reads just that conversation and those that have messages waiting.
    pub(super) async fn catch_up(&self, only: Option<&Conversation>) -> Result<()> {
        let known = self.with(|device| device.standings()).await?;
        let statuses = self.call(&pb::ListLogsRequest {}).await?.logs.into_iter();
        let statuses: BTreeMap<_, _> = statuses
            .filter_map(|status| Some((Log::parse(status.log.as_ref()).ok()?, status)))
            .collect();
        // Before the inbox, which may hold an invitation to the channel that takes a lost one's place.
        for lost in known
            .iter()
            .filter(|known| !known.is_new && !statuses.contains_key(&Log::Channel(known.channel)))
        {
            let channel = lost.channel;
            self.with(move |device| device.forget(channel)).await?;
        }
        let inbox = Log::Inbox(self.device());
        if let Some(status) = statuses.get(&inbox) {
            let cursor = self.with(|device| device.inbox_cursor()).await?;
            if status.head > cursor {
                self.read_inbox().await?;
            } else if status.cursor < cursor {
                self.note_cursor(inbox, Some(cursor));
            }
        }

        let (standings, due) =
            self.with(|device| Ok((device.standings()?, device.due(true)?))).await?;
        let standings: BTreeMap<_, _> =
            standings.into_iter().map(|standing| (standing.channel, standing)).collect();
        let mut behind = VecDeque::new();
        for (&log, status) in &statuses {
            let Log::Channel(channel) = log else { continue };
            let Some(standing) = standings.get(&channel) else {
                if let Ok(peer) = Address::from_canonical(&status.direct_peer) {
                    self.with(move |device| device.discover(channel, &Conversation::Direct(peer)))
                        .await?;
                }
                continue;
            };
            let wanted = only.is_none_or(|only| *only == standing.conversation)
                || due.contains(&standing.conversation);
            if !standing.is_member || !wanted {
                continue;
            }
            if status.head > standing.cursor {
                behind.push_back((channel, status.head));
            } else if status.cursor < standing.cursor {
                self.note_cursor(log, Some(standing.cursor));
            }
            // The list may be older than this device's own join.
            if !status.reader && status.head >= standing.cursor {
                self.with(move |device| device.repair_soon(channel)).await?;
            }
        }
        // A page of each in turn, so that a long backlog does not hold the others up.
        while let Some((channel, head)) = behind.pop_front() {
            if self
                .read_page(channel)
                .await?
                .is_some_and(|(cursor, latest)| cursor < head.min(latest))
            {
                behind.push_back((channel, head));
            }
        }
        Ok(())
    }

    /// Reads a channel to where its head is now, or for as long as this device is in its group.
    pub(super) async fn read_channel(&self, channel: ChannelId) -> Result<()> {
        let mut goal = u64::MAX;
        while let Some((cursor, head)) = self.read_page(channel).await? {
            goal = goal.min(head);
            if cursor >= goal {
                break;
            }
        }
        Ok(())
    }

    /// The cursor after one fetch, and the log's head. `None` while outside the group.
    async fn read_page(&self, channel: ChannelId) -> Result<Option<(u64, u64)>> {
        let standing = self.with(move |device| device.standing(channel)).await?;
        let Some(after) =
            standing.filter(|standing| standing.is_member).map(|standing| standing.cursor)
        else {
            return Ok(None);
        };
        let log = Log::Channel(channel);
        let fetched = match self.call(&pb::FetchRequest { log: Some(log.into()), after }).await {
            Err(error) if error.code() == Some(ErrorCode::ChannelAccessDenied) => {
                return self.with(move |device| device.shut_out(channel).map(|()| None)).await;
            }
            Err(error) if error.code() == Some(ErrorCode::NoSuchChannel) => {
                return self.with(move |device| device.forget(channel).map(|()| None)).await;
            }
            outcome => outcome?,
        };
        let head = fetched.head;
        let cursor = self.with(move |device| device.read_fetched(channel, &fetched)).await?;
        self.note_cursor(log, cursor);
        if cursor == Some(after) && after < head {
            return Err(Error::protocol("it withholds the next entry of a channel"));
        }
        Ok(cursor.map(|cursor| (cursor, head)))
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

/// What a client has caught up with on its latest connection.
#[derive(Default)]
pub(super) struct Synced {
    session: Weak<Session>,
    everything: bool,
    conversations: BTreeSet<Conversation>,
}

impl Synced {
    fn covers(&self, session: &Arc<Session>, conversation: &Conversation) -> bool {
        self.is_of(session) && (self.everything || self.conversations.contains(conversation))
    }

    /// Says whether this is the first sync on `session`.
    fn note(&mut self, session: &Arc<Session>, only: Option<&Conversation>) -> bool {
        let is_first = !self.is_of(session);
        if is_first {
            *self = Self { session: Arc::downgrade(session), ..Self::default() };
        }
        self.everything |= only.is_none();
        self.conversations.extend(only.cloned());
        is_first
    }

    fn is_of(&self, session: &Arc<Session>) -> bool {
        std::ptr::eq(self.session.as_ptr(), Arc::as_ptr(session))
    }
}
