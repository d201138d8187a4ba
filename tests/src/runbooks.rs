//! The shipped runbooks, and what an operator must have at hand to drill them.

use std::{
    env, fs,
    path::{Path, PathBuf},
    time::Duration,
};

use tempfile::TempDir;

use crate::{Output, Program};

/// A drill has deadlines of its own, and takes a while for each page.
const PATIENCE: Duration = Duration::from_secs(1200);

pub struct Runbooks {
    archive: PathBuf,
    pub recipient: String,
    folder: TempDir,
}

impl Runbooks {
    /// With a new key for backups, which go to `archive`.
    pub async fn new(archive: impl Into<PathBuf>) -> Self {
        let folder = tempfile::tempdir().expect("a temporary folder");
        let identity = folder.path().join("identity");
        Program::new("age-keygen").arg("-o").arg(&identity).run().await.ok();
        let recipient = Program::new("age-keygen").arg("-y").arg(&identity).run().await.ok().stdout;
        Self { archive: archive.into(), recipient: recipient.trim().into(), folder }
    }

    pub fn identity(&self) -> PathBuf {
        self.folder.path().join("identity")
    }

    pub fn page(name: &str) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../ops/runbooks").join(name)
    }

    /// One for each kind of key.
    pub fn on_keys() -> Vec<PathBuf> {
        let entries = fs::read_dir(Self::page("keys")).expect("the runbooks").flatten();
        let mut pages = Vec::from_iter(entries.map(|entry| entry.path()));
        pages.retain(|page| !page.ends_with("README.md"));
        pages.sort();
        pages
    }

    /// A page that runs `commands`, and then the runbook `name`.
    pub fn after(&self, commands: &str, name: &str) -> PathBuf {
        let text = fs::read_to_string(Self::page(name)).expect("the runbook");
        let page = self.folder.path().join(name);
        fs::write(&page, format!("```sh\n{commands}\n```\n{text}")).expect("writing a page");
        page
    }

    /// Gives `drill` the pages' variables, and the built programs.
    pub fn prepare(&self, drill: Program) -> Program {
        let (built, path) =
            (Program::built("qpc").with_file_name(""), env::var("PATH").unwrap_or_default());
        (drill.env("ARCHIVE", &self.archive).env("RECIPIENT", &self.recipient))
            .env("IDENTITY", self.identity())
            .env("PATH", format!("{}:{path}", built.display()))
    }

    pub async fn finish(drill: Program) -> Output {
        drill.spawn().wait_up_to(PATIENCE).await
    }
}
