//! The `qpc-server` binary. It only wires services to the runtime, and runs a development stack.

mod check;
mod cli;
mod dev;
mod health;
mod services;
mod witness;

use std::{path::PathBuf, process::ExitCode, time::Duration};

use anyhow::Context as _;
use clap::ArgMatches;
use clap_complete::Shell;
use qpc_runtime::{
    Fatal, conclude,
    config::{Sources, Threads},
    print, raise_file_limit, write_manual,
};
use tokio::runtime::Builder;

fn main() -> ExitCode {
    conclude(match dev::Launch::requested() {
        Some(launch) => launch.become_program(),
        None => dispatch(&cli::command().get_matches()),
    })
}

fn dispatch(matches: &ArgMatches) -> Result<(), Fatal> {
    let (name, matches) = matches.subcommand().context("no command is given")?;
    match name {
        "completions" => {
            let shell = *matches.get_one::<Shell>("shell").context("no shell is given")?;
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut cli::command(), "qpc-server", &mut script);
            print(&script)
        }
        "manual" => {
            let folder = matches.get_one::<PathBuf>("dir").context("no folder is given")?;
            write_manual(cli::command(), folder)
        }
        "health" => block_on(None, health::run(Sources::of_process(matches)?.load()?)),
        "check-config" => check::run(matches),
        "migrate" => block_on(None, services::migrate(Sources::of_process(matches)?.load()?)),
        witness::COMMAND => block_on(None, witness::run(matches)),
        "dev" => {
            dev::shed_postgres_variables()?;
            let (sources, config) = dev::read_settings(matches)?;
            block_on(config.threads, dev::run(matches, sources, config))
        }
        name => {
            let config = Sources::of_process(matches)?.load()?;
            block_on(config.threads, services::run(name, config))
        }
    }
}

fn block_on(
    threads: Option<Threads>,
    work: impl Future<Output = Result<(), Fatal>>,
) -> Result<(), Fatal> {
    raise_file_limit();
    let runtime = match threads {
        None => Builder::new_multi_thread().enable_all().build(),
        Some(Threads(1)) => Builder::new_current_thread().enable_all().build(),
        Some(Threads(count)) => {
            Builder::new_multi_thread().worker_threads(count).enable_all().build()
        }
    };
    let runtime = runtime.context("cannot start threads")?;
    let outcome = runtime.block_on(work);
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_timeout(Duration::from_millis(100));
    outcome
}
