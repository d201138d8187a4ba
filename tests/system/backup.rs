//! `backup`: encrypted archives of a whole server.

mod bucket;
mod configured;
mod dev;
mod refusals;
mod upkeep;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use qpc_tests::{Program, Stack, eventually};
use sqlx::PgPool;
use tempfile::TempDir;

const MIB: usize = 1 << 20;
const METRIC: &str = "qpc_backup_verified_timestamp_seconds";

/// An operator's key from `age-keygen`, and a folder for their archives.
struct Safe {
    recipient: String,
    identity: String,
    folder: TempDir,
}

impl Safe {
    async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let identity = folder.path().canonicalize().unwrap().join("key").display().to_string();
        Program::new("age-keygen").args(["-o", &identity]).run().await.ok();
        let recipient = Program::new("age-keygen").args(["-y", &identity]).run().await.ok().stdout;
        Self { recipient: recipient.trim().into(), identity, folder }
    }

    fn path(&self, name: &str) -> String {
        self.folder.path().canonicalize().unwrap().join(name).display().to_string()
    }

    fn create<'a>(&'a self, archive: &'a str) -> [&'a str; 7] {
        ["--json", "backup", "create", "--output", archive, "--recipient", &self.recipient]
    }

    /// `verb` is `verify` or `restore`.
    fn open<'a>(&'a self, verb: &'a str, archive: &'a str) -> [&'a str; 6] {
        ["--json", "backup", verb, archive, "--identity", &self.identity]
    }

    /// Runs a script in the folder, with `$RECIPIENT` set and the identity in `key`.
    async fn shell(&self, script: &str) -> String {
        let shell = Program::new("bash").args(["-euo", "pipefail", "-c", script]);
        shell.env("RECIPIENT", &self.recipient).current_dir(&self.folder).run().await.ok().stdout
    }
}

fn on_folder(folder: impl AsRef<Path>) -> Program {
    Program::ops().arg("--data-dir").arg(folder.as_ref())
}

/// The URL of an empty database's owner, who is no superuser. It leads past any pooler.
async fn new_database(stack: &Stack, name: &str) -> String {
    stack.new_database(name, "CREATEROLE CREATEDB").await;
    format!(
        "postgres://{name}:secret@{}/{name}",
        stack.owner_url().rsplit(['@', '/']).nth(1).unwrap()
    )
}

/// Bytes that differ for each seed, and in each part.
fn noise(seed: &str, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Every file below `folder`.
fn contents(folder: impl AsRef<Path>) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path());
    let files = paths.flat_map(|path| match fs::read(&path) {
        Ok(bytes) => [(path, bytes)].into(),
        Err(_) => contents(path),
    });
    files.collect()
}

async fn count(sql: &PgPool, query: &'static str) -> i64 {
    sqlx::query_scalar(query).fetch_one(sql).await.unwrap()
}

async fn until_count(sql: &PgPool, query: &'static str, expected: i64) {
    eventually(query, async || count(sql, query).await == expected).await;
}
