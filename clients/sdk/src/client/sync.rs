//! Catches up by cursor: every channel, the outbox and the stock of KeyPackages.

use std::{
    any::Any,
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::{Arc, Weak},
};

use qpc_identity::Address;
use qpc_wire::{ChannelId, ErrorCode, Log, pb};

use super::{Client, lock, outside::ConnectionId};
use crate::{
    Conversation, Error, Result,
    device::{Absence, Standing, Wanted},
};

/// As many as fit in a small request with room to spare.
const CURSORS_PER_CALL: usize = 1000;

impl Client {
    /// Reads all that is new, checks the key directory, sends all that waits, and refills KeyPackages
    /// if they run low. Files that wait are for [`Client::send_waiting_files`], since they may take long.
    ///
    /// What goes wrong in one conversation does not stop the others, and becomes a warning event.
    /// What needs a domain that is out of reach is left for the next sync.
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
        let (session, _) = self.connect().await?;
        if lock(&self.0.synced).covers(&session, conversation) {
            return if self.is_watch_due() { self.watch_if_due().await } else { Ok(()) };
        }
        self.sync_within(Some(conversation), true).await
    }

    pub(super) async fn sync_within(
        &self,
        only: Option<&Conversation>,
        shows_gaps: bool,
    ) -> Result<()> {
        let (session, limits) = self.connect().await?;
        self.with(move |device| device.set_limits(&limits)).await?;
        // First, so that what another device has blocked is not shown here.
        let read = async {
            self.read_list().await?;
            self.catch_up(only).await
        };
        if let Err(error) = read.await {
            return Err(self.put_off_watch(error).await);
        }
        // After reading, which may bring others' checkpoints, and before sending, which an alarm stops.
        self.watch_if_due().await?;
        let for_sending = only.is_some();
        for conversation in self.with(move |device| device.due(for_sending)).await? {
            match self.flush(&conversation, shows_gaps).await {
                Err(error) if error.is_elsewhere() => self.retry_later(),
                Err(error) if error.concerns_one_conversation() => {
                    self.with(move |device| device.set_back(&conversation, &error.to_string()))
                        .await?;
                }
                // The user has been told, and the messages wait.
                Err(Error::Stopped(_)) => {}
                outcome => outcome?,
            }
        }
        self.restock(false).await?;
        self.write_list().await?;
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
        let pb::ListLogsResponse { logs, generation, is_recovering } =
            self.call(&pb::ListLogsRequest {}).await?;
        if generation > 0 {
            self.with(move |device| device.hear_of_generation(generation)).await?;
        }
        let statuses: BTreeMap<_, _> = logs
            .into_iter()
            .filter_map(|status| Some((Log::parse(status.log.as_ref()).ok()?, status)))
            .collect();
        // Before the inbox, which may hold an invitation to the channel that takes a lost one's place.
        for lost in known.iter().filter(|known| {
            !known.is_new
                && !known.has_ended
                && !statuses.contains_key(&Log::Channel(known.channel))
        }) {
            self.note_missing(lost.channel, is_recovering).await?;
        }
        self.note_statuses(&known, &statuses).await?;
        // What needs no proof is read even while the directory's answers cannot be taken.
        let mut held_up = None;
        let inbox = Log::Inbox(self.device());
        if let Some(status) = statuses.get(&inbox) {
            let (cursor, postponed) = self
                .with(|device| Ok((device.inbox_cursor()?, device.postponed_invitations()?)))
                .await?;
            if status.head > cursor || !postponed.is_empty() {
                let reading = |(log, status): (&Log, &pb::LogStatus)| match log {
                    Log::Channel(channel) => Some((*channel, status.cursor)),
                    Log::Inbox(_) => None,
                };
                let readings: Vec<_> = statuses.iter().filter_map(reading).collect();
                self.with(move |device| device.note_readings(&readings)).await?;
                hold_back(self.read_inbox().await, &mut held_up)?;
            } else if status.cursor < cursor {
                self.note_cursor(inbox, Some(cursor));
            }
        }

        let read = || self.with(|device| Ok((device.standings()?, device.due(true)?)));
        let (mut standings, mut due) = read().await?;
        // For the channels that invitations have just led to.
        if self.note_statuses(&standings, &statuses).await? {
            (standings, due) = read().await?;
        }
        let standings: BTreeMap<_, _> =
            standings.into_iter().map(|standing| (standing.channel, standing)).collect();
        let (mut behind, mut out_of_step) = (VecDeque::new(), Vec::new());
        let (mut late_notes, mut doubted) = (Vec::new(), Vec::new());
        for (&log, status) in &statuses {
            let Log::Channel(channel) = log else { continue };
            let Some(standing) = standings.get(&channel).filter(|standing| !standing.has_ended)
            else {
                let has_left = standings
                    .get(&channel)
                    .is_some_and(|it| is_recovering && it.has_left_unheard(status));
                if let Some(conversation) =
                    conversation_of(channel, status).filter(|_| held_up.is_none() && !has_left)
                {
                    let reading = [(channel, status.cursor)];
                    self.with(move |device| {
                        // An invitation may yet come before this device has joined by itself.
                        device.note_readings(&reading)?;
                        device.discover(channel, &conversation)
                    })
                    .await?;
                }
                continue;
            };
            let wanted = only.is_none_or(|only| *only == standing.conversation)
                || due.contains(&standing.conversation);
            let is_doubted = status.doubt > standing.doubt;
            if !standing.is_member || !(wanted || is_doubted) {
                continue;
            }
            doubted.extend(is_doubted.then_some((channel, status.doubt)));
            late_notes.extend(standing.note_is_late.then_some(channel));
            if status.head > standing.cursor || standing.is_held_up() {
                behind.push_back((channel, status.head));
            } else if status.cursor < standing.cursor {
                self.note_cursor(log, Some(standing.cursor));
            }
            if !status.reader {
                out_of_step.push((
                    channel,
                    status.head,
                    conversation_of(channel, status).is_some(),
                ));
            }
        }
        // A page of each in turn, so that a long backlog does not hold the others up.
        while let Some((channel, head)) = behind.pop_front() {
            if hold_back(
                self.unless_elsewhere(channel, self.read_page(channel).await).await,
                &mut held_up,
            )?
            .is_some_and(|(cursor, latest)| cursor < head.min(latest))
            {
                behind.push_back((channel, head));
            }
        }
        self.ask_for_late_notes(late_notes).await?;
        for (channel, generation) in doubted {
            self.settle_doubt(channel, generation).await?;
        }
        held_up.map_or(Ok(()), Err)?;
        for (channel, head, is_member) in out_of_step {
            self.with(move |device| device.off_the_roster(channel, head, is_member)).await?;
        }
        Ok(())
    }

    /// Says whether any of them had to be told something.
    async fn note_statuses(
        &self,
        standings: &[Standing],
        statuses: &BTreeMap<Log, pb::LogStatus>,
    ) -> Result<bool> {
        let news = |standing: &Standing| {
            let status = statuses.get(&Log::Channel(standing.channel))?;
            standing.is_behind_on(status).then(|| (standing.channel, status.clone()))
        };
        let news: Vec<_> = standings.iter().filter_map(news).collect();
        if news.is_empty() {
            return Ok(false);
        }
        self.with(move |device| {
            news.iter().try_for_each(|(id, status)| device.note_status(*id, status))
        })
        .await?;
        Ok(true)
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
        let standing = self.clear_the_way(channel).await?;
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
                return self.channel_missing(channel).await.map(|()| None);
            }
            outcome => outcome?,
        };
        let (head, fetched) = (fetched.head, Arc::new(fetched));
        let cursor = loop {
            let page = fetched.clone();
            let read = self.with(move |device| {
                Ok((device.read_fetched(channel, &page)?, device.standing(channel)?))
            });
            match read.await? {
                (_, Some(standing)) if standing.is_held_up() => self.clear_the_way(channel).await?,
                (cursor, _) => break cursor,
            };
        };
        self.note_cursor(log, cursor);
        if cursor == Some(after) && after < head {
            return Err(Error::protocol("it withholds the next entry of a channel"));
        }
        Ok(cursor.map(|cursor| (cursor, head)))
    }

    /// Gets whatever the channel's reading waits for: proofs of new members, and the group's name.
    pub(super) async fn clear_the_way(&self, channel: ChannelId) -> Result<Option<Standing>> {
        let Some(standing) = self.with(move |device| device.standing(channel)).await? else {
            return Ok(None);
        };
        if standing.wants_note && standing.note_is_late {
            self.retry_later();
            self.with(move |device| device.postpone_notes(channel)).await?;
        } else if standing.wants_note {
            self.ask_for_notes(channel).await?;
        }
        if !standing.unchecked.is_empty() {
            let addresses = standing.unchecked.clone();
            let outcomes =
                self.prove_each(addresses.iter().cloned().map(Wanted::from).collect()).await?;
            let errors = addresses
                .iter()
                .cloned()
                .zip(outcomes)
                .filter_map(|(address, it)| Some((address, it.err()?.or_away())));
            let mut errors: BTreeMap<_, _> = errors.collect();
            let absence = |(address, error): (&Address, &Error)| match error.code() {
                Some(ErrorCode::NoSuchDomain) => Some((address.clone(), Absence::NoPeer)),
                _ => error.is_elsewhere().then(|| (address.clone(), Absence::Away)),
            };
            let absent = errors.iter().filter_map(absence).collect();
            let awaited =
                self.with(move |device| device.checked(channel, &addresses, &absent)).await?;
            awaited.and_then(|address| errors.remove(&address)).map_or(Ok(()), Err)?;
        }
        Ok(Some(standing))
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

/// Keeps the first error that is the key directory's in `held`, and passes any other on.
fn hold_back<T: Default>(outcome: Result<T>, held: &mut Option<Error>) -> Result<T> {
    outcome.or_else(|error| match error {
        Error::Unwitnessed(_) | Error::Alarm(_) => {
            held.get_or_insert(error);
            Ok(T::default())
        }
        _ => Err(error),
    })
}

/// `None` unless the server has this account in the channel.
fn conversation_of(channel: ChannelId, status: &pb::LogStatus) -> Option<Conversation> {
    match Address::from_canonical(&status.direct_peer) {
        Ok(peer) => Some(Conversation::Direct(peer)),
        Err(_) => status.member.then_some(Conversation::Group(channel)),
    }
}

/// What a client has caught up with on its latest connection.
#[derive(Default)]
pub(super) struct Synced {
    session: Option<Weak<dyn Any + Send + Sync>>,
    everything: bool,
    conversations: BTreeSet<Conversation>,
}

impl Synced {
    fn covers(&self, session: &ConnectionId, conversation: &Conversation) -> bool {
        self.is_of(session) && (self.everything || self.conversations.contains(conversation))
    }

    /// Says whether this is the first sync on `session`.
    fn note(&mut self, session: &ConnectionId, only: Option<&Conversation>) -> bool {
        let is_first = !self.is_of(session);
        if is_first {
            *self = Self { session: Some(Arc::downgrade(session)), ..Self::default() };
        }
        self.everything |= only.is_none();
        self.conversations.extend(only.cloned());
        is_first
    }

    fn is_of(&self, session: &ConnectionId) -> bool {
        self.session
            .as_ref()
            .is_some_and(|known| std::ptr::addr_eq(known.as_ptr(), Arc::as_ptr(session)))
    }
}
