//! PostgreSQL and PgBouncer refuse to run as root, so under root the harness runs them as `nobody`.

use std::path::Path;

use nix::unistd::{User, geteuid};
use tempfile::TempDir;

/// The user and the group to run as, if not this process's.
pub(crate) fn ids() -> Option<(u32, u32)> {
    geteuid().is_root().then(|| {
        let nobody = User::from_name("nobody").ok().flatten().expect("the user `nobody`");
        (nobody.uid.as_raw(), nobody.gid.as_raw())
    })
}

pub(crate) fn folder() -> TempDir {
    let folder = tempfile::tempdir().expect("a temporary folder");
    hand_over(folder.path());
    folder
}

pub(crate) fn write(path: &Path, content: &str) {
    std::fs::write(path, content).expect("writing a file");
    hand_over(path);
}

fn hand_over(path: &Path) {
    if let Some((user, group)) = ids() {
        std::os::unix::fs::chown(path, Some(user), Some(group)).expect("root may give files away");
    }
}
