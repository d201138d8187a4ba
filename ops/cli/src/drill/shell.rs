//! Runs a page's commands in bash, where `qpc-ops` is this program on the drill's target.

use std::{env, ffi::OsStr, io, process::Stdio};

use anyhow::{Context as _, anyhow};
use qpc_runtime::Fatal;
use tokio::process::Command;

use super::page::{Deployment, Page};
use crate::args::Target;

/// It has no line end, so that the page's lines keep their numbers. Values reach it as variables.
fn preamble(target: &Target, deployment: Deployment) -> String {
    let ops = match deployment {
        Deployment::Compose => "docker compose run --rm -T ops".into(),
        _ => variables(target).fold(r#""$DRILL_PROGRAM""#.to_owned(), |line, (flag, name, _)| {
            format!(r#"{line} --{flag} "${name}""#)
        }),
    };
    format!(
        r#"set -euo pipefail; qpc-ops() {{ {ops} "$@"; }}; trap 'echo "+ $BASH_COMMAND"' DEBUG; "#
    )
}

/// Each option of the target that is given, with the variable that a page knows it by.
fn variables(target: &Target) -> impl Iterator<Item = (&str, &str, &OsStr)> {
    let Target { data_dir, config, release, namespace, kube_context } = target;
    [
        ("data-dir", "DATA_DIR", data_dir.as_ref().map(OsStr::new)),
        ("config", "CONFIG", config.as_ref().map(OsStr::new)),
        ("release", "RELEASE", release.as_ref().map(OsStr::new)),
        ("namespace", "NS", namespace.as_ref().map(OsStr::new)),
        ("kube-context", "KUBE_CONTEXT", kube_context.as_ref().map(OsStr::new)),
    ]
    .into_iter()
    .filter_map(|(flag, name, value)| Some((flag, name, value?)))
}

/// Stops at the first command that fails. All that they print goes to standard error.
pub(super) async fn run(page: &Page, target: &Target, deployment: Deployment) -> Result<(), Fatal> {
    let status = Command::new("bash")
        .arg("-c")
        .arg(preamble(target, deployment) + &page.script)
        .arg(&page.path)
        .env("DRILL_PROGRAM", env::current_exe().context("cannot find this program's file")?)
        .envs(variables(target).map(|(_, name, value)| (name, value)))
        .stdin(Stdio::null())
        .stdout(io::stderr())
        .kill_on_drop(true)
        .status()
        .await
        .context("cannot run bash, which a drill needs")?;
    if status.success() {
        return Ok(());
    }
    Err(anyhow!(
        "{}: the last command above failed, with {status}; the page says how to go back",
        page.path.display()
    )
    .into())
}
