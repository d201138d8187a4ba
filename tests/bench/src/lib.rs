//! `qpc-bench`: load for any deployment, as its clients would bring it.
//!
//! A `workload` signs a `crowd` up and gives `load` its senders. A `tally` checks that each message
//! reaches each reader once, a `meter` reads what the server spent, and a `report` says so.
//! `peers` puts the same load on what quicprochat is compared with.

mod args;
mod channel;
mod crowd;
mod link;
mod load;
mod meter;
mod opaque;
mod peers;
mod report;
mod tally;
mod target;
mod workloads;

use anyhow::{Context as _, anyhow};
use clap::CommandFactory;
use qpc_runtime::{Fatal, print, raise_file_limit, termination, write_manual};

pub use self::{
    args::Args,
    opaque::{RawLogin, RawSignUp},
};
use self::{
    args::{Command, Options, Workload},
    crowd::Crowd,
    meter::Meter,
    report::Report,
    target::Target,
};

type Result<T, E = Fatal> = std::result::Result<T, E>;

pub fn run(Args { command, options }: Args) -> Result<()> {
    raise_file_limit();
    let runtime = match options.threads.get() {
        1 => tokio::runtime::Builder::new_current_thread().enable_all().build(),
        threads => {
            tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build()
        }
    };
    let runtime = runtime.context("cannot start threads")?;
    let report = match command {
        Command::Workload(workload) => runtime.block_on(load_server(&options, &workload))?,
        Command::Peer(peer) => runtime.block_on(peers::run(&options, &peer))?,
        Command::Manual { dir } => return write_manual(Args::command(), &dir),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "qpc-bench", &mut script);
            return print(&script);
        }
    };
    runtime.shutdown_background();
    print(report.render(options.json).as_bytes())?;
    report.verdict()
}

async fn load_server(options: &Options, workload: &Workload) -> Result<Report> {
    let (meter, interrupted) = (Meter::new(options).await?, termination()?);
    let crowd = Crowd::new(Target::reach(options).await?, options.auth_token.as_deref()).await?;
    let outcome = tokio::select! {
        outcome = workloads::run(workload, &crowd, &meter) => outcome,
        () = interrupted => Err(anyhow!("interrupted").into()),
    };
    if !options.keep_accounts {
        let interrupted = termination()?;
        let burned = tokio::select! {
            burned = crowd.burn() => burned,
            () = interrupted => Err(anyhow!("interrupted").into()),
        };
        if let Err(cause) = burned {
            report::note(&format!(
                "warning: accounts named {}* are left ({cause}); remove them with `qpc-ops user delete`",
                crowd.prefix()
            ));
        }
    }
    outcome
}
