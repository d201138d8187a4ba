//! The manual's pages, parted into prose and code.

use std::path::PathBuf;

use crate::repository::{files, read};

pub(crate) struct Page {
    pub(crate) file: PathBuf,
    pub(crate) text: String,
}

/// The runbooks and the docs.
pub(crate) fn pages() -> Vec<Page> {
    let top = ["README.md", "CONTRIBUTING.md"].map(PathBuf::from).to_vec();
    let files = [top, files("docs", ".md"), files("ops/runbooks", ".md")].concat();
    files.into_iter().map(Page::read).collect()
}

impl Page {
    pub(crate) fn read(file: impl Into<PathBuf>) -> Self {
        let file = file.into();
        Self { text: read(&file), file }
    }

    /// Each fenced block's language and content. A deployment may follow the language, as in `sh compose`.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = (&str, &str)> {
        let blocks =
            self.text.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'));
        blocks.map(|(head, code)| (head.split(' ').next().unwrap_or_default(), code))
    }

    pub(crate) fn blocks_in(&self, language: &str) -> Vec<&str> {
        self.blocks().filter(|(it, _)| *it == language).map(|(_, code)| code).collect()
    }

    /// What stands between single backticks.
    pub(crate) fn spans(&self) -> impl Iterator<Item = &str> {
        self.prose().flat_map(|prose| prose.split('`').skip(1).step_by(2))
    }

    /// Where its links lead.
    pub(crate) fn links(&self) -> impl Iterator<Item = &str> {
        let starts = self.prose().flat_map(|prose| prose.split("](").skip(1));
        starts.filter_map(|rest| Some(rest.split_once(')')?.0))
    }

    /// Whether a heading has this anchor, as GitHub derives it.
    pub(crate) fn has_anchor(&self, anchor: &str) -> bool {
        let headings = self.prose().flat_map(str::lines).filter(|line| line.starts_with('#'));
        headings.map(|line| line.trim_start_matches('#').trim().to_lowercase()).any(|heading| {
            let kept = heading.replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "");
            kept.replace(' ', "-") == anchor
        })
    }

    fn prose(&self) -> impl Iterator<Item = &str> {
        self.text.split("```").step_by(2)
    }
}

impl std::fmt::Display for Page {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.file.display().fmt(formatter)
    }
}
