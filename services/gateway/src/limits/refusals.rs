//! A rate for appends that name no channel or lack its capability. They need no login, and the
//! database works as hard to refuse one as to store one.
//!
//! Only refusals are charged: to the connection if it has a login, and otherwise to its source.

use std::{
    collections::HashMap,
    sync::Mutex,
    time::{Duration, Instant},
};

use prometheus::IntCounter;
use qpc_wire::{ErrorCode, WireError, pb};
use sha2::{Digest, Sha256};

use super::{InFlight, Source, Standing};
use crate::{lock, metrics::LimitMetrics};

/// Ten refusals a second, of which ten seconds' worth may come at once.
const COST: Duration = Duration::from_millis(100);
const BURST: Duration = Duration::from_secs(10);

/// A refusal is known only afterwards, so this bounds how far a source can overdraw.
const ANONYMOUS_IN_FLIGHT: usize = 64;

pub(crate) struct Refusals {
    sources: Mutex<HashMap<Source, Debt>>,
    anonymous: InFlight<Source>,
    hits: IntCounter,
}

/// One connection's part of [`Refusals`].
pub(crate) struct ConnectionRefusals {
    source: Source,
    debt: Mutex<Debt>,
    /// A digest of the channel and capability of its last append, if that was stored. More of the
    /// same are not held back by what others at its source do.
    proven: Mutex<Option<[u8; 32]>>,
}

/// When the refusals so far will have been paid for.
#[derive(Clone, Copy, Default)]
struct Debt(Option<Instant>);

impl Refusals {
    pub(crate) fn new(metrics: &LimitMetrics) -> Self {
        let hits = metrics.refused_appends.clone();
        let what = "appends at once from this address without a login";
        let anonymous = InFlight::new(what, ANONYMOUS_IN_FLIGHT, &hits);
        Self { sources: Mutex::default(), anonymous, hits }
    }

    /// Passes `request` to `append`, unless too many of its sender's were refused.
    pub(crate) async fn guard<T, F: Future<Output = Result<T, WireError>>>(
        &self,
        connection: &ConnectionRefusals,
        standing: Standing,
        request: pb::AppendRequest,
        append: impl FnOnce(pb::AppendRequest) -> F,
    ) -> Result<T, WireError> {
        let target = Sha256::new_with_prefix(&request.channel).chain_update(&request.capability);
        let (target, source) = (Some(target.finalize().into()), connection.source);
        let proven = *lock(&connection.proven) == target;
        let (_place, debt) = match standing {
            Standing::Anonymous if !proven => {
                let place = self.anonymous.enter(source).await?;
                (Some(place), lock(&self.sources).get(&source).copied().unwrap_or_default())
            }
            _ => (None, *lock(&connection.debt)),
        };
        if let Some(wait) = debt.wait(Instant::now()) {
            self.hits.inc();
            return Err(WireError::rate_limited("refused appends", wait));
        }

        let outcome = append(request).await;
        *lock(&connection.proven) = target.filter(|_| outcome.is_ok());
        if let Err(
            ErrorCode::NoSuchChannel | ErrorCode::ChannelLost | ErrorCode::ChannelAccessDenied,
        ) = outcome.as_ref().map_err(WireError::code)
        {
            let now = Instant::now();
            match standing {
                Standing::LoggedIn => lock(&connection.debt).charge(now),
                Standing::Anonymous => lock(&self.sources).entry(source).or_default().charge(now),
            }
        }
        outcome
    }

    pub(crate) fn forget_quiet_sources(&self) {
        self.anonymous.forget_idle();
        let (mut sources, now) = (lock(&self.sources), Instant::now());
        sources.retain(|_, debt| debt.0 > Some(now));
        sources.shrink_to_fit();
    }
}

impl ConnectionRefusals {
    pub(crate) fn new(source: Source) -> Self {
        Self { source, debt: Mutex::default(), proven: Mutex::default() }
    }
}

impl Debt {
    fn charge(&mut self, now: Instant) {
        self.0 = Some(self.0.unwrap_or(now).max(now) + COST);
    }

    /// How long until one more refusal can be afforded.
    fn wait(self, now: Instant) -> Option<Duration> {
        (self.0? + COST).checked_duration_since(now + BURST).filter(|wait| !wait.is_zero())
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::{
        Standing::{Anonymous, LoggedIn},
        *,
    };

    const FLOOD: usize = 4000;

    /// How many of `FLOOD` simultaneous appends reach a delivery service that answers `refusal`.
    async fn passed(
        refusals: &Refusals,
        connection: &ConnectionRefusals,
        standing: Standing,
        refusal: Option<ErrorCode>,
    ) -> usize {
        let deliver = async |_| {
            tokio::task::yield_now().await;
            refusal.map_or(Ok(()), |code| Err(WireError::new(code, "")))
        };
        let appends = (0..FLOOD)
            .map(|_| refusals.guard(connection, standing, pb::AppendRequest::default(), deliver));
        let outcomes = join_all(appends).await.into_iter();
        outcomes.filter(|outcome| outcome.as_ref().err().map(WireError::code) == refusal).count()
    }

    fn connection(source: u8) -> ConnectionRefusals {
        ConnectionRefusals::new(crate::limits::numbered_source(source))
    }

    #[test]
    fn a_hundred_refusals_may_come_at_once_and_any_more_are_paid_for_in_full() {
        let (mut debt, now) = (Debt::default(), Instant::now());
        for _ in 0..100 {
            assert_eq!(debt.wait(now), None);
            debt.charge(now);
        }
        assert_eq!(debt.wait(now), Some(COST));
        debt.charge(now);
        assert_eq!((debt.wait(now), debt.wait(now + 2 * COST)), (Some(2 * COST), None));
    }

    #[tokio::test]
    async fn an_anonymous_flood_is_stopped_and_honest_senders_are_not() {
        for code in [ErrorCode::NoSuchChannel, ErrorCode::ChannelAccessDenied] {
            let (refusals, sending) = (Refusals::new(&LimitMetrics::default()), connection(1));
            assert_eq!(passed(&refusals, &sending, Anonymous, None).await, FLOOD);
            let flood = passed(&refusals, &connection(1), Anonymous, Some(code)).await;
            assert!((100..FLOOD / 4).contains(&flood), "{flood}");
            assert_eq!(refusals.hits.get(), (FLOOD - flood) as u64);

            assert_eq!(passed(&refusals, &sending, Anonymous, None).await, FLOOD);
            assert_eq!(passed(&refusals, &connection(1), LoggedIn, None).await, FLOOD);
            let stale = Some(ErrorCode::Stale);
            assert_eq!(passed(&refusals, &connection(2), Anonymous, stale).await, FLOOD);
        }
    }

    #[tokio::test]
    async fn refusals_with_a_login_hold_back_only_their_own_connection() {
        let (refusals, flooding) = (Refusals::new(&LimitMetrics::default()), connection(1));
        passed(&refusals, &flooding, LoggedIn, Some(ErrorCode::NoSuchChannel)).await;
        assert_eq!(passed(&refusals, &flooding, LoggedIn, None).await, 0);
        assert_eq!(passed(&refusals, &connection(1), LoggedIn, None).await, FLOOD);
        assert_eq!(passed(&refusals, &connection(1), Anonymous, None).await, FLOOD);
    }
}
