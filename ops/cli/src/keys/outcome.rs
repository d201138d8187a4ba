//! The versions of a key, and what the commands print of them.

use std::io::{self, Write};

use anyhow::anyhow;
use qpc_runtime::Fatal;
use serde_json::{Value, json};

use super::{Kind, Options};
use crate::output::{Output, plain, time};

pub(super) const STAGED: &str = "staged";
pub(super) const CURRENT: &str = "current";
pub(super) const PREVIOUS: &str = "previous";

/// Each is tried in turn, by every replica.
const MAX_PREVIOUS: usize = 64;

#[derive(Clone)]
pub(super) struct Version {
    pub(super) number: u32,
    pub(super) state: String,
    /// In seconds since 1970.
    pub(super) created_at: Option<i64>,
    /// For `opaque`, those whose password is under it.
    pub(super) accounts: Option<i64>,
}

#[derive(Default)]
pub(super) struct Rotated {
    /// `None` if there is no such key to rotate.
    pub(super) version: Option<u32>,
    pub(super) is_only_staged: bool,
    /// Where the new token or certificate is.
    pub(super) place: Option<String>,
    pub(super) notes: Vec<String>,
}

#[derive(Default)]
pub(super) struct Retired {
    pub(super) versions: Vec<u32>,
    pub(super) locked_out: Option<Vec<String>>,
    pub(super) notes: Vec<String>,
}

impl Version {
    pub(super) fn new(number: u32, state: &str, created_at: Option<i64>) -> Self {
        Self { number, state: state.into(), created_at, accounts: None }
    }

    pub(super) fn line(&self, kind: Kind) -> Value {
        json!({
            "kind": kind.name(),
            "version": self.number,
            "state": self.state,
            "created_at": self.created_at.map(time),
            "accounts": self.accounts,
        })
    }
}

impl Rotated {
    pub(super) fn new(version: u32, place: Option<String>, note: &str) -> Self {
        Self { version: Some(version), place, notes: vec![note.into()], ..Self::default() }
    }

    pub(super) fn print(&self, out: Output, options: &Options) -> Result<(), Fatal> {
        let (kind, state) =
            (options.kind.name(), if self.is_only_staged { STAGED } else { CURRENT });
        let verb = if options.dry_run { "would be" } else { "is" };
        let place = self.place.as_ref().map(|place| format!(", in {place}")).unwrap_or_default();
        let head = match self.version {
            Some(version) => format!("{kind}: version {version} {verb} {state}{place}"),
            None => format!("{kind}: there is nothing to rotate"),
        };
        let line = json!({
            "kind": kind,
            "version": self.version,
            "state": self.version.map(|_| state),
            "place": self.place,
            "notes": self.notes,
            "dry_run": options.dry_run,
        });
        out.one(&line, &[&[head], &self.notes[..]].concat().join("\n"))
    }
}

impl Retired {
    /// The `previous` ones among `versions`, unless a rotation is under way.
    pub(super) fn among(kind: Kind, versions: &[Version]) -> Result<Self, Fatal> {
        if versions.iter().any(|version| version.state == STAGED) {
            return Err(unfinished(kind));
        }
        let previous = versions.iter().filter(|version| version.state == PREVIOUS);
        Ok(Self { versions: previous.map(|version| version.number).collect(), ..Self::default() })
    }

    pub(super) fn print(&self, out: Output, options: &Options) -> Result<(), Fatal> {
        let (kind, verb) = (options.kind.name(), if options.dry_run { "would be" } else { "is" });
        let retired = |version| format!("{kind}: version {version} {verb} retired");
        let mut text = Vec::from_iter(self.versions.iter().map(retired));
        if text.is_empty() {
            text.push(format!("{kind}: there is nothing to retire"));
        }
        let mut line = json!({
            "kind": kind,
            "retired": self.versions,
            "notes": self.notes,
            "dry_run": options.dry_run,
        });
        if let Some(addresses) = &self.locked_out {
            line["locked_out"] = json!(addresses);
        }
        out.one(&line, &[&text[..], &self.notes].concat().join("\n"))
    }
}

pub(super) fn unfinished(kind: Kind) -> Fatal {
    let kind = kind.name();
    anyhow!("a rotation of {kind} is unfinished; run `qpc-ops keys rotate {kind}` as before, and then this").into()
}

/// The version that a rotation leads to: the one that is staged, or else the next.
pub(super) fn next_number(kind: Kind, versions: &[Version]) -> Result<u32, Fatal> {
    if let Some(staged) = versions.iter().find(|version| version.state == STAGED) {
        progress(&format!("resuming the rotation to version {}", staged.number));
        return Ok(staged.number);
    } else if versions.len() > MAX_PREVIOUS {
        let kind = kind.name();
        return Err(anyhow!("{kind} has {MAX_PREVIOUS} previous versions, which is the limit; run `qpc-ops keys retire {kind}` first").into());
    }
    Ok(versions.iter().map(|version| version.number).max().unwrap_or(0) + 1)
}

pub(super) fn progress(text: &str) {
    let _ = writeln!(io::stderr(), "{}", plain(text));
}
