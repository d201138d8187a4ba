//! Rates of calls, per connection and per source.

use std::{
    sync::atomic::{AtomicU32, Ordering},
    time::Instant,
};

use governor::{DefaultDirectRateLimiter, DefaultKeyedRateLimiter, NotUntil, Quota, RateLimiter};
use prometheus::IntCounter;
use qpc_runtime::{config::Gateway as Settings, quota};
use qpc_wire::{Method, WireError};

use super::Source;
use crate::metrics::LimitMetrics;

/// Every connection needs a token, and `connection_rate` has paid for these calls. Were they
/// logins, an office would take minutes to come back after a restart.
const FREE_TOKEN_CALLS: u32 = 4;

pub(crate) struct Rates {
    calls: Quota,
    call_hits: IntCounter,
    logins: SourceRate,
}

/// One connection's part of [`Rates`].
pub(crate) struct ConnectionRates {
    source: Source,
    calls: DefaultDirectRateLimiter,
    free_token_calls: AtomicU32,
}

impl Rates {
    pub(crate) fn new(settings: &Settings, metrics: &LimitMetrics) -> Self {
        Self {
            calls: quota(settings.request_rate),
            call_hits: metrics.request_rate.clone(),
            logins: SourceRate::new(
                "sign-ups and logins from this address",
                settings.login_rate,
                &metrics.login_rate,
            ),
        }
    }

    pub(crate) fn connection(&self, source: Source) -> ConnectionRates {
        ConnectionRates {
            source,
            calls: RateLimiter::direct(self.calls),
            free_token_calls: FREE_TOKEN_CALLS.into(),
        }
    }

    pub(crate) fn check(&self, rates: &ConnectionRates, method: Method) -> Result<(), WireError> {
        rates
            .calls
            .check()
            .map_err(|until| limited("calls on this connection", &until, &self.call_hits))?;
        let is_login = match method {
            Method::GetChallenge
            | Method::StartRegistration
            | Method::FinishRegistration
            | Method::StartLogin
            | Method::FinishLogin
            | Method::AddDevice
            | Method::UpdateAccount
            | Method::Republish
            | Method::Recover => true,
            Method::IssueToken | Method::Authenticate => rates
                .free_token_calls
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(1))
                .is_err(),
            _ => false,
        };
        if is_login { self.logins.check(rates.source) } else { Ok(()) }
    }

    pub(crate) fn forget_quiet_sources(&self) {
        self.logins.forget_quiet_sources();
    }
}

/// A rate for each source. It remembers a source only until its allowance is whole again.
pub(super) struct SourceRate {
    what: &'static str,
    limiter: DefaultKeyedRateLimiter<Source>,
    hits: IntCounter,
}

impl SourceRate {
    pub(super) fn new(what: &'static str, per_second: u32, hits: &IntCounter) -> Self {
        Self { what, limiter: RateLimiter::keyed(quota(per_second)), hits: hits.clone() }
    }

    pub(super) fn check(&self, source: Source) -> Result<(), WireError> {
        self.limiter.check_key(&source).map_err(|until| limited(self.what, &until, &self.hits))
    }

    pub(super) fn forget_quiet_sources(&self) {
        self.limiter.retain_recent();
        self.limiter.shrink_to_fit();
    }
}

fn limited(what: &str, until: &NotUntil<Instant>, hits: &IntCounter) -> WireError {
    hits.inc();
    WireError::rate_limited(what, until.wait_time_from(Instant::now()))
}

#[cfg(test)]
mod tests {
    use qpc_runtime::Config;

    use super::*;

    #[test]
    fn a_source_out_of_logins_still_gets_a_few_tokens_on_each_connection() {
        let settings = Settings { login_rate: 1, ..Config::default().gateway };
        let rates = Rates::new(&settings, &LimitMetrics::default());
        let passed = |source, method| {
            let connection = rates.connection(crate::limits::numbered_source(source));
            (0..1000).take_while(|_| rates.check(&connection, method).is_ok()).count()
        };
        assert!((10..1000).contains(&passed(1, Method::StartLogin)));
        assert!((4..1000).contains(&passed(1, Method::IssueToken)));
        assert_eq!(passed(1, Method::Ping), 1000);
        assert!(passed(2, Method::StartLogin) >= 10);
    }
}
