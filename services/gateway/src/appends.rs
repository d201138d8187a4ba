//! Passes appends to delivery, many to a call: whatever came during one call forms the next.

use std::time::Duration;

use prost::Message;
use qpc_rpc::{DeliveryServiceClient, from_status};
use qpc_runtime::{grpc::Channel, telemetry};
use qpc_wire::{
    WireError,
    pb::{self, append_outcome::Outcome},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};
use tonic::Code;

use crate::{
    limits::{AppendRoom, Source},
    services::outcome,
};

/// A larger append gains nothing from company.
const SHARED_BYTES: usize = 8 * 1024;
/// More would be too short for MLS, and only slow the others down.
const SHARED_MESSAGES: usize = 64;
const BATCH_APPENDS: usize = 512;

/// The next call leaves after this long at the latest, so that one slow replica, log or hub holds
/// up nobody else.
const LONGEST_TURN: Duration = Duration::from_millis(2);

type Delivery = DeliveryServiceClient<Channel>;
type Answer = Result<pb::AppendResponse, WireError>;

/// `None` sends its caller on alone, with nothing stored.
type Waiting = (pb::AppendRequest, oneshot::Sender<Option<Answer>>);

pub(crate) struct Appends {
    delivery: Delivery,
    queue: mpsc::UnboundedSender<Waiting>,
    room: AppendRoom,
}

impl Appends {
    /// Its task ends when it is dropped.
    pub(crate) fn start(delivery: Delivery) -> Self {
        let (queue, waiting) = mpsc::unbounded_channel();
        tokio::spawn(take_turns(delivery.clone(), waiting));
        Self { delivery, queue, room: AppendRoom::default() }
    }

    /// `source` only shares the room out, and never reaches delivery.
    pub(crate) async fn append(&self, source: Source, request: pb::AppendRequest) -> Answer {
        let is_small =
            request.messages.len() <= SHARED_MESSAGES && request.encoded_len() <= SHARED_BYTES;
        // A call belongs to one trace.
        if is_small && !telemetry::is_sampled() {
            let _place = self.room.enter(source)?;
            let (caller, answer) = oneshot::channel();
            self.queue.send((request.clone(), caller)).map_err(|_| WireError::overloaded())?;
            if let Some(answer) = answer.await.map_err(|_| WireError::overloaded())? {
                return answer;
            }
        }
        // Boxed, so that every call does not carry the memory of one over gRPC.
        Box::pin(alone(self.delivery.clone(), request)).await
    }
}

async fn take_turns(delivery: Delivery, mut waiting: mpsc::UnboundedReceiver<Waiting>) {
    loop {
        let mut batch = Vec::new();
        if waiting.recv_many(&mut batch, BATCH_APPENDS).await == 0 {
            return;
        }
        let is_full = batch.len() == BATCH_APPENDS;
        let call = tokio::spawn(together(delivery.clone(), batch));
        if !is_full {
            let _ = timeout(LONGEST_TURN, call).await;
        }
    }
}

async fn together(mut delivery: Delivery, batch: Vec<Waiting>) {
    let (appends, callers): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
    let answers: Vec<_> = match <[_; 1]>::try_from(appends) {
        Ok([only]) => vec![Some(alone(delivery, only).await)],
        Err(appends) => match delivery.append_many(pb::AppendManyRequest { appends }).await {
            Ok(response) => response.into_inner().outcomes.into_iter().map(answer).collect(),
            // A replica of an earlier release lists no caller for the method.
            Err(status) if status.code() == Code::PermissionDenied => vec![None; callers.len()],
            Err(status) => vec![Some(Err(from_status(&status))); callers.len()],
        },
    };
    for (caller, answer) in callers.into_iter().zip(answers) {
        let _ = caller.send(answer);
    }
}

async fn alone(mut delivery: Delivery, request: pb::AppendRequest) -> Answer {
    outcome(delivery.append(request).await)
}

fn answer(outcome: pb::AppendOutcome) -> Option<Answer> {
    outcome.outcome.map(|outcome| match outcome {
        Outcome::Stored(stored) => Ok(stored),
        Outcome::Refused(refusal) => Err(refusal),
    })
}
