//! Passes a call on to a peer, and lets through only such answers as that call can have.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use qpc_identity::Domain;
use qpc_wire::{CHOOSE_HUB, ErrorCode, Method, WireError, pb};
use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};

use crate::{
    Federation,
    link::{self, SMALL_ANSWER_BYTES},
    memory::Room,
    message_limit,
    peer::Peer,
    quoted,
};

const CALLS_IN_FLIGHT: usize = 64;

/// Enough for a part of a file, or for a full lookup of the largest records.
const ANSWER_BYTES: usize = 2 << 20;

/// A peer that has let a call time out gets this long for the next, until it answers one.
const STALLED_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Outgoing {
    places: Semaphore,
    room: Room,
    is_stalled: AtomicBool,
}

impl Outgoing {
    pub(crate) fn new(room: Room) -> Self {
        Self { places: Semaphore::new(CALLS_IN_FLIGHT), room, is_stalled: AtomicBool::new(false) }
    }
}

pub(crate) async fn relay(
    federation: &Federation,
    peer: Arc<Peer>,
    call: pb::RelayedCall,
) -> Result<pb::RelayedAnswer, WireError> {
    // The rest of the caller's deadline is for its copy to catch up, and for saying what went wrong.
    let (deadline, limit) = (
        federation.config.internal.timeout.mul_f32(0.6),
        answer_limit(call.method, message_limit(&federation.config)),
    );
    let (domain, method) = (peer.domain.clone(), call.method);
    let patience =
        if peer.outgoing.is_stalled.load(Ordering::Relaxed) { STALLED_PATIENCE } else { deadline };
    // A task of its own, so that a late answer still shows that the peer is back.
    let asking = tokio::spawn(async move {
        let outcome = timeout(deadline, ask(&peer, call, Instant::now() + deadline, limit)).await;
        peer.outgoing.is_stalled.store(outcome.is_err(), Ordering::Relaxed);
        outcome
    });
    let outcome = match timeout(patience, asking).await {
        Ok(Ok(Ok(outcome))) => outcome,
        _ => Err("it does not answer in time".into()),
    };
    let outcome = outcome.map_err(|cause| WireError::unreachable(domain.as_str(), cause));
    let outcome = outcome.and_then(|answer| vet(&domain, method, answer));
    federation.metrics.count_relay(outcome.is_ok());
    outcome
}

fn answer_limit(method: u32, largest: usize) -> usize {
    match Method::from_relayed(method) {
        Some(Method::GetGroupInfo | Method::ClaimKeyPackages) => largest,
        Some(Method::Append | Method::Commit) | None => SMALL_ANSWER_BYTES,
        Some(_) => ANSWER_BYTES,
    }
}

async fn ask(
    peer: &Peer,
    call: pb::RelayedCall,
    give_up: Instant,
    limit: usize,
) -> Result<pb::RelayedAnswer, String> {
    let _place = peer.outgoing.places.acquire().await;
    let _room =
        if limit > SMALL_ANSWER_BYTES { Some(peer.outgoing.room.take(limit).await) } else { None };
    let mut has_broken = false;
    loop {
        let connection = peer.link.soon().await?;
        let request = pb::ServeRequest { call: Some(call.clone()) };
        let status = match connection.client().max_decoding_message_size(limit).serve(request).await
        {
            Ok(response) => return Ok(response.into_inner().answer.unwrap_or_default()),
            Err(status) => status,
        };
        match link::refusal(&status) {
            Some(error) => match error
                .retry_after()
                .filter(|&wait| Instant::now() + 2 * wait < give_up)
            {
                Some(wait) => sleep(wait).await,
                None => return Ok(pb::RelayedAnswer { error: Some(error), ..Default::default() }),
            },
            // Every call is safe to repeat, and the replica that was there may just have left.
            None if !std::mem::replace(&mut has_broken, true) => {
                sleep(Duration::from_millis(10)).await
            }
            None => return Err("the connection broke".into()),
        }
    }
}

/// A client acts on an error's code as its own server's word: it would log in again, or stop for good.
/// So any code that the call has no use for only says that the peer is not working.
fn vet(
    peer: &Domain,
    method: u32,
    mut answer: pb::RelayedAnswer,
) -> Result<pb::RelayedAnswer, WireError> {
    use ErrorCode::*;
    let Some(error) = answer.error.take() else { return Ok(answer) };
    let expected: &[ErrorCode] = match Method::from_relayed(method) {
        Some(Method::Append) => &[TooLarge, Stale, ChannelAccessDenied],
        Some(Method::Commit) => &[
            BadRequest,
            TooLarge,
            LimitReached,
            NoSuchAccount,
            NoSuchDomain,
            Stale,
            ChannelExists,
            ChannelAccessDenied,
        ],
        Some(Method::GetGroupInfo) => &[ChannelAccessDenied, ChannelLost, MemberLost],
        Some(Method::Republish) => &[BadRequest, Stale],
        Some(Method::LookupMany | Method::GetHistory) => &[NoSuchAccount],
        Some(Method::ClaimKeyPackages) => &[TooLarge, LimitReached],
        Some(Method::GetAttachmentPart) => &[Expired, Damaged],
        None if method == CHOOSE_HUB => &[NoSuchAccount],
        _ => &[],
    };
    let words = quoted(&error.message);
    if !expected.contains(&error.code()) {
        return Err(WireError::unreachable(peer.as_str(), format!("it says: {words}")));
    }
    let error = Some(WireError::new(error.code(), format!("{peer} says: {words}")));
    Ok(pb::RelayedAnswer { error, body: Default::default(), ..answer })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_refusal_cannot_pass_for_this_servers_own() {
        let vetted = |code, message: &str| {
            let error =
                Some(WireError { retry_after_ms: u32::MAX, ..WireError::new(code, message) });
            let answer = pb::RelayedAnswer { error, ..Default::default() };
            vet(&"b.example".parse().unwrap(), Method::Append as u32, answer)
                .map_or_else(|error| error, |it| it.error.unwrap())
        };
        assert_eq!(
            vetted(ErrorCode::Stale, "a\x1b[2J\n\u{202e}b"),
            WireError::new(ErrorCode::Stale, "b.example says: a [2J  b")
        );
        for code in [
            ErrorCode::NotAuthenticated,
            ErrorCode::UnknownDevice,
            ErrorCode::Unavailable,
            ErrorCode::RateLimited,
            ErrorCode::NoSuchChannel,
        ] {
            let error = vetted(code, &"x".repeat(100_000));
            assert!(
                error.code() == ErrorCode::DomainUnreachable
                    && error.message.len() < 400
                    && error.retry_after().is_none()
            );
        }
    }
}
