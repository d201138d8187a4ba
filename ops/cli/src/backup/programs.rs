//! Runs `pg_dump` and `pg_restore` on pipes. The login is in their variables, never their arguments.

use std::{
    io::{self, Read},
    path::PathBuf,
    process::Stdio,
};

use anyhow::{Context as _, anyhow};
use percent_encoding::percent_decode_str;
use qpc_dev_processes::postgres::tool;
use qpc_runtime::Fatal;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::{Child, Command},
    sync::mpsc,
    task::{JoinHandle, spawn_blocking},
};

use super::{archive::ENTRY_BYTES, database::Database};
use crate::output::plain;

/// What `pg_stat_activity` calls the connection of `pg_restore`.
pub(super) const RESTORE_NAME: &str = "qpc-restore";

const PIECES_AHEAD: usize = 3;
const COMPLAINT_BYTES: u64 = 4096;

/// From this version on `pg_restore` sets `transaction_timeout`, which an older server refuses.
const SETS_TIMEOUT: u32 = 17;

pub(super) struct Program {
    name: &'static str,
    path: PathBuf,
    pub(super) major: u32,
}

pub(super) struct Dump {
    process: Process,
    pieces: mpsc::Receiver<io::Result<Vec<u8>>>,
}

pub(super) struct Load {
    process: Process,
    /// It goes on after an error, since there will be one that does no harm.
    is_lenient: bool,
}

/// Dropping it kills it.
struct Process {
    name: &'static str,
    child: Child,
    complaints: JoinHandle<String>,
}

impl Program {
    pub(super) async fn find(name: &'static str, major: u32) -> Result<Self, Fatal> {
        tool(name, major).await.map(|(path, major)| Self { name, path, major })
    }

    /// Not compressed: most of it is ciphertext, on which `pg_dump` would spend most of its time.
    pub(super) fn dump<'a>(
        &self,
        database: &Database,
        snapshot: &str,
        schemas: impl Iterator<Item = &'a String>,
    ) -> Result<Dump, Fatal> {
        let (mut output, input) = io::pipe().context("cannot make a pipe")?;
        let mut command = self.command(database, "qpc-backup");
        command
            .args([
                "--format=custom",
                "--compress=0",
                "--lock-wait-timeout=30s",
                "--no-privileges",
                "--no-publications",
                "--no-subscriptions",
                "--no-security-labels",
            ])
            .arg(format!("--snapshot={snapshot}"))
            .args(schemas.map(|schema| format!("--schema={schema}")))
            .stdin(Stdio::null())
            .stdout(input);
        let (sender, pieces) = mpsc::channel(PIECES_AHEAD);
        let process = self.start(command)?;
        spawn_blocking(move || {
            loop {
                let mut piece = Vec::with_capacity(ENTRY_BYTES);
                let read = output.by_ref().take(ENTRY_BYTES as u64).read_to_end(&mut piece);
                if matches!(read, Ok(0)) || sender.blocking_send(read.map(|_| piece)).is_err() {
                    break;
                }
            }
        });
        Ok(Dump { process, pieces })
    }

    /// `server` is the database's major version.
    pub(super) fn load(&self, database: &Database, server: u32) -> Result<Load, Fatal> {
        let is_lenient = self.major >= SETS_TIMEOUT && server < SETS_TIMEOUT;
        let mut command = self.command(database, RESTORE_NAME);
        command
            .args(["--format=custom", "--no-owner", "--no-privileges", "--no-tablespaces"])
            .args((!is_lenient).then_some("--single-transaction"))
            .stdin(Stdio::piped())
            .stdout(Stdio::null());
        Ok(Load { process: self.start(command)?, is_lenient })
    }

    fn command(&self, Database { url, options }: &Database, application: &str) -> Command {
        let mut command = Command::new(&self.path);
        command.args(["--no-password", &format!("--dbname=application_name={application}")]);
        command
            .env("LC_ALL", "C")
            .env("PGCONNECT_TIMEOUT", "15")
            .env_remove("PGSERVICE")
            .env_remove("PGHOSTADDR");
        match options.get_socket() {
            Some(folder) => command.env("PGHOST", folder),
            None => command.env("PGHOST", options.get_host().trim_matches(['[', ']'])),
        };
        command.env("PGPORT", options.get_port().to_string()).env("PGUSER", options.get_username());
        command.env("PGDATABASE", options.get_database().unwrap_or(options.get_username()));
        command.envs(options.get_options().map(|options| ("PGOPTIONS", options)));
        if let Some(password) = url.password() {
            command.env("PGPASSWORD", &*percent_decode_str(password).decode_utf8_lossy());
        }
        let parameters = || url.query_pairs().map(|(name, value)| (name.replace('-', ""), value));
        // The services trust the system's roots unless a CA is named. libpq can from version 16 on.
        if self.major >= 16
            && parameters().any(|(name, value)| name == "sslmode" && value == "verify-full")
            && std::env::var_os("PGSSLROOTCERT").is_none()
        {
            command.env("PGSSLROOTCERT", "system");
        }
        for (name, value) in parameters() {
            let variable = match name.as_str() {
                "password" => "PGPASSWORD",
                "sslmode" => "PGSSLMODE",
                "sslrootcert" | "sslca" => "PGSSLROOTCERT",
                "sslcert" => "PGSSLCERT",
                "sslkey" => "PGSSLKEY",
                _ => continue,
            };
            command.env(variable, &*value);
        }
        command
    }

    /// In a group of its own, Ctrl-C reaches it only through this process.
    fn start(&self, mut command: Command) -> Result<Process, Fatal> {
        command.stderr(Stdio::piped()).process_group(0).kill_on_drop(true);
        let mut child =
            command.spawn().with_context(|| format!("cannot run {}", self.path.display()))?;
        let mut stderr = child.stderr.take().context("a child has no standard error")?;
        let complaints = tokio::spawn(async move {
            let mut text = Vec::new();
            let _ = (&mut stderr).take(COMPLAINT_BYTES).read_to_end(&mut text).await;
            let _ = tokio::io::copy(&mut stderr, &mut tokio::io::sink()).await;
            String::from_utf8_lossy(&text).into_owned()
        });
        Ok(Process { name: self.name, child, complaints })
    }
}

