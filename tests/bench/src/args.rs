//! The commands and their options.

use std::{num::NonZeroUsize, path::PathBuf, time::Duration};

use clap::{Parser, Subcommand, ValueEnum, builder::FalseyValueParser, value_parser};

use crate::{meter::Watched, tally::STAMP_BYTES};

const AFTER_HELP: &str = "\
It signs up accounts named bench-…, and burns them at the end. Each leaves a tombstone in the
key directory, so prefer a staging server.

Exit codes: 0 done, 1 failed or a message did not arrive, 2 bad usage, 3 a wrong sign-up token,
4 server unreachable, 5 a certificate failed.";

/// Puts load on a quicprochat server, and checks that every message arrives
#[derive(Parser)]
#[command(name = "qpc-bench", version, propagate_version = true, after_help = AFTER_HELP)]
pub struct Args {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) options: Options,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Global options")]
pub(crate) struct Options {
    /// The server
    #[arg(long, global = true, env = "QPC_SERVER", value_name = "HOST:PORT")]
    pub(crate) server: Option<String>,
    /// The name in its certificate [default: its host]
    #[arg(long, global = true, env = "QPC_SERVER_NAME", value_name = "NAME")]
    pub(crate) server_name: Option<String>,
    /// A CA, or its own certificate as a pin [default: the system's roots]
    #[arg(long, global = true, env = "QPC_CA_CERT", value_name = "FILE")]
    pub(crate) ca_cert: Option<PathBuf>,
    /// Its sign-up token
    #[arg(long, global = true, env = "QPC_AUTH_TOKEN", value_name = "TOKEN")]
    #[arg(hide_env_values = true)]
    pub(crate) auth_token: Option<String>,
    /// auto tries QUIC, then TCP
    #[arg(long, global = true, env = "QPC_TRANSPORT", value_enum, default_value_t)]
    #[arg(ignore_case = true)]
    pub(crate) transport: Transport,
    /// Accept any certificate, which lets anyone on the path pose as the server
    #[arg(long, global = true, env = "QPC_DANGER_ACCEPT_INVALID_CERTS")]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    pub(crate) danger_accept_invalid_certs: bool,
    /// Count the CPU and memory of a process on this machine with its children, or of the one that serves these metrics. It may be repeated
    #[arg(long, global = true, value_name = "NAME=PID|NAME=URL")]
    pub(crate) watch: Vec<Watched>,
    /// Leave the accounts on the server
    #[arg(long, global = true)]
    pub(crate) keep_accounts: bool,
    /// Threads that make the load
    #[arg(long, global = true, default_value = "1", value_name = "N", value_parser = threads)]
    pub(crate) threads: NonZeroUsize,
    /// Print one JSON object
    #[arg(long, global = true, env = "QPC_JSON", value_parser = FalseyValueParser::new())]
    pub(crate) json: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Transport {
    #[default]
    Auto,
    Quic,
    Tcp,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    #[command(flatten)]
    Workload(Workload),
    #[command(flatten)]
    Peer(Peer),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    Manual { dir: PathBuf },
}

#[derive(Subcommand)]
pub(crate) enum Workload {
    /// In each pair, one writes and the other reads
    Pairs {
        #[command(flatten)]
        pairs: Pairs,
        /// Use whole clients, with MLS and homes on the disk, in place of ready-made ciphertext
        #[arg(long)]
        mls: bool,
    },
    /// One group, in which every device reads
    FanOut {
        /// Devices in the group
        #[arg(long, default_value = "100", value_name = "N", value_parser = count())]
        devices: u32,
        /// How many of them write
        #[arg(long, default_value = "8", value_name = "N", value_parser = count())]
        senders: u32,
        #[command(flatten)]
        pace: Pace,
        #[command(flatten)]
        size: Size,
    },
    /// Devices that are logged in and silent
    Idle {
        /// Devices, in direct chats of two
        #[arg(long, default_value = "200", value_name = "N", value_parser = count())]
        connections: u32,
        /// How long they stay silent
        #[arg(long, default_value = "10", value_name = "S", value_parser = seconds)]
        seconds: Duration,
    },
    /// Devices that all lose their connections, and come back at once
    Storm {
        /// Devices, in direct chats of two
        #[arg(long, default_value = "200", value_name = "N", value_parser = count())]
        connections: u32,
        /// Wait until you restart the gateway, in place of hanging up
        #[arg(long)]
        await_restart: bool,
    },
    /// Logins by password, each on a new connection
    Logins {
        /// Accounts that log in again and again
        #[arg(long, default_value = "8", value_name = "N", value_parser = count())]
        accounts: u32,
        #[command(flatten)]
        pace: Pace,
    },
    /// Devices that return to a backlog
    CatchUp {
        /// Devices, each with a direct chat of its own
        #[arg(long, default_value = "8", value_name = "N", value_parser = count())]
        readers: u32,
        /// What waits for each
        #[arg(long, default_value = "10000", value_name = "N", value_parser = count())]
        messages: u32,
        #[command(flatten)]
        size: Size,
    },
}

#[derive(Subcommand)]
pub(crate) enum Peer {
    /// For comparison: `pairs` on an XMPP server that archives, by direct TLS
    Xmpp {
        #[command(flatten)]
        pairs: Pairs,
        /// The password of its users s0, r0, s1, r1 and so on
        #[arg(long, env = "QPC_PASSWORD", hide_env_values = true)]
        password: String,
    },
    /// For comparison: PostgreSQL alone, storing one message of each pair in every transaction
    Postgres {
        #[command(flatten)]
        pairs: Pairs,
        /// A database in which it may make and drop a schema
        #[arg(long, env = "QPC_DATABASE_URL", value_name = "URL", hide_env_values = true)]
        database_url: String,
    },
}

#[derive(clap::Args)]
pub(crate) struct Pairs {
    /// Pairs of a sender and a reader
    #[arg(long, default_value = "16", value_name = "N", value_parser = count())]
    pub(crate) pairs: u32,
    #[command(flatten)]
    pub(crate) pace: Pace,
    #[command(flatten)]
    pub(crate) size: Size,
}

#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Pace {
    /// How long to measure for
    #[arg(long, default_value = "10", value_name = "S", value_parser = seconds)]
    pub(crate) seconds: Duration,
    /// Start this many a second in all, whatever becomes of them [default: each waits for its last]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000_000))]
    pub(crate) rate: Option<u32>,
}

#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Size {
    /// The size of a message
    #[arg(long, default_value = "512", value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(STAMP_BYTES as i64..=1 << 20))]
    pub(crate) bytes: u32,
}

fn count() -> clap::builder::RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=1_000_000)
}

fn threads(text: &str) -> Result<NonZeroUsize, &'static str> {
    text.parse().ok().filter(|count: &NonZeroUsize| count.get() <= 256).ok_or("give 1 to 256")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim().parse().ok().filter(|seconds| (0.1..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds from 0.1 to 86400")
}
