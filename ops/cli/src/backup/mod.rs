//! `backup`: encrypted archives of a whole server. `docs/backup.md` has their format.

mod archive;
mod args;
mod catalog;
mod create;
mod database;
mod encryption;
mod files;
mod load;
mod location;
mod programs;
mod progress;
mod prune;
mod restore;
mod restored;
mod schedule;
mod scratch;
mod settings;
mod verify;

use std::time::UNIX_EPOCH;

use anyhow::anyhow;
pub(crate) use args::Command;
use qpc_runtime::{Fatal, termination};

use crate::{args::Target, output::Output};

pub(crate) async fn run(target: &Target, out: Output, command: Command) -> Result<(), Fatal> {
    match command {
        Command::Create(options) => create::run(target, out, &options).await,
        Command::Verify(options) => verify::run(target, out, &options).await,
        Command::Restore(options) => restore::run(target, out, &options).await,
        Command::Restored { yes } => restored::run(target, out, yes).await,
        Command::List { folder } => catalog::list(target, out, folder.as_deref()).await,
        Command::Prune(options) => prune::run(target, out, &options).await,
        Command::Run(options) => schedule::run(target, out, &options).await,
    }
}

/// Gives `work` up on Ctrl-C or SIGTERM, so that its caller can clean up. From then on those signals
/// no longer end the process by themselves, so nothing that comes later may wait for long.
async fn interruptible<T>(work: impl Future<Output = Result<T, Fatal>>) -> Result<T, Fatal> {
    let stop = termination()?;
    tokio::select! {
        outcome = Box::pin(work) => outcome,
        () = stop => Err(anyhow!(Interrupted).into()),
    }
}

#[derive(Debug)]
struct Interrupted;

impl std::fmt::Display for Interrupted {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("interrupted; run it again")
    }
}

/// Whether `error` was made from a `T`.
fn is<T: std::fmt::Display + std::fmt::Debug + Send + Sync + 'static>(error: &Fatal) -> bool {
    matches!(error, Fatal::Failed(error) if error.is::<T>())
}

/// In seconds since 1970.
fn now() -> i64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().cast_signed()
}
