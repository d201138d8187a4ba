//! A roster as the tables hold it.

use qpc_runtime::{Config, Fault};
use qpc_wire::{DeviceId, ErrorCode, WireError};
use sqlx::PgConnection;

use super::{Accounts, Roster, Stored};

/// No one account can use up another's channels by adding it to its own. Another domain can make up
/// accounts, so all of its together get half of the limit, and all other domains three quarters.
const ADDED_BY_ONE_ACCOUNT: i64 = 500;

impl Roster {
    /// This domain's new accounts that are in too many channels, each with the refusal that says so.
    /// `adder` is an account here, or another domain.
    pub(crate) async fn without_room(
        &self,
        connection: &mut PgConnection,
        before: &Accounts,
        adder: &str,
        config: &Config,
    ) -> sqlx::Result<Vec<(String, WireError)>> {
        let joining: Vec<_> = self.joining(before, &config.domain).cloned().collect();
        if joining.is_empty() {
            return Ok(Vec::new());
        }
        let limit = i64::from(config.limits.account_channels);
        let by_all_domains = limit - limit / 4;
        let (by_one, whose) = if adder.contains('@') {
            (ADDED_BY_ONE_ACCOUNT, "your")
        } else {
            ((limit + 1) / 2, "your domain's")
        };
        let full = sqlx::query!(
            r#"SELECT address, count(*) >= $2 AS "in_all!", count(*) FILTER (WHERE added_by = $3 AND address <> $3) >= $4 AS "by_one!"
               FROM delivery.members WHERE address = ANY($1) GROUP BY address
               HAVING count(*) >= $2 OR count(*) FILTER (WHERE added_by = $3 AND address <> $3) >= $4
                   OR $3 NOT LIKE '%@%' AND count(*) FILTER (WHERE added_by NOT LIKE '%@%') >= $5"#,
            &joining,
            limit,
            adder,
            by_one,
            by_all_domains,
        );
        let refusals = full.fetch_all(connection).await?.into_iter().map(|row| {
            let count = if row.in_all {
                format!("{limit} channels")
            } else if row.by_one {
                format!("{by_one} channels at {whose} invitation")
            } else {
                format!("{by_all_domains} channels at other domains' invitation")
            };
            let text = format!("{} is already in {count}, which is the limit", row.address);
            (row.address, WireError::new(ErrorCode::LimitReached, text))
        });
        Ok(refusals.collect())
    }

    /// Makes this the roster from `position` on, and returns the devices that it removes.
    pub(crate) async fn save(
        &self,
        connection: &mut PgConnection,
        log: i64,
        position: i64,
        before: &Stored,
        adder: &str,
    ) -> Result<Vec<DeviceId>, Fault> {
        if self.accounts != before.accounts {
            self.save_accounts(connection, log, adder).await?;
        }
        let removed: Vec<_> = before
            .devices
            .iter()
            .filter(|device| !self.devices.contains_key(device))
            .copied()
            .collect();
        let removed_ids: Vec<_> = removed.iter().map(DeviceId::as_slice).collect();
        let added = self.devices.iter().filter(|(device, _)| !before.devices.contains(device));
        let (added, owners): (Vec<_>, Vec<_>) =
            added.map(|(device, owner)| (device.as_slice(), owner.clone())).unzip();
        sqlx::query!(
            "WITH removed AS (UPDATE delivery.readers SET until = $2 WHERE log = $1 AND device = ANY($3)),
             back AS (UPDATE delivery.members SET former = false WHERE log = $1 AND address = ANY($5) AND former)
             INSERT INTO delivery.readers (log, device, since, cursor) SELECT $1, unnest($4::bytea[]), $2, $2
             ON CONFLICT (log, device) DO UPDATE SET until = NULL",
            log,
            position,
            &removed_ids as &[&[u8]],
            &added as &[&[u8]],
            &owners,
        )
        .execute(connection)
        .await?;
        Ok(removed)
    }

    async fn save_accounts(
        &self,
        connection: &mut PgConnection,
        log: i64,
        adder: &str,
    ) -> Result<(), Fault> {
        let (addresses, admins): (Vec<_>, Vec<_>) = self.accounts.clone().into_iter().unzip();
        sqlx::query!(
            "WITH gone AS (DELETE FROM delivery.members WHERE log = $1 AND address <> ALL($2))
             INSERT INTO delivery.members (log, address, admin, added_by) SELECT $1, *, $4 FROM unnest($2::text[], $3::boolean[])
             ON CONFLICT (log, address) DO UPDATE SET admin = excluded.admin WHERE members.admin <> excluded.admin",
            log,
            &addresses,
            &admins,
            adder,
        )
        .execute(connection)
        .await?;
        Ok(())
    }
}

impl Stored {
    /// The log's row must be locked.
    pub(crate) async fn load(connection: &mut PgConnection, log: i64) -> Result<Self, Fault> {
        let accounts =
            sqlx::query!("SELECT address, admin FROM delivery.members WHERE log = $1", log)
                .fetch_all(&mut *connection)
                .await?;
        let devices = sqlx::query_scalar!(
            "SELECT device FROM delivery.readers WHERE log = $1 AND until IS NULL",
            log
        )
        .fetch_all(connection)
        .await?;
        Ok(Self {
            accounts: accounts.into_iter().map(|row| (row.address, row.admin)).collect(),
            devices: devices
                .iter()
                .map(|device| DeviceId::parse(device))
                .collect::<Result<_, _>>()?,
        })
    }
}
