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
use qpc_runtime::{Fatal, conclude, config::Sources, print, raise_file_limit, write_manual};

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
        "health" => block_on(health::run(Sources::of_process(matches)?.load()?)),
        "check-config" => check::run(matches),
        "migrate" => block_on(services::migrate(Sources::of_process(matches)?.load()?)),
        witness::COMMAND => block_on(witness::run(matches)),
        "dev" => {
            dev::shed_postgres_variables()?;
            block_on(dev::run(matches))
        }
        name => block_on(services::run(name, Sources::of_process(matches)?.load()?)),
    }
}

fn block_on(work: impl Future<Output = Result<(), Fatal>>) -> Result<(), Fatal> {
    raise_file_limit();
    let runtime = tokio::runtime::Runtime::new().context("cannot start threads")?;
    let outcome = runtime.block_on(work);
    // A name lookup that hangs must not keep the process alive.
    runtime.shutdown_timeout(Duration::from_millis(100));
    outcome
}
