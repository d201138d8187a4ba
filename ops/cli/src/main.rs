//! `qpc-ops`, the operator's tool.

mod args;
mod cache;
mod cache_key;
mod output;
mod peer;
mod target;

use std::process::ExitCode;

use anyhow::Context as _;
use clap::{CommandFactory, Parser};
use qpc_runtime::{Fatal, conclude, print};

use crate::{
    args::{Args, CacheCommand, Command},
    output::Output,
};

fn main() -> ExitCode {
    conclude(run(Args::parse()))
}

fn run(Args { command, target, json }: Args) -> Result<(), Fatal> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.context("cannot start")?;
    match command {
        Command::CacheKey(command) => {
            runtime.block_on(cache_key::run(&target, Output { json }, command))
        }
        Command::Cache(CacheCommand::Adopt { .. }) => {
            runtime.block_on(cache::adopt(&target, Output { json }))
        }
        Command::Peer(command) => runtime.block_on(peer::run(&target, Output { json }, command)),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "qpc-ops", &mut script);
            print(&script)
        }
    }
}