impl Dump {
    pub(super) async fn next(&mut self) -> Result<Option<Vec<u8>>, Fatal> {
        Ok(self.pieces.recv().await.transpose().context("cannot read from pg_dump")?)
    }

    /// Only this tells whether the pieces were all of it.
    pub(super) async fn finish(mut self) -> Result<(), Fatal> {
        self.process.finish(|_| false).await
    }
}

impl Load {
    pub(super) async fn write(&mut self, piece: &[u8]) -> Result<(), Fatal> {
        let input = self.process.child.stdin.as_mut().context("pg_restore takes no more")?;
        if let Err(error) = input.write_all(piece).await {
            self.process.finish(|_| false).await?;
            return Err(anyhow!("pg_restore ended early: {error}").into());
        }
        Ok(())
    }

    pub(super) async fn finish(mut self) -> Result<(), Fatal> {
        self.process
            .finish(|complaints| self.is_lenient && only_timeout_was_refused(complaints))
            .await
    }
}

impl Process {
    async fn finish(&mut self, is_harmless: impl Fn(&str) -> bool) -> Result<(), Fatal> {
        let status =
            self.child.wait().await.with_context(|| format!("cannot wait for {}", self.name))?;
        let complaints = (&mut self.complaints).await.unwrap_or_default();
        if status.success() || is_harmless(&complaints) {
            return Ok(());
        }
        // The lines after the first may quote a row.
        let cause = complaints
            .lines()
            .find(|line| line.contains("error") && !line.contains("transaction_timeout"));
        let cause = plain(cause.or(complaints.lines().next()).unwrap_or("it said nothing"));
        Err(anyhow!("{} failed ({status}): {cause}; mend that, and run this again", self.name)
            .into())
    }
}

fn only_timeout_was_refused(complaints: &str) -> bool {
    complaints.contains("Command was: SET transaction_timeout = 0;")
        && complaints.trim_end().ends_with("errors ignored on restore: 1")
}

#[cfg(test)]
mod tests {
    use qpc_runtime::config::Secret;

    use super::*;

    #[test]
    fn the_whole_login_is_in_variables_and_none_of_it_in_arguments() {
        let url = "postgres://own:s%40cret@[::1]:5433/chat?ssl-mode=verify-full&ssl-ca=/ca.crt";
        let program = Program { name: "pg_dump", path: "pg_dump".into(), major: 17 };
        let command =
            program.command(&Database::at(&Secret::new(url)).unwrap().beside("other"), "test");
        let variables: Vec<_> = command
            .as_std()
            .get_envs()
            .filter_map(|(name, value)| Some(format!("{}={}", name.display(), value?.display())))
            .collect();
        for expected in [
            "PGHOST=::1",
            "PGPORT=5433",
            "PGUSER=own",
            "PGPASSWORD=s@cret",
            "PGDATABASE=other",
            "PGSSLMODE=verify-full",
            "PGSSLROOTCERT=/ca.crt",
        ] {
            assert!(variables.contains(&expected.into()), "{expected} is not in {variables:?}");
        }
        assert_eq!(
            Vec::from_iter(command.as_std().get_args()),
            ["--no-password", "--dbname=application_name=test"]
        );
    }

    #[test]
    fn an_older_server_may_refuse_the_timeout_and_nothing_else() {
        let refusal = "pg_restore: error: could not execute query: ERROR:  unrecognized configuration parameter \"transaction_timeout\"\nCommand was: SET transaction_timeout = 0;\n";
        let ending = |count| format!("pg_restore: warning: errors ignored on restore: {count}\n");
        assert!(only_timeout_was_refused(&format!("{refusal}{}", ending(1))));
        for other in [format!("{refusal}{}", ending(11)), refusal.into(), ending(1)] {
            assert!(!only_timeout_was_refused(&other), "{other}");
        }
    }
}
