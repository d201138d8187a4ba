//! What auth reports.

use prometheus::IntCounter;
use qpc_runtime::{Metrics, database::PgPool};

use crate::{backups, publish};

pub(crate) struct AuthMetrics {
    pub(crate) sign_ups: IntCounter,
    pub(crate) logins: IntCounter,
    pub(crate) recoveries: IntCounter,
    pub(crate) republished: IntCounter,
    pub(crate) login_failures: IntCounter,
    pub(crate) logins_throttled: IntCounter,
    pub(crate) single_use_claimed: IntCounter,
    pub(crate) last_resort_claimed: IntCounter,
    pub(crate) none_to_claim: IntCounter,
    pub(crate) claims_throttled: IntCounter,
}

impl AuthMetrics {
    pub(crate) fn new(metrics: &Metrics, pool: PgPool) -> Self {
        let unpublished = metrics.gauge(
            "qpc_auth_unpublished_records",
            "Account records that the directory does not show yet, over all replicas.",
        );
        let backed_up = metrics.gauge(
            "qpc_backup_verified_timestamp_seconds",
            "When the snapshot of the newest verified backup was taken, or 0 if there is none.",
        );
        metrics.before_scrape(move || {
            let (pool, unpublished, backed_up) =
                (pool.clone(), unpublished.clone(), backed_up.clone());
            async move {
                if let Ok(count) = publish::backlog(&pool).await {
                    unpublished.set(count);
                }
                if let Ok(taken_at) = backups::newest_verified(&pool).await {
                    backed_up.set(taken_at.unwrap_or(0));
                }
            }
        });
        let claims = metrics.counters(
            "qpc_auth_key_package_claims_total",
            "Devices whose KeyPackage was asked for, by the kind that was handed out.",
            &["kind"],
        );
        Self {
            sign_ups: metrics.counter("qpc_auth_sign_up_total", "Accounts created."),
            logins: metrics
                .counter("qpc_auth_login_success_total", "Password logins that succeeded."),
            recoveries: metrics
                .counter("qpc_auth_recovery_total", "Logins with a recovery key that succeeded."),
            republished: metrics.counter(
                "qpc_auth_republished_total",
                "Accounts that have got back records which a restore lost.",
            ),
            login_failures: metrics.counter(
                "qpc_auth_login_failure_total",
                "Logins that failed, or were started and never finished.",
            ),
            logins_throttled: metrics.rate_limit_hits("login_attempts"),
            single_use_claimed: claims.with_label_values(&["single_use"]),
            last_resort_claimed: claims.with_label_values(&["last_resort"]),
            none_to_claim: claims.with_label_values(&["none"]),
            claims_throttled: metrics.rate_limit_hits("key_package_claims"),
        }
    }
}
