//! The commands and their options.

use std::{path::PathBuf, time::Duration};

use clap::{Parser, Subcommand};
use clap_complete::Shell;
use qpc_cache::keys::Label;
use qpc_identity::Domain;
use qpc_runtime::config::ByteSize;

const AFTER_HELP: &str = "\
With neither --data-dir nor --config, it reads the QPC_* variables and qpc-server.toml or .yaml, as the server does.

Exit codes: 0 done; 1 failed; 2 bad usage or configuration; 4 the database is unreachable.";

/// Looks after a quicprochat server
#[derive(Parser)]
#[command(name = "qpc-ops", version, propagate_version = true, after_help = AFTER_HELP)]
pub(crate) struct Args {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) target: Target,
    /// Print one JSON object per line
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

/// The server to work on.
#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Target {
    /// The folder of a running `qpc-server dev`
    #[arg(long, global = true, value_name = "DIR", conflicts_with = "config")]
    pub(crate) data_dir: Option<PathBuf>,
    /// The server's configuration file [env: QPC_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Manage the API keys of the build cache
    #[command(subcommand)]
    CacheKey(CacheKeyCommand),
    /// Look after the cache's store
    #[command(subcommand)]
    Cache(CacheCommand),
    /// Manage the other domains that this one federates with
    #[command(subcommand)]
    Peer(PeerCommand),
    /// Print a shell's completion script
    Completions { shell: Shell },
}

#[derive(Subcommand)]
pub(crate) enum PeerCommand {
    /// Print what another domain needs for `peer add`. It holds no secret
    Export,
    /// Federate with the domain whose `peer export` this is. Its operator must do the same with this one's
    Add {
        /// - is standard input
        file: PathBuf,
    },
    /// Show each peer's state, its backlog, and why its link is down
    List,
    /// Refuse a domain, however it is listed or found. What it has yet to copy waits, within retention
    Block { domain: Domain },
    /// Undo `block`
    Unblock { domain: Domain },
    /// Forget a peer and its key. No message is deleted
    Remove { domain: Domain },
}

#[derive(Subcommand)]
pub(crate) enum CacheCommand {
    /// Let a restored or moved database delete from the store. Every object that it does not know then goes
    Adopt {
        /// Confirm that no other database uses the store
        #[arg(long, required = true)]
        yes: bool,
    },
}

#[derive(Subcommand)]
pub(crate) enum CacheKeyCommand {
    /// Make a key and print it. It cannot be shown again
    Create {
        /// What `list`, `revoke` and the audit log call it
        name: Label,
        /// It can download, but not upload or delete
        #[arg(long)]
        read_only: bool,
        /// Keys of one project see the same artifacts, and no others
        #[arg(long, default_value = "default")]
        project: Label,
        /// How long it works, such as 12h or 90d [default: until it is revoked]
        #[arg(long, visible_alias = "expires", value_name = "TIME", value_parser = lifetime)]
        expires_in: Option<Duration>,
        /// What it may have stored, such as 20GiB [default: the server's cache.key_quota]
        #[arg(long, value_name = "SIZE")]
        quota: Option<ByteSize>,
        /// Only say whether it would work
        #[arg(long)]
        dry_run: bool,
    },
    /// List every key, with its state and what it has stored
    List,
    /// End a key at once. Its artifacts stay
    Revoke {
        name: Label,
        /// Only say whether it would work
        #[arg(long)]
        dry_run: bool,
    },
    /// Show what keys have done, and what was refused
    Audit {
        /// Only the keys of this name
        name: Option<Label>,
        /// How many of the latest entries
        #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
        last: u32,
    },
}

fn lifetime(text: &str) -> Result<Duration, &'static str> {
    let century = Duration::from_secs(100 * 365 * 86_400);
    humantime::parse_duration(text)
        .ok()
        .filter(|time| (Duration::from_secs(1)..=century).contains(time))
        .ok_or("give a time from 1s to 100 years with its unit, such as 12h or 90d")
}
