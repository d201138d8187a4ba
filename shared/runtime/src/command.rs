//! How the server's commands start, print and end.

use std::{
    fs,
    io::{self, Write},
    path::Path,
    process::ExitCode,
};

use anyhow::{Context as _, anyhow};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::Fatal;

/// Writes to standard output. A reader that has gone away, such as `head`, is no error.
pub fn print(bytes: &[u8]) -> Result<(), Fatal> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(anyhow!("cannot write to standard output: {error}").into())
        }
        _ => Ok(()),
    }
}

/// A page for `command`, and one for each of its subcommands.
pub fn write_manual(command: clap::Command, folder: &Path) -> Result<(), Fatal> {
    let written =
        fs::create_dir_all(folder).and_then(|()| clap_mangen::generate_to(command, folder));
    Ok(written.with_context(|| format!("cannot write to {}", folder.display()))?)
}

/// Reports an error on standard error, and gives the exit code.
pub fn conclude(outcome: Result<(), Fatal>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    for line in error.to_string().lines() {
        let _ = writeln!(io::stderr(), "error: {line}");
    }
    ExitCode::from(error.exit_code())
}

/// Each TCP connection takes a descriptor, and the usual soft limit is 1,024.
pub fn raise_file_limit() {
    // macOS reports no hard limit, and refuses to grant that much.
    const MACOS_LIMIT: nix::libc::rlim_t = 10_240;
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE)
        && setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_err()
    {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, soft.max(MACOS_LIMIT), hard);
    }
}
