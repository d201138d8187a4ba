//! Keeps the server stocked with this device's KeyPackages, and forgets their keys in time.

use std::time::Duration;

use qpc_wire::pb;
use serde::{Deserialize, Serialize};

use super::Device;
use crate::{
    Result, Timestamp,
    mls::key_package::{self, Reference},
    store::Table,
};

const ISSUED: Table<(), (), Vec<Issued>> = Table::new("key packages");

const STOCK: u32 = 32;
const REFILL_BELOW: u32 = 16;
const MAX_KEPT: usize = 2000;

const SINGLE_USE_LIFETIME: Duration = days(90);
const LAST_RESORT_LIFETIME: Duration = days(365);

/// A last-resort key opens every Welcome made with it, so a device in use replaces it this often.
const LAST_RESORT_TERM: Duration = days(30);

/// How long a Welcome may wait for us after its KeyPackage was last on offer.
const GRACE: Duration = days(90);

#[derive(Serialize, Deserialize)]
struct Issued {
    reference: Reference,
    last_resort: bool,
    forget_at: Timestamp,
}

impl Device<'_> {
    /// What to upload, given the server's `stock`: nothing while that will do, unless `now`. The
    /// transaction must reach the disk first, or a Welcome could come for a key that was lost.
    pub(crate) fn restock(
        &self,
        stock: &pb::KeyPackageStock,
        now: bool,
    ) -> Result<Option<pb::UploadKeyPackagesRequest>> {
        let renew = now
            || Timestamp::from_seconds(stock.last_resort_expires_at)
                < self.now.plus(LAST_RESORT_LIFETIME - LAST_RESORT_TERM);
        if !renew && stock.single_use >= REFILL_BELOW {
            return Ok(None);
        }
        let mut issued = ISSUED.all(self.txn).get(&())?.unwrap_or_default();
        let mut issue = |lifetime: Duration, last_resort: bool| {
            let (reference, package) =
                key_package::generate(self.txn, self.me, self.now.plus(lifetime), last_resort)?;
            issued.push(Issued {
                reference,
                last_resort,
                forget_at: self.now.plus(lifetime + GRACE),
            });
            Ok(package)
        };
        let single_use = (stock.single_use..STOCK)
            .map(|_| issue(SINGLE_USE_LIFETIME, false))
            .collect::<Result<_>>()?;
        let last_resort = renew.then(|| issue(LAST_RESORT_LIFETIME, true)).transpose()?;

        // Past the limit the oldest single-use keys go; whoever claimed those is long overdue.
        let mut excess = issued.len().saturating_sub(MAX_KEPT);
        for old in issued.extract_if(.., |old| {
            let evicted = excess > 0 && !old.last_resort;
            excess -= usize::from(evicted);
            evicted || old.forget_at < self.now
        }) {
            key_package::forget(self.txn, &old.reference)?;
        }
        ISSUED.all(self.txn).put(&(), &issued)?;
        Ok(Some(pb::UploadKeyPackagesRequest { single_use, last_resort }))
    }

    /// The server has taken the newest last-resort package, so the earlier ones are off offer.
    pub(crate) fn last_resort_replaced(&self) -> Result<()> {
        let mut issued = ISSUED.all(self.txn).get(&())?.unwrap_or_default();
        for old in issued.iter_mut().rev().filter(|issued| issued.last_resort).skip(1) {
            old.forget_at = old.forget_at.min(self.now.plus(GRACE));
        }
        Ok(ISSUED.all(self.txn).put(&(), &issued)?)
    }
}

const fn days(count: u64) -> Duration {
    Duration::from_secs(count * 86_400)
}
