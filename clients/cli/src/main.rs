//! `qpc`, the quicprochat command line. It is a thin layer over the SDK.

mod args;
mod commands;
mod consent;
mod failure;
mod input;
mod output;
mod secrets;
mod setup;

use std::process::ExitCode;

use clap::Parser;

use crate::failure::Failure;

fn main() -> ExitCode {
    let args = args::Args::parse();
    // One worker keeps the connection alive while the main thread waits on a slow pipe.
    let outcome =
        match tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build() {
            Ok(runtime) => {
                let outcome = runtime.block_on(commands::run(args));
                // A read of standard input cannot be cancelled, and must not keep the process alive.
                runtime.shutdown_background();
                outcome
            }
            Err(error) => Err(Failure::Io("start", error)),
        };
    outcome.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}
