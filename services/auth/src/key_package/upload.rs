//! Adds to a device's stock, and keeps it within its limits.

use qpc_runtime::Fault;
use qpc_wire::{DeviceId, WireError, pb};
use sqlx::PgConnection;

use crate::{Auth, device, now};

const SINGLE_USE_PER_DEVICE: u16 = 100;

/// A device's single-use packages may fill this, plus the size of the largest package allowed.
const STOCK_BYTES: u64 = 1 << 20;

/// How many claimed packages of a device are still recognised when they are uploaded again.
const CLAIMED_REMEMBERED: i64 = 200;

const LIFETIME_DAYS: i64 = 400;

pub(crate) async fn upload(
    auth: &Auth,
    device: DeviceId,
    request: &pb::UploadKeyPackagesRequest,
) -> Result<pb::KeyPackageStock, Fault> {
    let size_limit = auth.config.limits.key_package_size.0;
    for package in request.single_use.iter().chain(&request.last_resort) {
        check(package, size_limit as usize, now())?;
    }
    let mut transaction = auth.pool.begin().await?;
    // One upload of a device at a time, or two could each keep a full stock.
    sqlx::query_scalar!(
        "SELECT id FROM auth.devices WHERE id = $1 FOR NO KEY UPDATE",
        device.as_slice(),
    )
    .fetch_optional(&mut *transaction)
    .await?
    .ok_or_else(device::unknown)?;

    let surplus = request.single_use.len().saturating_sub(SINGLE_USE_PER_DEVICE.into());
    add_single_use(&mut transaction, device, &request.single_use[surplus..]).await?;
    drop_oldest(&mut transaction, device, STOCK_BYTES + size_limit).await?;
    if let Some(package) = &request.last_resort {
        sqlx::query!(
            "INSERT INTO auth.last_resort_packages (device, expires_at, body)
             VALUES ($1, to_timestamp($2::bigint), $3)
             ON CONFLICT (device) DO UPDATE SET expires_at = excluded.expires_at, body = excluded.body",
            device.as_slice(),
            package.expires_at,
            &package.body[..],
        )
        .execute(&mut *transaction)
        .await?;
    }
    let stock = super::stock(&mut *transaction, device).await?;
    transaction.commit().await?;
    Ok(stock)
}

fn check(package: &pb::KeyPackage, size_limit: usize, now: i64) -> Result<(), WireError> {
    if package.body.is_empty() {
        Err(WireError::bad_request("a KeyPackage is empty"))
    } else if package.body.len() > size_limit {
        Err(WireError::too_large("a KeyPackage", package.body.len(), size_limit))
    } else if package.expires_at <= now || package.expires_at > now + LIFETIME_DAYS * 86_400 {
        Err(WireError::bad_request(format!(
            "a KeyPackage must expire within the next {LIFETIME_DAYS} days; check this device's clock"
        )))
    } else {
        Ok(())
    }
}

async fn add_single_use(
    transaction: &mut PgConnection,
    device: DeviceId,
    packages: &[pb::KeyPackage],
) -> sqlx::Result<()> {
    let (bodies, expiries): (Vec<_>, Vec<_>) =
        packages.iter().map(|package| (package.body.to_vec(), package.expires_at)).unzip();
    sqlx::query!(
        "INSERT INTO auth.single_use_packages (device, digest, expires_at, body)
         SELECT $1, sha256(body), to_timestamp(expires_at), body
         FROM unnest($2::bytea[], $3::bigint[]) WITH ORDINALITY AS uploaded (body, expires_at, place)
         ORDER BY place ON CONFLICT DO NOTHING",
        device.as_slice(),
        &bodies,
        &expiries,
    )
    .execute(transaction)
    .await
    .map(drop)
}

async fn drop_oldest(
    transaction: &mut PgConnection,
    device: DeviceId,
    byte_limit: u64,
) -> sqlx::Result<()> {
    // `body` is tested on the row itself: a package that is claimed meanwhile must be remembered.
    sqlx::query!(
        "DELETE FROM auth.single_use_packages AS package USING (
             SELECT id, row_number() OVER newest AS place, sum(octet_length(body)) OVER newest AS bytes
             FROM auth.single_use_packages WHERE device = $1
             WINDOW newest AS (PARTITION BY body IS NULL ORDER BY expires_at > now() DESC, id DESC)
         ) AS ranked
         WHERE package.id = ranked.id
           AND CASE WHEN package.body IS NULL THEN place > $4 ELSE place > $2 OR bytes > $3 END",
        device.as_slice(),
        i64::from(SINGLE_USE_PER_DEVICE),
        byte_limit.cast_signed(),
        CLAIMED_REMEMBERED,
    )
    .execute(transaction)
    .await
    .map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_package_expires_after_now_and_within_400_days() {
        let (now, last) = (1000, 1000 + 400 * 86_400);
        let accepted =
            |expires_at| check(&pb::KeyPackage { body: "x".into(), expires_at }, 1, now).is_ok();
        assert!([now + 1, last].into_iter().all(accepted));
        assert!(![i64::MIN, 0, now, last + 1, i64::MAX].into_iter().any(accepted));
    }
}
