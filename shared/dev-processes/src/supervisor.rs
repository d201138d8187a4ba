//! Starts, restarts and stops the child processes of a development stack.
//!
//! Linux ties a child to the thread that started it, so none of this may move to a spawned task.

use std::{
    env,
    ffi::OsString,
    fs,
    future::pending,
    io,
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context as _, ensure};
use futures::future::join_all;
use nix::{
    sys::signal::{Signal, kill},
    unistd::{Pid, getpid},
};
use qpc_dev_folder::{Folder, folder};
use tokio::{
    process::{self, Command},
    time::{sleep, timeout},
};

use super::{
    POLL,
    launch::{self, Account, Launch},
};

const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(2);

/// How long a survivor of an earlier stack has to end, before SIGKILL and again after it.
/// PostgreSQL itself gives a child that hangs five seconds.
const ORPHAN_GRACE: Duration = Duration::from_secs(15);

/// A child process, as it is started each time.
pub struct Program {
    /// Names its files in `run/`.
    pub name: &'static str,
    pub command: Vec<OsString>,
    /// Its whole environment.
    pub variables: Vec<(OsString, OsString)>,
    pub account: Option<Account>,
    /// Where its output goes, if not to the stack's standard error.
    pub log: Option<PathBuf>,
    /// A file that a crash leaves behind and that would stop the next start.
    pub leftover: Option<PathBuf>,
    /// Asks it to stop in good order, for which it has `grace`.
    pub stop: Signal,
    pub grace: Duration,
    /// Ends it at once.
    pub abort: Signal,
}

pub struct Supervisor {
    launcher: Launcher,
    children: Vec<Child>,
}

struct Launcher {
    executable: PathBuf,
    run: PathBuf,
}

struct Child {
    program: Program,
    process: process::Child,
}

impl Supervisor {
    pub fn new(folder: &Folder) -> anyhow::Result<Self> {
        let executable = env::current_exe().context("cannot find this program's file")?;
        let launcher = Launcher { executable, run: folder.subfolder("run")? };
        Ok(Self { launcher, children: Vec::new() })
    }

    /// The file of `qpc-server` itself.
    pub fn executable(&self) -> &Path {
        &self.launcher.executable
    }

    /// Ends whatever a stack that was killed has left running, and empties `run/`.
    pub async fn end_orphans(&self) -> anyhow::Result<()> {
        for entry in fs::read_dir(&self.launcher.run)? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "lock") {
                end_holder(&path)
                    .await
                    .with_context(|| format!("cannot free {}", path.display()))?;
            } else {
                folder::remove(&path)
                    .with_context(|| format!("cannot remove {}", path.display()))?;
            }
        }
        Ok(())
    }

    pub fn start(&mut self, program: Program) -> anyhow::Result<()> {
        let process = self.launcher.launch(&program)?;
        self.children.push(Child { program, process });
        Ok(())
    }

    /// Runs `program` to its end.
    pub async fn complete(&mut self, program: Program) -> anyhow::Result<ExitStatus> {
        self.start(program)?;
        let status =
            self.children.last_mut().context("no child is running")?.process.wait().await?;
        self.exited();
        Ok(status)
    }

    /// A child that has ended, which is then forgotten. For use while the stack starts.
    pub fn exited(&mut self) -> Option<(&'static str, ExitStatus)> {
        let (index, status) = (self.children.iter_mut().enumerate())
            .find_map(|(index, child)| Some((index, child.process.try_wait().ok()??)))?;
        let name = self.children.remove(index).program.name;
        self.launcher.forget(name);
        Some((name, status))
    }

    /// Restarts each child that dies. It never returns.
    pub async fn keep_running(&mut self) {
        join_all(self.children.iter_mut().map(|child| child.keep_running(&self.launcher))).await;
        pending().await
    }

    /// Stops the children one by one, the last to have started first.
    pub async fn stop(&mut self) {
        while let Some(Child { program, mut process }) = self.children.pop() {
            for signal in [program.stop, program.abort, Signal::SIGKILL] {
                let Some(pid) = pid(&process) else { break };
                send(pid, signal);
                if timeout(program.grace, process.wait()).await.is_err() {
                    tracing::warn!(process = program.name, "a process is slow to stop");
                }
            }
            self.launcher.forget(program.name);
        }
    }
}

