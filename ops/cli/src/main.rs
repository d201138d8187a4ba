//! `qpc-ops`, the operator's tool.

mod args;
mod backup;
mod cache;
mod cache_key;
mod consent;
mod doctor;
mod drill;
mod entrance;
mod generation;
mod guests;
mod init;
mod journal;
mod keys;
mod kubernetes;
mod output;
mod part;
mod peer;
mod site;
mod smoke;
mod user;

use std::process::ExitCode;

use anyhow::Context as _;
use clap::{CommandFactory, Parser};
use qpc_runtime::{Fatal, conclude, print, write_manual};

use crate::{
    args::{Args, CacheCommand, Command},
    output::Output,
    site::Site,
};

fn main() -> ExitCode {
    if let Some(launch) = qpc_dev_processes::launch::Launch::requested() {
        return conclude(launch.become_program());
    }
    let args = Args::parse();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    conclude(runtime.context("cannot start").map_err(Fatal::from).and_then(|runtime| {
        let outcome = runtime.block_on(run(args));
        // A name lookup that hangs must not keep the process alive.
        runtime.shutdown_background();
        outcome
    }))
}

async fn run(args: Args) -> Result<(), Fatal> {
    args.check().map_err(|mistake| Fatal::Config(mistake.into()))?;
    let Args { command, target, json } = args;
    let (out, site) = (Output { json }, Site::open(&target));
    match command {
        Command::Init(options) => init::run(&target, out, &options).await,
        Command::Doctor(route) => doctor::run(site.await, out, &route).await,
        Command::Smoke { route, timeout } => smoke::run(&site.await?, out, &route, timeout).await,
        Command::Backup(command) => backup::run(&target, out, command).await,
        Command::Keys(command) => keys::run(&target, out, command).await,
        Command::Drill(options) => drill::run(&target, out, &options).await,
        Command::User(command) => user::run(&site.await?, out, command).await,
        Command::Audit { last } => journal::show(&site.await?, out, last).await,
        Command::CacheKey(command) => cache_key::run(&site.await?, out, command).await,
        Command::Cache(CacheCommand::Adopt { .. }) => cache::adopt(&site.await?, out).await,
        Command::Peer(command) => peer::run(&site.await?, out, command).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "qpc-ops", &mut script);
            print(&script)
        }
        Command::Manual { dir } => write_manual(Args::command(), &dir),
    }
}
