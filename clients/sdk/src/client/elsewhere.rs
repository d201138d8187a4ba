//! Other domains: calling them, and getting on without one that is out of reach.

use std::{collections::HashMap, time::Duration};

use prost::Message;
use qpc_identity::{Domain, Record};
use qpc_wire::{Call, ChannelId, ErrorCode, WireError, pb};
use tokio::{sync::Notify, time::sleep};

use super::{Client, lock};
use crate::{Error, Result, Timestamp, device::Wanted};

/// A domain that was out of reach is not asked again for this long, so that one sync waits for it once.
const REST: Duration = Duration::from_secs(1);

/// A listener takes up what waits after the first of these, doubling up to the second.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(8);

#[derive(Default)]
pub(super) struct Elsewhere {
    away: std::sync::Mutex<HashMap<Domain, (Timestamp, Error)>>,
    /// Raised when work has been left for another domain's sake.
    unfinished: Notify,
}

impl Client {
    /// `call`, answered by `domain`, which may be this one.
    pub(super) async fn call_in<C: Call>(&self, domain: &Domain, call: &C) -> Result<C::Response> {
        if domain.owns(self.address().as_str()) {
            return self.call(call).await;
        }
        let (away, now) = (&self.0.elsewhere.away, self.0.now());
        lock(away).retain(|_, (at, _)| (*at..at.plus(REST)).contains(&now));
        if let Some((_, error)) = lock(away).get(domain) {
            return Err(error.clone());
        }
        self.answer_of::<C>(domain, self.call(&wrap(domain, call)).await).inspect_err(|error| {
            if error.is_elsewhere() {
                lock(away).insert(domain.clone(), (self.0.now(), error.clone()));
            }
        })
    }

    /// Unwraps the outcome of a call that [`wrap`] made.
    pub(super) fn answer_of<C: Call>(
        &self,
        domain: &Domain,
        outcome: Result<pb::CallDomainResponse>,
    ) -> Result<C::Response> {
        match outcome {
            Ok(response) => Ok(C::Response::decode(response.body)
                .map_err(|_| WireError::unreachable(domain.as_str(), "its answer is malformed"))?),
            // The server is of a release that knows no other domains.
            Err(error) if error.code() == Some(ErrorCode::UnknownMethod) => {
                Err(WireError::no_such_domain(self.address().domain().as_str(), domain.as_str())
                    .into())
            }
            Err(error) => Err(error),
        }
    }

    /// The last proved record, in place of a lookup that failed with `error`, where that is allowed. A
    /// group goes on without a domain that this server no longer federates with, and a direct chat does not.
    pub(super) async fn last_proved(
        &self,
        wanted: Wanted,
        error: Error,
        in_group: bool,
    ) -> Result<Record> {
        match error.code() {
            Some(ErrorCode::DomainUnreachable) => {}
            Some(ErrorCode::NoSuchDomain) if in_group => {}
            _ => return Err(error),
        }
        self.with(move |device| device.rely_on_last(&wanted)).await?.ok_or(error)
    }

    /// Passes `outcome` on, unless it only says that reading `channel` waits for another domain.
    pub(super) async fn unless_elsewhere<T: Default>(
        &self,
        channel: ChannelId,
        outcome: Result<T>,
    ) -> Result<T> {
        match outcome {
            Err(error) if error.is_elsewhere() => {
                self.retry_later();
                self.with(move |device| device.note_waiting(channel, &error.to_string()))
                    .await
                    .map(|()| T::default())
            }
            outcome => outcome,
        }
    }

    pub(super) fn retry_later(&self) {
        self.0.elsewhere.unfinished.notify_one();
    }

    /// No push says that a domain is back, so a listener keeps trying. It never ends.
    pub(super) async fn keep_retrying(self) {
        let (unfinished, mut pause) = (&self.0.elsewhere.unfinished, FIRST_RETRY);
        loop {
            if tokio::time::timeout(LONGEST_RETRY, unfinished.notified()).await.is_err() {
                pause = FIRST_RETRY;
                continue;
            }
            sleep(pause).await;
            pause = LONGEST_RETRY.min(2 * pause);
            // Any other failure is for the listener's own syncs to meet.
            let _ = self.sync().await;
        }
    }
}

pub(super) fn wrap<C: Call>(domain: &Domain, call: &C) -> pb::CallDomainRequest {
    pb::CallDomainRequest {
        domain: domain.to_string(),
        method: C::METHOD as u32,
        body: call.encode_to_vec().into(),
    }
}