impl Child {
    async fn keep_running(&mut self, launcher: &Launcher) {
        let (process, mut delay) = (self.program.name, FIRST_DELAY);
        loop {
            let started = Instant::now();
            let status = match self.process.wait().await {
                Ok(status) => status.to_string(),
                Err(error) => error.to_string(),
            };
            launcher.forget(process);
            tracing::warn!(process, status, "a process ended; starting it again");
            if started.elapsed() > LONGEST_DELAY {
                delay = FIRST_DELAY;
            }
            sleep(delay).await;
            delay = LONGEST_DELAY.min(2 * delay);
            match launcher.launch(&self.program) {
                Ok(restarted) => self.process = restarted,
                Err(error) => {
                    tracing::error!(process, error = format!("{error:#}"), "cannot start")
                }
            }
        }
    }
}

impl Launcher {
    fn launch(&self, program: &Program) -> anyhow::Result<process::Child> {
        let launch = Launch {
            lock: self.file(program.name, "lock"),
            parent: getpid().as_raw(),
            orphan_signal: program.abort as i32,
            account: program.account,
        };
        let mut command = Command::new(&self.executable);
        command.arg(launch::MARKER).arg(serde_json::to_string(&launch)?).args(&program.command);
        command.env_clear().envs(program.variables.iter().cloned());
        // In a group of its own, Ctrl-C does not reach it before its turn to stop.
        command.process_group(0).stdin(Stdio::null()).stdout(io::stderr());
        if let Some(path) = &program.log {
            let log = folder::private_file().append(true).open(path);
            let log = log.with_context(|| format!("cannot write {}", path.display()))?;
            command.stdout(log.try_clone()?).stderr(log);
        }
        if program.account.is_some() {
            // The account may have no access to the stack's working folder.
            command.current_dir("/");
        }
        if let Some(path) = &program.leftover {
            folder::remove(path).with_context(|| format!("cannot remove {}", path.display()))?;
        }
        let process = command.spawn().with_context(|| format!("cannot start {}", program.name))?;
        let pid = pid(&process).context("the process has no id")?;
        if let Err(error) = folder::write(&self.file(program.name, "pid"), &format!("{pid}\n")) {
            tracing::warn!(error = format!("{error:#}"), "a process runs without its pid file");
        }
        Ok(process)
    }

    fn forget(&self, name: &str) {
        // Nothing here trusts a pid file, so one that stays does no harm.
        let _ = fs::remove_file(self.file(name, "pid"));
    }

    fn file(&self, name: &str, extension: &str) -> PathBuf {
        self.run.join(name).with_extension(extension)
    }
}

async fn end_holder(lock: &Path) -> anyhow::Result<()> {
    // On SIGQUIT, PostgreSQL takes its own children along and frees its shared memory.
    let is_postgres = lock.file_stem().is_some_and(|name| name == super::postgres::NAME);
    for signal in [if is_postgres { Signal::SIGQUIT } else { Signal::SIGKILL }, Signal::SIGKILL] {
        let Some(pid) = launch::holder(lock)? else { break };
        tracing::info!(pid = pid.as_raw(), "ending a process that an earlier stack left running");
        send(pid, signal);
        let give_up = Instant::now() + ORPHAN_GRACE;
        while launch::holder(lock)?.is_some() && Instant::now() < give_up {
            sleep(POLL).await;
        }
    }
    let survivor = launch::holder(lock)?.map_or(0, Pid::as_raw);
    ensure!(survivor == 0, "process {survivor} holds it and does not end; stop that process");
    Ok(())
}

/// A paused process acts on no signal until it is resumed.
fn send(pid: Pid, signal: Signal) {
    // It fails only for a process that is gone or not ours, which the caller's wait shows.
    let _ = kill(pid, signal).and_then(|()| kill(pid, Signal::SIGCONT));
}

/// `None` once the process has been waited for, when its id may be another's.
fn pid(process: &process::Child) -> Option<Pid> {
    process.id()?.try_into().ok().map(Pid::from_raw)
}
