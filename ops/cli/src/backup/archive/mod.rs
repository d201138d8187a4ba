//! The archive: a tar stream inside age. Its entries come in this order:
//!
//! | Entry | Holds |
//! | --- | --- |
//! | `header.json` | The format, and what a restore must know before it starts |
//! | `files/…` | Keys and configuration |
//! | `blobs/HH/HASH-ID`, `lost/HH/HASH-ID` | A blob, or nothing for one that the store had lost |
//! | `database/NUMBER` | The output of `pg_dump` in pieces, since tar needs each length beforehand |
//! | `manifest.json` | The checksums of all that, and each table's number of rows |

mod manifest;
mod read;
mod scan;
mod write;

pub(super) use manifest::{FORMAT, Header, Manifest, Names};
pub(super) use read::{Damaged, Reader};
pub(super) use scan::{Front, Piece};
pub(super) use write::Writer;

const HEADER: &str = "header.json";
const MANIFEST: &str = "manifest.json";
const FILES: &str = "files/";
const BLOBS: &str = "blobs/";
const LOST: &str = "lost/";

/// Each entry is held in memory whole.
pub(super) const ENTRY_BYTES: usize = 4 << 20;

/// All of `files/` is held in memory together.
pub(super) const FILES_BYTES: usize = 32 << 20;
pub(super) const FILES_COUNT: usize = 10_000;

fn database_piece(number: u64) -> String {
    format!("database/{number:08}")
}

/// Whether joining `path` to a folder names something inside it, and tar's header has room for it.
pub(super) fn is_plain_path(path: &str) -> bool {
    let is_plain =
        |part: &str| !["", ".", ".."].contains(&part) && !part.contains(char::is_control);
    let name = path.rsplit('/').next().unwrap_or_default();
    path.split('/').all(is_plain) && name.len() < 100 && path.len() - name.len() < 140
}
