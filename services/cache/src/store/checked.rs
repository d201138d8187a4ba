//! Remembers which of a folder's blobs were found sound a moment ago.
//!
//! A build farm asks for one artifact many times at once. Its bytes then come from the kernel's
//! cache, where they were just checked, so checking them again would find nothing.

use std::{
    collections::HashMap,
    fs::Metadata,
    os::unix::fs::MetadataExt,
    sync::Mutex,
    time::{Duration, Instant, UNIX_EPOCH},
};

use crate::lock;

const LIFETIME: Duration = Duration::from_secs(60);
const MAX_BLOBS: usize = 32_768;

/// A file system's clock ticks coarsely, so a change may bear the same time as the one before.
const TICK: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Checked(Mutex<HashMap<i64, (Version, Instant)>>);

/// Differs after any change to a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Version {
    inode: u64,
    changed_at: Duration,
}

impl Version {
    /// Taken before the file is read. `None` if it has changed too lately to tell.
    pub(super) fn of(file: &Metadata) -> Option<Self> {
        let changed_at =
            Duration::new(file.ctime().try_into().ok()?, file.ctime_nsec().try_into().ok()?);
        (UNIX_EPOCH.elapsed().ok()? > changed_at + TICK)
            .then_some(Self { inode: file.ino(), changed_at })
    }
}

impl Checked {
    pub(super) fn holds(&self, blob: i64, version: Version) -> bool {
        lock(&self.0)
            .get(&blob)
            .is_some_and(|&(checked, at)| checked == version && at.elapsed() < LIFETIME)
    }

    pub(super) fn forget(&self, blob: i64) {
        lock(&self.0).remove(&blob);
    }

    pub(super) fn note(&self, blob: i64, version: Version) {
        let mut blobs = lock(&self.0);
        if blobs.len() >= MAX_BLOBS {
            blobs.clear();
        }
        blobs.insert(blob, (version, Instant::now()));
    }
}
