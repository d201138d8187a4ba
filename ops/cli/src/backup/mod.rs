//! `backup`: encrypted archives of a whole server.

use qpc_runtime::Fatal;

use crate::{args::Target, output::Output};

#[derive(clap::Subcommand)]
pub(crate) enum Command {}

pub(crate) async fn run(_: &Target, _: Output, command: Command) -> Result<(), Fatal> {
    match command {}
}
