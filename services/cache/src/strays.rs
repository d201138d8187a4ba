//! Removes objects that the index does not know: what a crash or a failed delete has left.

use std::{collections::HashSet, pin::pin, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt};
use qpc_runtime::{Fault, database::in_time};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use crate::{Cache, collect::BATCH, ownership};

/// The second sweep finds the drafts that were too young for the first.
const FIRST_PERIOD: Duration = Duration::from_secs(90);
const PERIOD: Duration = Duration::from_secs(3600);
const RETRY_PERIOD: Duration = Duration::from_secs(2);
const LONGEST_RETRY_PERIOD: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(crate) struct Sweeper(Notify);

/// Asks for a sweep when it is dropped before it is done.
pub(crate) struct Duty<'a>(Option<&'a Sweeper>);

impl Sweeper {
    pub(crate) fn wake(&self) {
        self.0.notify_one();
    }

    pub(crate) fn duty(&self) -> Duty<'_> {
        Duty(Some(self))
    }
}

impl Duty<'_> {
    pub(crate) fn done(mut self) {
        self.0 = None;
    }
}

impl Drop for Duty<'_> {
    fn drop(&mut self) {
        self.0.inspect(|sweeper| sweeper.wake());
    }
}

pub(crate) async fn keep_sweeping(cache: Arc<Cache>) {
    let mut period = FIRST_PERIOD;
    loop {
        let mut retry = RETRY_PERIOD;
        while let Err(error) = in_time(PERIOD, sweep(&cache)).await {
            if retry == RETRY_PERIOD {
                tracing::warn!(service = "cache", job = "strays", %error, "a background job failed");
            }
            sleep(retry).await;
            retry = LONGEST_RETRY_PERIOD.min(2 * retry);
        }
        sleep(RETRY_PERIOD).await;
        let _ = timeout(period, cache.strays.0.notified()).await;
        period = PERIOD;
    }
}

/// An object is listed before its row is looked for. Rows come first and ids never return, so
/// this is safe beside any upload on any replica.
async fn sweep(cache: &Cache) -> Result<(), Fault> {
    cache.store.remove_drafts().await.map_err(anyhow::Error::from)?;
    let mut pages = pin!(cache.store.list().try_chunks(BATCH as usize));
    while let Some(page) = pages.next().await {
        let mut page = page.map_err(|failure| anyhow::Error::from(failure.1))?;
        let ids: Vec<_> = page.iter().map(|((id, _), _)| *id).collect();
        let known = sqlx::query!("SELECT id, hash FROM cache.blobs WHERE id = ANY($1)", &ids);
        // A database that was wound back gives ids out again, so the hash counts too.
        let known: HashSet<_> =
            known.fetch_all(&cache.pool).await?.into_iter().map(|row| (row.id, row.hash)).collect();
        page.retain(|(blob, _)| !known.contains(blob));
        if !page.is_empty() && ownership::is_owner(&cache.pool).await? {
            tracing::info!(count = page.len(), "removing objects that no file has");
            let paths = page.into_iter().map(|(_, path)| path).collect();
            cache.store.delete(paths).await.map_err(anyhow::Error::from)?;
        }
    }
    Ok(())
}
