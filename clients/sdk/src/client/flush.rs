//! Takes a conversation through the steps that `device` plans, until its outbox is empty.

use std::{sync::Arc, time::Duration};

use qpc_wire::{ChannelId, DeviceId, ErrorCode, MessageId, pb};
use tokio::sync::OwnedMutexGuard;

use super::{Client, lock};
use crate::{
    Conversation, Error, Result,
    device::{Batch, Step},
};

/// How many steps in a row may fail to store a message. Each lost race for a commit takes a few.
const MAX_STEPS: u32 = 100;

/// After this many, the device pauses at random, so that rivals stop colliding.
const EAGER_STEPS: u32 = 10;

impl Client {
    pub(super) async fn enqueue_and_flush(
        &self,
        conversation: &Conversation,
        texts: Vec<String>,
    ) -> Result<Vec<MessageId>> {
        let turn = self.turn(conversation).await;
        let (wanted, started) = (conversation.clone(), self.0.started);
        // Usually the first step is the append itself, and then one write to the disk serves both.
        let (ids, step) = self
            .with_synced(move |device| {
                Ok((device.enqueue(&wanted, texts)?, device.next_step(&wanted, started)?))
            })
            .await?;
        match self.run_steps(conversation, Some(step), true, &ids, turn).await {
            Ok(()) => Ok(ids),
            Err(Failure::GivenUp(error)) => Err(error),
            Err(Failure::Waiting(cause)) => Err(Error::Queued { ids, cause: cause.into() }),
        }
    }

    /// Finishes whatever the conversation has waiting: a commit, a join, messages.
    pub(super) async fn flush(&self, conversation: &Conversation, shows_gaps: bool) -> Result<()> {
        match self
            .run_steps(conversation, None, shows_gaps, &[], self.turn(conversation).await)
            .await
        {
            Err(Failure::Waiting(error)) => Err(error),
            _ => Ok(()),
        }
    }

    /// `own` are the messages whose sender is waiting for the outcome.
    async fn run_steps(
        &self,
        conversation: &Conversation,
        mut first: Option<Step>,
        shows_gaps: bool,
        own: &[MessageId],
        _turn: OwnedMutexGuard<()>,
    ) -> Result<(), Failure> {
        let mut own_refusal = None;
        loop {
            let error = match self.take_steps(conversation, first.take(), shows_gaps).await {
                Ok(()) => return own_refusal.map_or(Ok(()), |error| Err(Failure::GivenUp(error))),
                Err(error) if is_final(&error) => error,
                Err(error) => return Err(Failure::Waiting(error)),
            };
            let (wanted, refusal, reported) = (conversation.clone(), error.clone(), own.to_vec());
            let dropped = self
                .with_synced(move |device| device.give_up(&wanted, &refusal, &reported))
                .await
                .map_err(Failure::Waiting)?;
            if dropped.is_empty() {
                return Err(own_refusal.map_or(Failure::Waiting(error), Failure::GivenUp));
            } else if dropped.iter().any(|id| own.contains(id)) {
                own_refusal = Some(error);
            }
        }
    }

    async fn take_steps(
        &self,
        conversation: &Conversation,
        mut planned: Option<Step>,
        shows_gaps: bool,
    ) -> Result<()> {
        let (mut fruitless, mut searched) = (0, false);
        while fruitless < MAX_STEPS {
            fruitless += 1;
            if fruitless > EAGER_STEPS {
                tokio::time::sleep(Duration::from_millis(
                    rand::random::<u64>() % u64::from(fruitless),
                ))
                .await;
            }
            let (wanted, started) = (conversation.clone(), self.0.started);
            let step = match planned.take() {
                Some(step) => step,
                None => self.with_synced(move |device| device.next_step(&wanted, started)).await?,
            };
            match step {
                Step::Done => return Ok(()),
                Step::Prove(address, least) => drop(self.prove(address, least).await?),
                Step::Open(_) if !searched => {
                    self.catch_up_everywhere().await?;
                    searched = true;
                }
                Step::Open(devices) | Step::Change(devices) => {
                    self.stage_change(conversation, devices).await?;
                    searched = false;
                }
                Step::Join(channel) => self.stage_join(channel, shows_gaps).await?,
                Step::Commit(channel, request) => self.commit(channel, request).await?,
                Step::Append(batch) => {
                    if let Some(has_more) = self.append(batch).await? {
                        if !has_more {
                            return Ok(());
                        }
                        fruitless = 0;
                    }
                }
            }
        }
        Err(Error::group("the server keeps refusing this device's view of the channel"))
    }

