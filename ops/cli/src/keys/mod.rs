//! `keys`: rotates the server's keys.
//!
//! Every kind is staged, so that all replicas accept it; switched to; and later retired. Each step
//! can be repeated, and leaves a state from which the server starts and the command resumes.

mod authority;
mod db_key;
mod db_password;
mod internal_ca;
mod keyring;
mod ledger;
mod opaque;
mod outcome;
mod pair;
mod replicas;
mod server;
mod tls;
mod token;
mod vault;

use std::time::Duration;

use qpc_runtime::{Fatal, keys};

use self::server::Server;
use crate::{
    args::{Target, lifetime},
    output::Output,
};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show every version of every key, with its state. It shows no secret
    List,
    /// Make a new key and switch to it. The old one goes on working until it is retired
    Rotate {
        #[command(flatten)]
        options: Options,
        #[command(flatten)]
        certificate: tls::Source,
    },
    /// End the keys that `rotate` has replaced
    Retire(Options),
}

#[derive(clap::Args, Default)]
pub(crate) struct Options {
    kind: Kind,
    /// Only say what would change
    #[arg(long)]
    dry_run: bool,
    /// Retire `opaque` even though that locks accounts out
    #[arg(long)]
    yes: bool,
    /// How long each step may wait for the replicas
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = lifetime)]
    timeout: Duration,
    /// With --release: replace the pods, for a cluster that does not update mounted Secrets
    #[arg(long)]
    restart: bool,
    /// With --release: also change a Secret that is your own. Whatever manages it must not change it back
    #[arg(long)]
    overwrite: bool,
}

#[derive(clap::ValueEnum, Clone, Copy, Default, PartialEq, Eq)]
enum Kind {
    /// The token that signing up requires
    #[default]
    AuthToken,
    /// Seals login tokens
    Session,
    /// The certificate that clients see
    Tls,
    /// The CA between services, and their certificates
    InternalCa,
    /// The domain's identity towards its peers
    Federation,
    /// Wraps the keys that are in the database
    DbKey,
    /// Protects password records
    Opaque,
    /// Signs the key log's checkpoints
    Transparency,
    /// The passwords of the database's roles
    DbPassword,
}

pub(crate) async fn run(target: &Target, out: Output, command: Command) -> Result<(), Fatal> {
    match command {
        Command::List => list(&mut Server::read(target).await?, out).await,
        Command::Rotate { options, certificate } => {
            let kind = options.kind;
            certificate.check(kind == Kind::Tls)?;
            let server = &mut Server::change(target, "keys rotate", options).await?;
            let rotated = match kind {
                Kind::AuthToken => token::rotate(server).await,
                Kind::Tls => tls::rotate(server, &certificate).await,
                Kind::InternalCa => internal_ca::rotate(server).await,
                Kind::DbKey => db_key::rotate(server).await,
                Kind::DbPassword => db_password::rotate(server).await,
                Kind::Session | Kind::Federation | Kind::Opaque | Kind::Transparency => {
                    keyring::rotate(server, kind).await
                }
            };
            rotated?.print(out, &server.options)
        }
        Command::Retire(options) => {
            let kind = options.kind;
            let server = &mut Server::change(target, "keys retire", options).await?;
            let retired = match kind {
                Kind::AuthToken => token::retire(server).await,
                Kind::Tls => tls::retire(server).await,
                Kind::InternalCa => internal_ca::retire(server).await,
                Kind::DbKey => db_key::retire(server).await,
                Kind::DbPassword => db_password::retire(server).await,
                Kind::Opaque => opaque::retire(server).await,
                Kind::Session | Kind::Federation | Kind::Transparency => {
                    keyring::retire(server, kind).await
                }
            };
            retired?.print(out, &server.options)
        }
    }
}

async fn list(server: &mut Server, out: Output) -> Result<(), Fatal> {
    let mut lines = Vec::new();
    for &kind in <Kind as clap::ValueEnum>::value_variants() {
        let versions = match kind {
            Kind::AuthToken => token::list(server).await,
            Kind::Tls => tls::list(server).await,
            Kind::InternalCa => internal_ca::list(server).await,
            Kind::DbKey => db_key::list(server).await,
            Kind::DbPassword => db_password::list(server).await,
            Kind::Opaque => opaque::list(server).await,
            Kind::Session | Kind::Federation | Kind::Transparency => {
                keyring::list(server, kind).await
            }
        };
        lines.extend(versions?.iter().map(|version| version.line(kind)));
    }
    out.table(&lines)
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::AuthToken => keys::AUTH_TOKEN,
            Self::Session => keys::SESSION,
            Self::Tls => keys::TLS,
            Self::InternalCa => keys::INTERNAL_CA,
            Self::Federation => keys::FEDERATION,
            Self::DbKey => keys::DB_KEY,
            Self::Opaque => keys::OPAQUE,
            Self::Transparency => keys::TRANSPARENCY,
            Self::DbPassword => keys::DB_PASSWORD,
        }
    }
}
