//! Whom PostgreSQL runs as, and how it reaches its folder. It refuses to run as root.

use std::{
    ffi::OsString,
    fs::{self, File},
    io,
    os::{
        fd::AsRawFd,
        unix::fs::{MetadataExt, lchown},
    },
    path::{Path, PathBuf},
    process::Stdio,
};

use anyhow::{Context as _, bail};
use nix::unistd::{User, geteuid};
use tokio::process::Command;

use crate::launch::{self, Account};

const ROOT: Account = Account { user: 0, group: 0 };

pub(super) struct Access {
    /// Set when the stack runs as root. It owns the database's files.
    pub(super) account: Option<Account>,
    /// The command that each PostgreSQL program is run through, if any.
    pub(super) wrapper: Vec<OsString>,
    /// The folder, by a path that PostgreSQL can follow.
    pub(super) path: PathBuf,
}

impl Access {
    pub(super) async fn arrange(folder: &Path, programs: &Path) -> anyhow::Result<Self> {
        let mut access = Self { account: None, wrapper: Vec::new(), path: direct_path(folder)? };
        if !geteuid().is_root() {
            return Ok(access);
        }
        let nobody = User::from_name("nobody").ok().flatten().context(
            "PostgreSQL refuses to run as root, and there is no user `nobody`; run `dev` as an ordinary user",
        )?;
        let nobody = Account { user: nobody.uid.as_raw(), group: nobody.gid.as_raw() };
        // Settings that another user could have written must never run with access to root's files.
        let is_roots = owner(folder)?.user == ROOT.user || fs::read_dir(folder)?.next().is_none();
        access.account = Some(nobody);
        if access.works(folder, programs).await {
            return Ok(access);
        }

        // In a user namespace, root goes by another id and keeps its access to its own files.
        access.account = Some(ROOT);
        let ids = [format!("--map-user={}", nobody.user), format!("--map-group={}", nobody.group)];
        access.wrapper = ["unshare", "--user", &ids[0], &ids[1], "--"].map(OsString::from).into();
        if is_roots && access.works(folder, programs).await {
            tracing::warn!(
                "the user `nobody` cannot run this PostgreSQL, so it runs in a user namespace, with access to root's files"
            );
            return Ok(access);
        }
        bail!(
            "PostgreSQL refuses to run as root, and the user `nobody` cannot both run {} and write to {}; run `dev` as an ordinary user, or move them to where others may enter",
            programs.display(),
            folder.display()
        )
    }

    /// Makes `path` and all in it the account's.
    pub(super) fn hand_over(&self, path: &Path) -> io::Result<()> {
        let Some(account) = self.account else { return Ok(()) };
        if owner(path)?.user == account.user {
            return Ok(());
        }
        if path.symlink_metadata()?.is_dir() {
            fs::read_dir(path)?.try_for_each(|entry| self.hand_over(&entry?.path()))?;
        }
        // The folder comes last, so that the next start finishes an interrupted change.
        lchown(path, Some(account.user), Some(account.group))
    }

    /// The folder changes hands only once the account has been seen to run PostgreSQL.
    async fn works(&self, folder: &Path, programs: &Path) -> bool {
        self.succeeds(r#""$1/postgres" --version"#, programs).await
            && self.hand_over(folder).is_ok()
            && self.succeeds(r#"test -w "$1""#, &self.path).await
    }

    async fn succeeds(&self, script: &str, argument: &Path) -> bool {
        let mut words = self.wrapper.clone();
        words.extend(["/bin/sh", "-c", script, "sh"].map(OsString::from));
        let mut probe = Command::new(&words[0]);
        probe.args(&words[1..]).arg(argument).current_dir("/");
        if let Some(Account { user, group }) = self.account {
            probe.uid(user).gid(group);
        }
        probe.stdout(Stdio::null()).stderr(Stdio::null());
        probe.status().await.is_ok_and(|status| status.success())
    }
}

/// On Linux, a path through a descriptor that children inherit. It needs no right to enter the
/// folders above, and it is short and plain whatever their names are.
fn direct_path(folder: &Path) -> anyhow::Result<PathBuf> {
    let file = File::open(folder).with_context(|| {
        format!("cannot open {}; run `dev` as the user who made it", folder.display())
    })?;
    let path = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
    if !path.is_dir() {
        return Ok(folder.into());
    }
    launch::keep_across_exec(&file)?;
    // PostgreSQL may be restarted for as long as this process lives.
    std::mem::forget(file);
    Ok(path)
}

fn owner(path: &Path) -> io::Result<Account> {
    path.symlink_metadata().map(|metadata| Account { user: metadata.uid(), group: metadata.gid() })
}
