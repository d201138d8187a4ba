//! Hands out one package for each of many devices, in one transaction.

use std::time::Duration;

use bytes::Bytes;
use qpc_runtime::Fault;
use qpc_wire::{DeviceId, ErrorCode, pb};
use sqlx::PgConnection;

use crate::{Auth, device};

/// The period of `auth.key_package_claims`, from an account's first claim on a device.
const WINDOW: Duration = Duration::from_secs(3600);

/// Whose allowance a claim counts against.
pub(crate) enum Claimer<'a> {
    /// That of its account.
    Device(DeviceId),
    /// Another domain can make up accounts, so all of its share one.
    Peer(&'a str),
}

pub(crate) async fn claim(
    auth: &Auth,
    claimer: Claimer<'_>,
    devices: &[Bytes],
) -> Result<Vec<pb::ClaimedKeyPackage>, Fault> {
    device::check_count(auth, "devices", devices.len())?;
    let devices = devices.iter().map(|id| DeviceId::parse(id).map(|id| id.0.to_vec()));
    let devices: Vec<_> = devices.collect::<Result<_, _>>()?;
    // Packages are claimed to go into one commit, so more than a commit holds would be wasted.
    let limits = &auth.config.limits;
    let byte_limit = limits.commit_size.0.max(limits.key_package_size.0).cast_signed();

    let mut transaction = auth.pool.begin().await?;
    let claimer = claimer.lock(&mut transaction).await?;
    let quota = auth.config.auth.key_package_claims;
    let claims = take(&mut transaction, claimer, &devices, quota, byte_limit).await?;
    if let Some(Claim { total_bytes, .. }) = claims.iter().find(|it| it.total_bytes > byte_limit) {
        transaction.rollback().await?;
        return Err(Fault::refused(
            ErrorCode::TooLarge,
            format!(
                "these devices' KeyPackages are {total_bytes} bytes together; the limit is \
                 {byte_limit}, so claim fewer at once"
            ),
        ));
    }
    transaction.commit().await?;

    report(auth, &claims);
    let package = |claim: Claim| {
        Some(pb::ClaimedKeyPackage { device: claim.device.into(), body: claim.body?.into() })
    };
    Ok(claims.into_iter().filter_map(package).collect())
}

impl Claimer<'_> {
    /// Its id in `claims`. One claim of each runs at a time, so that the next statement sees its true counts.
    async fn lock(self, transaction: &mut PgConnection) -> Result<i64, Fault> {
        match self {
            Self::Device(device) => {
                let account = sqlx::query_scalar!(
                    "SELECT id FROM auth.accounts WHERE id = (SELECT account FROM auth.devices WHERE id = $1)
                     FOR NO KEY UPDATE",
                    device.as_slice(),
                );
                account.fetch_optional(transaction).await?.ok_or_else(device::unknown)
            }
            // The sign bit keeps it apart from every account.
            Self::Peer(domain) => Ok(sqlx::query_scalar!(
                r#"SELECT id AS "id!" FROM (SELECT hashtextextended($1, 0) | (1::bigint << 63) AS id) AS peer, pg_advisory_xact_lock(id)"#,
                domain,
            )
            .fetch_one(transaction)
            .await?),
        }
    }
}

struct Claim {
    device: Vec<u8>,
    /// `None` if the device has no valid package, or if `total_bytes` is past the limit.
    body: Option<Vec<u8>>,
    single_use: bool,
    throttled: bool,
    total_bytes: i64,
}

/// One row for each distinct device, in the order asked. It skips a package that another claim
/// holds, so claims of different accounts never wait for each other.
async fn take(
    transaction: &mut PgConnection,
    claimer: i64,
    devices: &[Vec<u8>],
    quota: u32,
    byte_limit: i64,
) -> sqlx::Result<Vec<Claim>> {
    sqlx::query_as!(
        Claim,
        r#"WITH wanted AS MATERIALIZED (
               SELECT device, min(place) AS place, EXISTS (
                   SELECT FROM auth.claims
                   WHERE claimer = $1 AND device = asked.device AND taken >= $3 AND until > now()) AS throttled
               FROM unnest($2::bytea[]) WITH ORDINALITY AS asked (device, place) GROUP BY device
           ), chosen AS MATERIALIZED (
               SELECT wanted.*, single_use.id, coalesce(single_use.body, (
                   SELECT body FROM auth.last_resort_packages
                   WHERE device = wanted.device AND expires_at > now())) AS body
               FROM wanted LEFT JOIN LATERAL (
                   SELECT id, body FROM auth.single_use_packages
                   WHERE NOT throttled AND device = wanted.device AND body IS NOT NULL AND expires_at > now()
                   ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED) AS single_use ON true
           ), spent AS (
               UPDATE auth.single_use_packages SET body = NULL WHERE id = ANY(array(SELECT id FROM chosen))
           ), counted AS (
               INSERT INTO auth.claims (claimer, device, taken, until)
               SELECT $1, device, 1, now() + make_interval(secs => $4) FROM chosen WHERE id IS NOT NULL
               ON CONFLICT (claimer, device) DO UPDATE SET
                   taken = CASE WHEN claims.until > now() THEN claims.taken + 1 ELSE 1 END,
                   until = CASE WHEN claims.until > now() THEN claims.until ELSE excluded.until END
           )
           SELECT device AS "device!", CASE WHEN total_bytes <= $5 THEN body END AS body,
                  id IS NOT NULL AS "single_use!", throttled AS "throttled!", total_bytes AS "total_bytes!"
           FROM chosen, (SELECT coalesce(sum(octet_length(body)), 0) AS total_bytes FROM chosen) AS total
           ORDER BY place"#,
        claimer,
        devices,
        i64::from(quota),
        WINDOW.as_secs_f64(),
        byte_limit,
    )
    .fetch_all(transaction)
    .await
}

fn report(auth: &Auth, claims: &[Claim]) {
    for claim in claims {
        match claim {
            Claim { single_use: true, .. } => auth.metrics.single_use_claimed.inc(),
            Claim { body: Some(_), .. } => auth.metrics.last_resort_claimed.inc(),
            Claim { body: None, .. } => auth.metrics.none_to_claim.inc(),
        }
    }
    if claims.iter().any(|claim| claim.throttled) {
        auth.metrics.claims_throttled.inc();
    }
}
