//! The commands and their options.

use std::{path::PathBuf, time::Duration};

use clap::{Parser, Subcommand};
use clap_complete::Shell;
use qpc_cache::keys::Label;
use qpc_identity::Domain;
use qpc_runtime::config::{ByteSize, HostPort};

const AFTER_HELP: &str = "\
With none of --data-dir, --config and --release, it reads the QPC_* variables and qpc-server.toml or .yaml, as the server does.

Exit codes: 0 done; 1 failed; 2 bad usage or configuration; 3 the sign-up token is refused; \
4 the server, its database or Kubernetes is unreachable; 5 a proof or a certificate failed.";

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
    #[arg(long, global = true, value_name = "DIR")]
    pub(crate) data_dir: Option<PathBuf>,
    /// The server's configuration file [env: QPC_CONFIG]
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// The name of a Helm release
    #[arg(long, global = true, value_name = "NAME", value_parser = label)]
    pub(crate) release: Option<String>,
    /// Its namespace [default: that of the context]
    #[arg(long, short, global = true, value_name = "NS", value_parser = label)]
    pub(crate) namespace: Option<String>,
    /// The context of the kubeconfig [default: the current one]
    #[arg(long, global = true, value_name = "NAME")]
    pub(crate) kube_context: Option<String>,
}

#[derive(clap::Args)]
pub(crate) struct InitOptions {
    /// The part of every address after the @, for a server that is new. It cannot change later
    #[arg(long)]
    pub(crate) domain: Option<Domain>,
    /// Another name or IP address that clients use, for the certificate. Repeat it, or use commas
    #[arg(long = "host", value_name = "NAME", value_delimiter = ',')]
    pub(crate) hosts: Vec<String>,
    /// Fill a folder for each container, as compose/ mounts them
    #[arg(long, value_name = "DIR", requires = "database")]
    pub(crate) secrets_dir: Option<PathBuf>,
    /// With --secrets-dir: the PostgreSQL that will be set up with the generated password
    #[arg(long, value_name = "HOST:PORT", requires = "secrets_dir")]
    pub(crate) database: Option<HostPort>,
    /// Make the CA that clients trust, if it is missing from an earlier set-up. Every client then needs the new ca.crt
    #[arg(long, env = "QPC_NEW_CA")]
    pub(crate) new_ca: bool,
    /// Only say what would be created
    #[arg(long)]
    pub(crate) dry_run: bool,
}

/// How to reach the gateway, where the target's own way will not do.
#[derive(clap::Args)]
pub(crate) struct Route {
    /// The gateway's address, such as the one that clients use. With a configuration, QPC_SERVER sets it too
    #[arg(long, value_name = "HOST:PORT")]
    pub(crate) server: Option<String>,
    /// The name that its certificate must have [default: the host of --server, or one that it has]
    #[arg(long, value_name = "NAME")]
    pub(crate) server_name: Option<String>,
    /// The CA to trust [default: the target's own certificate, as a pin]
    #[arg(long, value_name = "FILE")]
    pub(crate) ca_cert: Option<PathBuf>,
}

impl Args {
    /// clap does not compare an option before the command with one after it.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let Target { data_dir, config, release, namespace, kube_context } = &self.target;
        let has_folder = matches!(&self.command, Command::Init(init) if init.secrets_dir.is_some());
        let targets = [data_dir.is_some(), config.is_some(), release.is_some(), has_folder];
        if targets.into_iter().filter(|&is_given| is_given).count() > 1 {
            Err("give only one of --data-dir, --config, --release and --secrets-dir")
        } else if release.is_none() && (namespace.is_some() || kube_context.is_some()) {
            Err("give --release too; `helm list` shows the releases")
        } else {
            Ok(())
        }
    }
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Create the secrets and certificates that are missing, and with --config the file itself. It overwrites nothing
    Init(InitOptions),
    /// Check the server, and say how to mend what is wrong. It changes nothing
    Doctor(Route),
    /// Pass encrypted messages and a file between two new accounts, and then burn both
    Smoke {
        #[command(flatten)]
        route: Route,
        /// How long the round trip may take. Cleaning up gets as long again
        #[arg(long, value_name = "TIME", default_value = "60s", value_parser = lifetime)]
        timeout: Duration,
    },
    /// Make, check and restore encrypted backups
    #[command(subcommand)]
    Backup(crate::backup::Command),
    /// Rotate the server's keys
    #[command(subcommand)]
    Keys(crate::keys::Command),
    /// Run the commands of runbooks while two accounts chat, and check that every message arrives
    Drill(crate::drill::Options),
    /// Manage accounts and invitations
    #[command(subcommand)]
    User(crate::user::Command),
    /// Show what operators have done with this tool
    Audit {
        /// How many of the latest entries
        #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
        last: u32,
    },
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
    /// Write the manual pages into a folder
    Manual { dir: PathBuf },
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

pub(crate) fn lifetime(text: &str) -> Result<Duration, &'static str> {
    let century = Duration::from_secs(100 * 365 * 86_400);
    humantime::parse_duration(text)
        .ok()
        .filter(|time| (Duration::from_secs(1)..=century).contains(time))
        .ok_or("give a time from 1s to 100 years with its unit, such as 12h or 90d")
}

/// It becomes part of a URL's path and of a label selector.
fn label(text: &str) -> Result<String, &'static str> {
    let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    if (1..=63).contains(&text.len()) && text.bytes().all(is_plain) {
        Ok(text.to_owned())
    } else {
        Err("give up to 63 small letters, digits and hyphens")
    }
}
