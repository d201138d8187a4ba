//! `backup run`: creates, verifies and prunes, once or at intervals.

use std::time::Duration;

use qpc_runtime::{Fatal, termination};

use super::{
    Interrupted, args::Run, catalog, create::Original, encryption::Recipients, is,
    location::Location, now, progress::say, prune,
};
use crate::{
    args::Target,
    output::{Output, time, warn},
};

/// The pause after a failure, unless the period is shorter.
const RETRY: Duration = Duration::from_secs(300);

/// A long sleep would not count the time that the machine is suspended.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

pub(super) async fn run(target: &Target, out: Output, options: &Run) -> Result<(), Fatal> {
    let recipients = Recipients::parse(&options.contents.recipients)?;
    let folder = Location::parse(&options.output, target)?;
    let round = async || once(target, out, options, &recipients, &folder).await;
    let Some(period) = options.every else { return round().await };
    let domain = Original::open(target, &options.contents).await?.domain;
    let mut stop = std::pin::pin!(termination()?);
    let mut earliest = 0;
    loop {
        // By the archives themselves, so that a restart neither skips a backup nor adds one.
        let due = (newest(&folder, &domain).await + period.as_secs().cast_signed()).max(earliest);
        if due > now() {
            say(&format!("the next backup is at {}", time(due)));
        }
        tokio::select! {
            biased;
            () = &mut stop => return Ok(()),
            () = sleep_until(due) => {}
        }
        match round().await {
            Err(error) if is::<Interrupted>(&error) => return Ok(()),
            Err(error) => warn(&format!("the backup failed: {error}")),
            Ok(()) => {}
        }
        earliest = now() + RETRY.min(period / 2).as_secs().cast_signed();
    }
}

/// Nothing is pruned unless the new archive is good. The keys are read anew, since they rotate.
async fn once(
    target: &Target,
    out: Output,
    options: &Run,
    recipients: &Recipients,
    folder: &Location,
) -> Result<(), Fatal> {
    let mut original = Original::open(target, &options.contents).await?;
    let location = original.name_in(folder).await?;
    let mut created = original.back_up(location, recipients, false, true).await?;
    created.verify(&original.site).await?;
    created.report(out)?;
    let mut archives = catalog::within(folder, catalog::known(&original.site).await?).await?;
    // Any other may be from a server that this one has replaced, or is a copy of.
    archives.retain(|archive| archive.domain.is_none());
    prune::delete(&original.site, out, &prune::due(archives, &original.domain, &options.retention))
        .await
}

/// The time of the newest archive, or 0. A folder that cannot be listed is for the round to report.
async fn newest(folder: &Location, domain: &str) -> i64 {
    let archives = catalog::within(folder, Vec::new()).await.unwrap_or_default();
    let own = archives.iter().filter(|archive| archive.domain.as_deref() == Some(domain));
    own.map(|archive| archive.backup.taken_at).filter(|&at| at <= now()).max().unwrap_or(0)
}

async fn sleep_until(due: i64) {
    while let left @ 1.. = due - now() {
        tokio::time::sleep(LONGEST_SLEEP.min(Duration::from_secs(left.unsigned_abs()))).await;
    }
}