    async fn stage_change(
        &self,
        conversation: &Conversation,
        devices: Vec<DeviceId>,
    ) -> Result<()> {
        let mut packages = Vec::new();
        if !devices.is_empty() {
            packages = self
                .call(&pb::ClaimKeyPackagesRequest {
                    devices: devices.iter().map(|&device| device.into()).collect(),
                })
                .await?
                .packages;
        }
        let conversation = conversation.clone();
        self.with_synced(move |device| device.stage_change(&conversation, &devices, &packages))
            .await
    }

    async fn stage_join(&self, channel: ChannelId, shows_gap: bool) -> Result<()> {
        let info = match self.call(&pb::GetGroupInfoRequest { channel: channel.into() }).await {
            Err(error) if error.code() == Some(ErrorCode::NoSuchChannel) => {
                return self.with(move |device| device.forget(channel)).await;
            }
            outcome => outcome?,
        };
        // Whoever added this device before that state left an invitation, which loses no message.
        self.read_inbox().await?;
        self.prove(self.address().clone(), 0).await?;
        self.with_proofs(move |device| device.stage_join(channel, &info, shows_gap)).await?;
        self.read_channel(channel).await
    }

    async fn commit(&self, channel: ChannelId, request: pb::CommitRequest) -> Result<()> {
        let refusal = match self.call(&request).await {
            Ok(stored) => {
                self.with(move |device| device.commit_stored(channel, &request, stored.position))
                    .await?;
                return self.read_channel(channel).await;
            }
            Err(error) if error.is_transient() || error.code().is_none() => return Err(error),
            Err(refusal) => refusal,
        };
        // The log may yet show that the commit is there, so it is read before the commit is dropped.
        self.read_channel(channel).await?;
        self.with(move |device| device.commit_refused(channel, &request)).await?;
        match refusal.code() {
            Some(ErrorCode::Stale | ErrorCode::ChannelExists) => Ok(()),
            Some(ErrorCode::NoSuchChannel) => self.with(move |device| device.forget(channel)).await,
            _ => Err(refusal),
        }
    }

    /// Whether more messages wait, if these were stored.
    async fn append(&self, batch: Batch) -> Result<Option<bool>> {
        let channel = batch.channel;
        let error = match self.call(&batch.request).await {
            Ok(stored) => {
                let end = stored.position.saturating_add(batch.request.messages.len() as u64);
                let (cursor, has_more) = self
                    .with(move |device| {
                        Ok((
                            device.batch_stored(&batch, stored.position)?,
                            device.has_unsent(&batch.conversation)?,
                        ))
                    })
                    .await?;
                self.note_cursor(qpc_wire::Log::Channel(channel), cursor);
                if cursor.is_some_and(|cursor| cursor.saturating_add(1) < end) {
                    // They are stored whatever comes of this; the next read puts them in the history.
                    let _ = self.read_channel(channel).await;
                }
                return Ok(Some(has_more));
            }
            Err(error) => error,
        };
        match error.code() {
            Some(ErrorCode::Stale) => self.read_channel(channel).await?,
            Some(ErrorCode::ChannelAccessDenied) => {
                self.with(move |device| device.repair_soon(channel)).await?
            }
            Some(ErrorCode::NoSuchChannel) => {
                self.with(move |device| device.forget(channel)).await?
            }
            _ => return Err(error),
        }
        Ok(None)
    }

    async fn turn(&self, conversation: &Conversation) -> OwnedMutexGuard<()> {
        let turn = {
            let mut turns = lock(&self.0.turns);
            turns.retain(|_, turn| turn.strong_count() > 0);
            let turn =
                turns.get(conversation).and_then(std::sync::Weak::upgrade).unwrap_or_default();
            turns.insert(conversation.clone(), Arc::downgrade(&turn));
            turn
        };
        turn.lock_owned().await
    }
}

enum Failure {
    /// The messages are still in the outbox.
    Waiting(Error),
    /// The caller's own were taken out of it.
    GivenUp(Error),
}

/// Whether trying again would only be refused again.
fn is_final(error: &Error) -> bool {
    matches!(error, Error::NoKeyPackage(_))
        || matches!(
            error.code(),
            Some(ErrorCode::NoSuchAccount | ErrorCode::TooLarge | ErrorCode::LimitReached)
        )
}
