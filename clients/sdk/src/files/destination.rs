//! Where a download is to land.

use std::{
    fs::{File, Metadata},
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
    /// `None` in a folder, where the sender has had a say in the name.
    overwrite: Option<Overwrite>,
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
        let overwrite = Some(overwrite).filter(|_| !in_folder);
        let there = match path.symlink_metadata() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Self { path, is_done: false, overwrite });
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
        let this = Self { path, is_done, overwrite };
        if is_done || this.may_be_replaced() { Ok(this) } else { Err(Error::Exists(this.path)) }
    }

    /// As it is now, since it may be written to while a download runs.
    pub(super) fn may_be_replaced(&self) -> bool {
        let is_free = |there: Metadata| match self.overwrite {
            Some(Overwrite::Yes) => there.is_file(),
            Some(Overwrite::No) => there.is_file() && there.len() == 0,
            None => false,
        };
        self.path.symlink_metadata().is_ok_and(is_free)
    }
}
