//! Where a download is to land.

use std::{
    fs::File,
    io,
    path::{self, Path, PathBuf},
};

use super::failed;
use crate::{Attachment, Error, Result};

/// Whether a download may take the place of a file that the caller has named.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overwrite {
    /// Only of an empty one, such as `mktemp` makes.
    No,
    Yes,
}

pub(crate) struct Destination {
    pub(crate) path: PathBuf,
    /// It holds these very bytes already.
    pub(crate) is_done: bool,
    pub(super) replaces: bool,
}

impl Destination {
    /// `name` is for when `output` is a folder.
    pub(crate) fn choose(
        output: &Path,
        name: &str,
        overwrite: Overwrite,
        file: &Attachment,
    ) -> Result<Self> {
        let in_folder = output.is_dir();
        let path = if in_folder { output.join(name) } else { output.to_owned() };
        let is_meant_as_folder = path.to_string_lossy().ends_with(path::is_separator);
        let folder = path.parent().filter(|_| !is_meant_as_folder).unwrap_or(&path);
        if path.file_name().is_none() || !(folder.as_os_str().is_empty() || folder.is_dir()) {
            return Err(Error::File(format!(
                "there is no folder {}; create it first",
                folder.display()
            )));
        }
        let there = match path.symlink_metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Self { path, is_done: false, replaces: false });
            }
            there => there.map_err(|error| failed("write", &path, &error))?,
        };
        if !there.is_file() {
            return Err(Error::File(format!(
                "{} exists, and is not a plain file; choose another path",
                path.display()
            )));
        }
        let hash =
            || io::Result::Ok(blake3::Hasher::new().update_reader(File::open(&path)?)?.finalize());
        let is_done = there.len() == file.size && hash().is_ok_and(|hash| hash == file.hash);
        let replaces = !in_folder && (overwrite == Overwrite::Yes || there.len() == 0);
        if is_done || replaces {
            Ok(Self { path, is_done, replaces })
        } else {
            Err(Error::Exists(path))
        }
    }
}
