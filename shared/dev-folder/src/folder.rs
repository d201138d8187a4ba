//! Takes a folder for one stack, and writes its files.

use std::{
    fs::{self, DirBuilder, File, OpenOptions, TryLockError},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context as _, anyhow};
use nix::unistd::geteuid;
use qpc_runtime::Fatal;

const LOCK: &str = "dev.lock";

/// A process that was killed a moment ago may still hold the lock.
const LOCK_WAIT: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(10);

/// A data folder that no other stack is using.
pub struct Folder {
    path: PathBuf,
    _lock: File,
}

impl Folder {
    pub async fn lock(given: &Path) -> Result<Self, Fatal> {
        let unusable = |error: io::Error| {
            Fatal::Config(format!(
                "cannot use {} as the data folder: {error}; give --data-dir a folder that you can write to",
                given.display()
            ))
        };
        let path = create_private(given).and_then(|()| given.canonicalize()).map_err(unusable)?;
        if path.to_str().is_none() {
            return Err(unusable(io::Error::other("its path is not UTF-8")));
        }
        keep_others_out(&path).map_err(unusable)?;
        refuse_foreign_files(&path)?;
        let lock = private_file().append(true).open(path.join(LOCK)).map_err(unusable)?;
        let give_up = Instant::now() + LOCK_WAIT;
        loop {
            match lock.try_lock() {
                Ok(()) => {
                    // For a script that stops the stack.
                    lock.set_len(0)
                        .and_then(|()| writeln!(&lock, "{}", std::process::id()))
                        .map_err(unusable)?;
                    return Ok(Self { path, _lock: lock });
                }
                Err(TryLockError::Error(error)) => return Err(unusable(error)),
                Err(_) if Instant::now() < give_up => tokio::time::sleep(POLL).await,
                Err(_) => {
                    return Err(anyhow!(
                        "another `qpc-server dev` is already running in {}; stop it, or give another --data-dir",
                        path.display()
                    )
                    .into());
                }
            }
        }
    }

    /// Absolute, and valid UTF-8.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// A folder inside this one, created if need be.
    pub fn subfolder(&self, name: &str) -> anyhow::Result<PathBuf> {
        let path = self.join(name);
        create_private(&path).with_context(|| format!("cannot create {}", path.display()))?;
        Ok(path)
    }
}

/// Replaces a file, for its owner's eyes only. A reader or a crash finds the old or the new whole.
pub fn write(path: &Path, content: &str) -> anyhow::Result<()> {
    replace(path, content, File::sync_all)
}

/// The same with no wait for the disk, for a file that the next start makes anew.
pub(crate) fn write_for_now(path: &Path, content: &str) -> anyhow::Result<()> {
    replace(path, content, |_| Ok(()))
}

fn replace(path: &Path, content: &str, sync: fn(&File) -> io::Result<()>) -> anyhow::Result<()> {
    if fs::read(path).is_ok_and(|old| old == content.as_bytes()) {
        return Ok(());
    }
    let draft = path.with_added_extension("draft");
    let replace = || {
        remove(&draft)?;
        let mut file = private_file().write(true).create_new(true).open(&draft)?;
        file.write_all(content.as_bytes())?;
        sync(&file)?;
        fs::rename(&draft, path)?;
        sync(&File::open(path.parent().unwrap_or(path))?)
    };
    replace().with_context(|| format!("cannot write {}", path.display()))
}

/// Removes a file that need not exist.
pub fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

pub fn private_file() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.create(true).mode(0o600);
    options
}

fn create_private(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Whoever can plant a link or a file here can make the stack delete or run what they like, with
/// this user's rights.
fn keep_others_out(path: &Path) -> io::Result<()> {
    let me = geteuid().as_raw();
    let foreign =
        |what: &Path| io::Error::other(format!("{} belongs to another user", what.display()));
    let folder = path.metadata()?;
    match (folder.uid(), folder.mode()) {
        // Others cannot replace what is ours in a sticky folder, which may well be shared.
        (owner, mode) if owner == me && mode & 0o022 != 0 && mode & 0o1000 == 0 => {
            fs::set_permissions(path, fs::Permissions::from_mode(mode & !0o022))?;
        }
        (owner, _) if owner == me || owner == 0 => {}
        _ => return Err(foreign(path)),
    }
    for name in
        [LOCK, "state.json", "env", "tls", "internal", "run", "cache", "postgres", "postgres.log"]
    {
        let Ok(entry) = path.join(name).symlink_metadata() else { continue };
        // Root hands the database to `nobody`.
        let handed_over = me == 0 && name.starts_with("postgres") && !entry.is_symlink();
        if entry.uid() != me && !handed_over {
            return Err(foreign(&path.join(name)));
        }
    }
    Ok(())
}

/// The folder may hold other things, such as a configuration file, but none under our names.
fn refuse_foreign_files(path: &Path) -> Result<(), Fatal> {
    let holds = |name: &&str| path.join(name).exists();
    match ["env", "tls", "internal", "postgres", "run"].into_iter().find(holds) {
        Some(name) if ![LOCK, "state.json"].iter().any(holds) => Err(Fatal::Config(format!(
            "{} is not from `qpc-server dev`, which would overwrite it; give --data-dir a new folder",
            path.join(name).display()
        ))),
        _ => Ok(()),
    }
}
