//! The step between a development stack and each of its child processes.
//!
//! The stack runs this program again, which prepares its own process and then becomes the child.
//! It takes a POSIX lock, which lasts across `exec` and ends with the process. The kernel names a
//! lock's holder, so a later stack finds a survivor without trusting a pid file.

use std::{
    env,
    ffi::OsString,
    fs::File,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context as _, anyhow, ensure};
use nix::{
    fcntl::{FcntlArg, FdFlag, fcntl},
    libc,
    unistd::{Pid, getppid},
};
use qpc_dev_folder::folder;
use qpc_runtime::Fatal;
use serde::{Deserialize, Serialize};

/// Stands where a command would, and is followed by a [`Launch`] as JSON and the child's command.
pub(super) const MARKER: &str = "--launch-dev-child";

#[derive(Serialize, Deserialize)]
pub struct Launch {
    pub(super) lock: PathBuf,
    pub(super) parent: i32,
    /// What Linux sends the child when the stack is killed.
    pub(super) orphan_signal: i32,
    pub(super) account: Option<Account>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub(super) user: u32,
    pub(super) group: u32,
}

impl Launch {
    pub fn requested() -> Option<Self> {
        let mut arguments = env::args_os().skip(1);
        arguments.next().filter(|first| first == MARKER)?;
        serde_json::from_slice(arguments.next()?.as_encoded_bytes()).ok()
    }

    /// Returns only if it fails.
    pub fn become_program(self) -> Result<(), Fatal> {
        let words: Vec<OsString> = env::args_os().skip(3).collect();
        let (program, arguments) = words.split_first().context("no program is given")?;
        let mut command = Command::new(program);
        let _lock = self.prepare(&mut command)?;
        let error = command.args(arguments).exec();
        Err(anyhow!("cannot run {}: {error}", program.display()).into())
    }

    fn prepare(&self, command: &mut Command) -> anyhow::Result<File> {
        let lock = folder::private_file().append(true).open(&self.lock)?;
        fcntl(&lock, FcntlArg::F_SETLK(&whole_file()))
            .with_context(|| format!("cannot lock {}", self.lock.display()))?;
        keep_across_exec(&lock)?;
        self.confine(command)?;
        ensure!(getppid().as_raw() == self.parent, "the stack has ended");
        Ok(lock)
    }

    #[cfg(target_os = "linux")]
    fn confine(&self, _: &mut Command) -> anyhow::Result<()> {
        use nix::{
            sys::{prctl, signal::Signal},
            unistd::{setgid, setgroups, setuid},
        };
        if let Some(Account { user, group }) = self.account {
            setgroups(&[])
                .and_then(|()| setgid(group.into()))
                .and_then(|()| setuid(user.into()))
                .with_context(|| format!("cannot become the user {user}"))?;
        }
        // Last, since a change of user clears it.
        Ok(prctl::set_pdeathsig(Signal::try_from(self.orphan_signal)?)?)
    }

    #[cfg(not(target_os = "linux"))]
    fn confine(&self, command: &mut Command) -> anyhow::Result<()> {
        if let Some(Account { user, group }) = self.account {
            command.uid(user).gid(group);
        }
        Ok(())
    }
}

/// The live process that was launched with `lock`, if there is one.
pub(super) fn holder(lock: &Path) -> anyhow::Result<Option<Pid>> {
    let mut query = whole_file();
    fcntl(File::open(lock)?, FcntlArg::F_GETLK(&mut query))?;
    if query.l_type == libc::F_UNLCK as libc::c_short {
        return Ok(None);
    }
    ensure!(query.l_pid > 0, "a process in another container holds it; stop that one");
    Ok(Some(Pid::from_raw(query.l_pid)))
}

pub(super) fn keep_across_exec(file: &File) -> nix::Result<()> {
    fcntl(file, FcntlArg::F_SETFD(FdFlag::empty())).map(drop)
}

fn whole_file() -> libc::flock {
    libc::flock {
        l_type: libc::F_WRLCK as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    }
}
