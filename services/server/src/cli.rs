//! The command line.

use std::{net::SocketAddr, path::PathBuf};

use clap::{Arg, ArgAction, Command, value_parser};
use clap_complete::Shell;
use qpc_rpc::Service;
use qpc_runtime::config::flags;

use crate::{dev, services::ALL, witness};

const AFTER_HELP: &str = "\
To try it out:  qpc-server dev --data-dir ./qpc-dev

Flags override QPC_* variables, which override the configuration file.
Exit codes: 0 done; 1 failed; 2 bad usage or configuration; 4 the database is unreachable.";

pub(crate) fn command() -> Command {
    let services = Service::ALL
        .map(|service| Command::new(service.name()).about(about(service)).args(flags()));
    let all = Command::new(ALL)
        .about("Run every service in one process. It needs only QPC_DATABASE_URL")
        .args(flags());
    let migrate = Command::new("migrate")
        .about("Create or update each service's schema and role, as the database's owner")
        .args(flags());
    let completions = Command::new("completions").about("Print a shell's completion script").arg(
        Arg::new("shell").value_name("SHELL").required(true).value_parser(value_parser!(Shell)),
    );
    let manual = Command::new("manual")
        .about("Write the manual pages into a folder")
        .arg(Arg::new("dir").value_name("DIR").required(true).value_parser(value_parser!(PathBuf)));
    let health = Command::new("health")
        .about("Exit with 0 if the server on this machine is ready, and else with 1")
        .args(
            flags()
                .into_iter()
                .filter(|flag| ["config", "metrics.listen"].contains(&flag.get_id().as_str())),
        );
    Command::new("qpc-server")
        .about("The quicprochat server")
        .version(env!("CARGO_PKG_VERSION"))
        .propagate_version(true)
        .subcommand_required(true)
        .arg_required_else_help(true)
        .after_help(AFTER_HELP)
        .subcommands([dev(), all])
        .subcommands(services)
        .subcommands([witness(), migrate, check_config(), health, completions, manual])
}

fn about(service: Service) -> &'static str {
    match service {
        Service::Gateway => "Run the gateway, which clients connect to",
        Service::Auth => "Run the service for accounts, logins and KeyPackages",
        Service::Delivery => "Run the service that stores and orders encrypted messages",
        Service::KeyTransparency => "Run the verifiable directory of account keys",
        Service::Cache => "Run the store of encrypted attachments and build artifacts",
        Service::Federation => "Run the links to other domains",
    }
}

fn dev() -> Command {
    Command::new("dev")
        .about("Run every service on loopback, with a private PostgreSQL")
        .after_help(
            "When all is ready, `. DIR/env` points qpc at the stack. \
             QPC_POSTGRES_BIN names the folder of the PostgreSQL programs to use.",
        )
        .args([
            Arg::new("dir")
                .long("data-dir")
                .value_name("DIR")
                .required(true)
                .value_parser(value_parser!(PathBuf))
                .help("Holds the database, the keys and the file `env`. It is created if need be"),
            Arg::new("port").long("port").value_name("N").value_parser(value_parser!(u16)).help(
                "The port for clients; 0 picks a free one and keeps it \
                 [default: the one that DIR last had, or 5001]",
            ),
            Arg::new("domain").long("domain").value_name("DOMAIN").help(
                "The part of every address after the @ [default: the one in DIR, or localhost]",
            ),
            Arg::new("split")
                .long("split")
                .action(ArgAction::SetTrue)
                .help("Run each service as its own process, and restart any that dies"),
            Arg::new("pooler")
                .long("pooler")
                .value_name("IP:PORT")
                .value_parser(value_parser!(SocketAddr))
                .help("Reach PostgreSQL through a pooler that you run there, such as PgBouncer"),
        ])
        .args(flags().into_iter().filter(|flag| {
            flag.get_id() != "domain" && !dev::ignores_setting(flag.get_id().as_str())
        }))
}

fn witness() -> Command {
    Command::new(witness::COMMAND)
        .about("Audit other people's key directories, and cosign their checkpoints. It needs no database")
        .arg(Arg::new("print-key").long("print-key").action(ArgAction::SetTrue).help("Print this witness's public key, which is made if need be, and exit"))
        .arg(Arg::new("follow-restore").long("follow-restore").num_args(2..=3).value_names(["DOMAIN", "GENERATION", "KEY"]).conflicts_with("print-key").help("Accept that this domain was restored from a backup, and exit. The witness then forgets what it has cosigned for it. KEY is needed only if the restore has brought an earlier key back"))
        .args(flags().into_iter().filter(|flag| witness::takes_setting(flag.get_id().as_str())))
}

fn check_config() -> Command {
    let names = Service::ALL.map(Service::name).into_iter().chain([ALL, witness::COMMAND]);
    Command::new("check-config")
        .about("Report every mistake in the configuration, without opening a port or the database")
        .args([
            Arg::new("service")
                .value_name("SERVICE")
                .value_parser(names.collect::<Vec<_>>())
                .default_value(ALL)
                .help("The command that the configuration is for"),
            Arg::new("json").long("json").action(ArgAction::SetTrue).help("Print one JSON object"),
        ])
        .args(flags())
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_two_arguments_of_a_command_clash() {
        super::command().debug_assert();
    }
}
