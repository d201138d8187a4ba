//! A download that is not whole yet. It lies beside its destination, and outlasts a break.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Read, Seek, Write},
    path::{Path, PathBuf},
};

use qpc_wire::limits::PART_BYTES;
use tempfile::TempPath;

use super::{Destination, failed};
use crate::{Error, Result};

pub(crate) struct Partial {
    path: PathBuf,
    /// Locked.
    file: File,
    parts: u32,
    hasher: blake3::Hasher,
    /// If not, dropping it removes the file.
    is_worth_keeping: bool,
}

impl Partial {
    /// It keeps the whole parts that are there, short of the last one of a file of `size` bytes.
    pub(crate) fn open(path: PathBuf, size: u64) -> Result<Self> {
        let unwritable = |error| failed("write in", folder_of(&path), &error);
        let file = open_alone(&path).map_err(unwritable)?.ok_or_else(|| {
            Error::File("another process is saving this file to the same place; wait for it".into())
        })?;
        let mut hasher = blake3::Hasher::new();
        let mut resume = || {
            let parts = file.metadata()?.len().min(size.saturating_sub(1)) / PART_BYTES;
            file.set_len(parts * PART_BYTES)?;
            hasher.update_reader((&file).take(parts * PART_BYTES))?;
            Ok(parts as u32)
        };
        let parts = resume().map_err(unwritable)?;
        Ok(Self { path, file, parts, hasher, is_worth_keeping: parts > 0 })
    }

    pub(crate) fn parts(&self) -> u32 {
        self.parts
    }

    pub(crate) fn hash(&self) -> [u8; 32] {
        self.hasher.finalize().into()
    }

    pub(crate) fn append(&mut self, part: &[u8]) -> Result<()> {
        // On a full disk, the room is worth more than the head start.
        self.is_worth_keeping = false;
        self.file.write_all(part).map_err(|error| self.failed(&error))?;
        self.hasher.update(part);
        (self.parts, self.is_worth_keeping) = (self.parts + 1, true);
        Ok(())
    }

    pub(crate) fn clear(&mut self) -> Result<()> {
        (self.parts, self.hasher, self.is_worth_keeping) = (0, blake3::Hasher::new(), false);
        self.file.set_len(0).and_then(|()| self.file.rewind()).map_err(|error| self.failed(&error))
    }

    /// Removes it, since `error` means that it can never be whole.
    pub(crate) fn discard(mut self, error: Error) -> Error {
        self.is_worth_keeping = false;
        error
    }

    pub(crate) fn save_as(mut self, destination: Destination) -> Result<PathBuf> {
        let path = destination.path.clone();
        self.is_worth_keeping = false;
        let save = || {
            self.file.sync_all()?;
            let draft = TempPath::try_from_path(&self.path)?;
            if destination.may_be_replaced() {
                draft.persist(&path)?
            } else {
                draft.persist_noclobber(&path)?
            }
            // Not every system can sync a folder.
            let _ = File::open(folder_of(&path)).and_then(|folder| folder.sync_all());
            io::Result::Ok(())
        };
        let outcome = save();
        // The name may be another process's by now.
        self.is_worth_keeping = outcome.is_ok();
        match outcome {
            Ok(()) => Ok(path),
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Err(Error::Exists(path)),
            Err(error) => Err(failed("write", &path, &error)),
        }
    }

    fn failed(&self, error: &io::Error) -> Error {
        failed("write in", folder_of(&self.path), error)
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        if !self.is_worth_keeping {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// `None` if another process has it, or has just given it its final name.
fn open_alone(path: &Path) -> io::Result<Option<File>> {
    let mut options = File::options();
    options.read(true).write(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let in_the_way = || io::Error::other(format!("{} is in the way; remove it", path.display()));
    let file = match options.clone().create_new(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            let file = options.open(path)?;
            if is_own(&file, folder_of(path))? { file } else { return Err(in_the_way()) }
        }
        file => file?,
    };
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => return Ok(None),
        // Some network file systems have no locks.
        Ok(()) | Err(TryLockError::Error(_)) => {}
    }
    let Ok(named) = path.symlink_metadata() else { return Ok(None) };
    if !named.is_file() {
        return Err(in_the_way());
    }
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::ino(&named)
        != std::os::unix::fs::MetadataExt::ino(&file.metadata()?)
    {
        return Ok(None);
    }
    Ok(Some(file))
}

/// Another user of a shared folder may have put it there, to read or change what is written to it.
/// A new file shows what ours look like on this file system.
#[cfg(unix)]
fn is_own(file: &File, folder: &Path) -> io::Result<bool> {
    use std::os::unix::fs::MetadataExt;
    let (found, new) =
        (file.metadata()?, tempfile::NamedTempFile::new_in(folder)?.as_file().metadata()?);
    Ok(found.uid() == new.uid() && found.mode() == new.mode() && found.nlink() == 1)
}

#[cfg(not(unix))]
fn is_own(_: &File, _: &Path) -> io::Result<bool> {
    Ok(true)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(".".as_ref())
}

#[cfg(all(test, unix))]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;
    use crate::{Attachment, Overwrite};

    #[test]
    fn only_a_private_file_of_ones_own_is_resumed() {
        let folder = tempfile::tempdir().unwrap();
        let (path, other) = (folder.path().join("part"), folder.path().join("other"));
        let plant = |at: &Path, mode| {
            fs::write(at, vec![1; PART_BYTES as usize + 9]).unwrap();
            fs::set_permissions(at, fs::Permissions::from_mode(mode)).unwrap();
        };
        plant(&other, 0o600);
        let plantings: [&dyn Fn(); 3] =
            [&|| plant(&path, 0o666), &|| symlink(&other, &path).unwrap(), &|| {
                fs::hard_link(&other, &path).unwrap()
            }];
        for planting in plantings {
            planting();
            assert!(
                Partial::open(path.clone(), 3 * PART_BYTES)
                    .err()
                    .unwrap()
                    .to_string()
                    .contains("in the way")
            );
            assert_eq!(fs::metadata(&path).unwrap().len(), PART_BYTES + 9);
            fs::remove_file(&path).unwrap();
        }
        let partial = Partial::open(other.clone(), 3 * PART_BYTES).unwrap();
        assert_eq!(partial.parts(), 1);
        assert!(
            Partial::open(other, 3 * PART_BYTES)
                .err()
                .unwrap()
                .to_string()
                .contains("another process")
        );
    }

    #[test]
    fn what_is_written_to_the_destination_during_a_download_stays() {
        for was_there in [false, true] {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("notes");
            if was_there {
                fs::write(&path, "").unwrap();
            }
            let destination =
                Destination::choose(&path, "", Overwrite::No, &Attachment::new("a", 1, [0; 32]))
                    .unwrap();
            let partial = Partial::open(folder.path().join("part"), 1).unwrap();
            fs::write(&path, "mine").unwrap();
            assert!(matches!(partial.save_as(destination), Err(Error::Exists(_))));
            assert_eq!(
                (fs::read(&path).unwrap(), fs::read_dir(&folder).unwrap().count()),
                (b"mine".into(), 1)
            );
        }
    }
}
