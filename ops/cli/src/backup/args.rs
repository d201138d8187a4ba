//! The commands under `backup`, and their options.

use std::{path::PathBuf, time::Duration};

use crate::args::lifetime;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Write one encrypted archive of the database, the files and the keys, while the server runs
    Create(Create),
    /// Restore an archive into a scratch database, and check all of it
    Verify(Verify),
    /// Restore an archive into an empty --data-dir, or into the empty database of a configuration
    Restore(Restore),
    /// Tell clients and peers that the database has gone back in time by other means, such as point-in-time recovery
    Restored {
        /// Do not ask
        #[arg(long)]
        yes: bool,
    },
    /// Show the archives, oldest first
    List {
        /// A folder or s3://BUCKET/PREFIX [default: wherever this server's archives were written]
        folder: Option<String>,
    },
    /// Delete old archives. The newest verified one always stays
    Prune(Prune),
    /// Create, verify and prune, as a schedule does. It does not ask
    Run(Run),
}

#[derive(clap::Args)]
pub(crate) struct Create {
    /// A file or s3://BUCKET/KEY. In a folder, or after a final /, it gets a name with the time
    #[arg(long, short, value_name = "FILE")]
    pub(super) output: String,
    #[command(flatten)]
    pub(super) contents: Contents,
    /// Then verify it, which takes no identity
    #[arg(long)]
    pub(super) verify: bool,
    /// Replace a file of that name without asking
    #[arg(long)]
    pub(super) yes: bool,
}

#[derive(clap::Args)]
pub(super) struct Contents {
    /// An age public key to encrypt to. Repeat it, or use commas [default: QPC_BACKUP_PASSPHRASE]
    #[arg(
        long = "recipient",
        short,
        value_name = "KEY",
        value_delimiter = ',',
        env = "QPC_BACKUP_RECIPIENT",
        hide_env_values = true
    )]
    pub(super) recipients: Vec<String>,
    #[command(flatten)]
    pub(super) secrets: SecretsFolder,
}

#[derive(clap::Args)]
pub(super) struct SecretsFolder {
    /// The folder that `init` has filled [default: secrets, beside the configuration file]
    #[arg(long, value_name = "DIR", env = "QPC_BACKUP_SECRETS_DIR")]
    pub(super) secrets_dir: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct Verify {
    /// A file or s3://BUCKET/KEY
    #[arg(value_name = "FILE")]
    pub(super) archive: String,
    /// A file from `age-keygen`; - is standard input [default: QPC_BACKUP_PASSPHRASE]
    #[arg(long = "identity", short, value_name = "FILE")]
    pub(super) identities: Vec<PathBuf>,
}

#[derive(clap::Args)]
pub(crate) struct Restore {
    #[command(flatten)]
    pub(super) source: Verify,
    #[command(flatten)]
    pub(super) secrets: SecretsFolder,
    /// Put the keys into the Secrets of this Helm release, as the chart's restore Job does
    #[arg(long, value_name = "RELEASE", conflicts_with = "secrets_dir")]
    pub(super) secrets_of: Option<String>,
    /// Leave the configuration's certificate for clients, and its CA, as they are
    #[arg(long)]
    pub(super) keep_certificate: bool,
    /// Do not ask before replacing keys, or before taking over a store that has this server's files
    #[arg(long)]
    pub(super) yes: bool,
}

#[derive(clap::Args)]
pub(crate) struct Prune {
    /// A folder or s3://BUCKET/PREFIX [default: wherever this server's archives were written]
    pub(super) folder: Option<String>,
    #[command(flatten)]
    pub(super) retention: Retention,
    /// Only say what would go
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Do not ask
    #[arg(long)]
    pub(super) yes: bool,
}

#[derive(clap::Args)]
pub(super) struct Retention {
    /// How many of the newest stay
    #[arg(long, value_name = "N", default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) keep: u32,
    /// Of the rest, delete only those older than this, such as 30d
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub(super) older_than: Option<Duration>,
}

#[derive(clap::Args)]
pub(crate) struct Run {
    /// A folder or s3://BUCKET/PREFIX
    #[arg(long, short, value_name = "FOLDER")]
    pub(super) output: String,
    #[command(flatten)]
    pub(super) contents: Contents,
    #[command(flatten)]
    pub(super) retention: Retention,
    /// Go on, and run again whenever the newest archive is this old, such as 24h
    #[arg(long, value_name = "TIME", value_parser = lifetime)]
    pub(super) every: Option<Duration>,
}
