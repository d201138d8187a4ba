//! Takes a conversation through the steps that `device` plans, until its outbox is empty.

use std::{sync::Arc, time::Duration};

use qpc_wire::{ChannelId, DeviceId, ErrorCode, MessageId, pb};
use tokio::{sync::OwnedMutexGuard, time::sleep};

use super::{Client, lock};
use crate::{
    Conversation, Error, Result,
    device::{Batch, Fate, Receipt, Step},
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
        let _turn = self.turn(conversation).await;
        let (wanted, started) = (conversation.clone(), self.0.started);
        // Usually the first step is the append itself, and then one write to the disk serves both.
        let queue = self.with_synced(move |device| {
            Ok((device.enqueue(&wanted, texts)?, device.next_step(&wanted, started)?))
        });
        let (receipt, step) = queue.await?;
        let mut run =
            Run { client: self, conversation, shows_gaps: true, own: &receipt, refusal: None };
        let (outcome, refusal) = (run.take_steps(Some(step)).await, run.refusal);

        let (wanted, ids) = (conversation.clone(), receipt.ids.clone());
        match self.with(move |device| device.fate(&wanted, &receipt)).await {
            Ok(Fate::Stored) => Ok(ids),
            Ok(Fate::GivenUp(reason)) => Err(refusal.unwrap_or(Error::GivenUp(reason))),
            Ok(Fate::Waiting) => {
                let cause = outcome.err().unwrap_or_else(|| Error::group("sending stopped short"));
                Err(Error::Queued { ids, cause: cause.into() })
            }
            Err(cause) => Err(Error::Queued { ids, cause: outcome.err().unwrap_or(cause).into() }),
        }
    }

    /// Finishes whatever the conversation has waiting: a commit, a join, messages.
    pub(super) async fn flush(&self, conversation: &Conversation, shows_gaps: bool) -> Result<()> {
        let _turn = self.turn(conversation).await;
        Run { client: self, conversation, shows_gaps, own: &Receipt::default(), refusal: None }
            .take_steps(None)
            .await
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
        let after_commit = request.after_commit;
        self.with(move |device| device.commit_refused(channel, &request)).await?;
        match refusal.code() {
            Some(ErrorCode::Stale) => {
                self.with(move |device| device.still_stale(channel, after_commit)).await
            }
            Some(ErrorCode::ChannelExists) => Ok(()),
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
            Some(ErrorCode::Stale) => {
                self.read_channel(channel).await?;
                self.with(move |device| device.still_stale(channel, batch.request.after_commit))
                    .await?;
            }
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

/// One task's turn in a conversation.
struct Run<'a> {
    client: &'a Client,
    conversation: &'a Conversation,
    shows_gaps: bool,
    /// The messages whose sender is waiting for the outcome.
    own: &'a Receipt,
    /// Why messages were last given up.
    refusal: Option<Error>,
}

impl Run<'_> {
    async fn take_steps(&mut self, mut planned: Option<Step>) -> Result<()> {
        let (client, conversation) = (self.client, self.conversation);
        let (mut fruitless, mut searched) = (0, false);
        while fruitless < MAX_STEPS {
            fruitless += 1;
            if fruitless > EAGER_STEPS {
                sleep(Duration::from_millis(rand::random::<u64>() % u64::from(fruitless))).await;
            }
            let (wanted, started) = (conversation.clone(), client.0.started);
            let step = match planned.take() {
                Some(step) => step,
                None => {
                    client.with_synced(move |device| device.next_step(&wanted, started)).await?
                }
            };
            // A refused append says nothing about the messages behind it. Any other refusal does.
            let doomed = if let Step::Append(batch) = &step { batch.numbers.end } else { u64::MAX };
            let outcome = match step {
                Step::Done => return Ok(()),
                Step::Prove(address, least) => client.prove(address, least).await.map(drop),
                Step::Open(_) if !searched => {
                    searched = true;
                    client.catch_up(Some(conversation)).await
                }
                Step::Open(devices) | Step::Change(devices) => {
                    searched = false;
                    client.stage_change(conversation, devices).await
                }
                Step::Join(channel) => client.stage_join(channel, self.shows_gaps).await,
                Step::Commit(channel, request) => client.commit(channel, request).await,
                Step::Append(batch) => match client.append(batch).await {
                    Ok(Some(false)) => return Ok(()),
                    Ok(Some(true)) => {
                        fruitless = 0;
                        Ok(())
                    }
                    outcome => outcome.map(drop),
                },
            };
            if let Err(error) = outcome {
                self.give_up(doomed, error).await?;
            }
        }
        Err(Error::group("the server keeps refusing this device's view of the channel"))
    }

    /// Fails with `error`, unless giving up the messages numbered below `end` deals with it.
    async fn give_up(&mut self, end: u64, error: Error) -> Result<()> {
        if !is_final(&error) {
            return Err(error);
        }
        let (wanted, refusal, own) = (self.conversation.clone(), error.clone(), self.own.clone());
        let any = self
            .client
            .with_synced(move |device| device.give_up(&wanted, end, &refusal, &own))
            .await?;
        self.refusal = Some(error.clone());
        if any || end < u64::MAX { Ok(()) } else { Err(error) }
    }
}

/// Whether trying again would only be refused again.
fn is_final(error: &Error) -> bool {
    matches!(error, Error::NoKeyPackage(_))
        || matches!(
            error.code(),
            Some(ErrorCode::NoSuchAccount | ErrorCode::TooLarge | ErrorCode::LimitReached)
        )
}
