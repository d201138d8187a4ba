//! Secrets as files.

use std::{
    collections::BTreeMap,
    fs::{self, DirBuilder, File, Permissions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown, lchown},
    path::{Path, PathBuf},
};

use anyhow::{Context as _, anyhow};
use qpc_runtime::{Fatal, config::Secret};
use tempfile::NamedTempFile;

use super::generate::Store;
use crate::part::{Files, Part};

const SETGID: u32 = 0o2000;

#[derive(Default)]
pub(super) struct Disk {
    paths: BTreeMap<Part, Vec<(&'static str, PathBuf)>>,
    /// A folder with an empty file for each part that was created. With one process there are no
    /// services' secrets to show that.
    notes: Option<PathBuf>,
}

impl Disk {
    /// With no part yet. `secrets` is the folder of that name beside a configuration file.
    pub(super) fn with_notes_in(secrets: &Path) -> Self {
        Self { notes: Some(secrets.join("created")), ..Self::default() }
    }

    fn note(&self, part: Part) -> Option<PathBuf> {
        Some(self.notes.as_ref()?.join(part.to_string()))
    }

    /// Every part, each in its own place below `root`.
    pub(super) fn below(root: &Path) -> Self {
        let mut disk = Self::default();
        Part::all().for_each(|part| disk.put_in(part, &root.join(part.folder())));
        disk
    }

    pub(super) fn put_in(&mut self, part: Part, folder: &Path) {
        self.put(part, part.files().iter().map(|name| folder.join(name)));
    }

    /// `paths` are in the order of [`Part::files`], and may leave out the last.
    pub(super) fn put(&mut self, part: Part, paths: impl IntoIterator<Item = PathBuf>) {
        self.paths.insert(part, part.files().iter().copied().zip(paths).collect());
    }
}

impl Store for Disk {
    fn wants(&self, part: Part) -> bool {
        self.paths.contains_key(&part)
    }

    fn place(&self, part: Part) -> String {
        self.paths[&part][0].1.display().to_string()
    }

    fn note_of(&self, part: Part) -> Option<String> {
        self.note(part).filter(|path| path.exists()).map(|path| path.display().to_string())
    }

    async fn read(&self, part: Part) -> Result<Option<Files>, Fatal> {
        let (mut files, mut absent) = (Files::new(), None);
        for (name, path) in &self.paths[&part] {
            match fs::read(path) {
                Ok(bytes) if bytes.is_empty() => {
                    return Err(
                        anyhow!("{} is empty; restore it, or delete it", path.display()).into()
                    );
                }
                Ok(bytes) => drop(files.insert(name, Secret::new(String::from_utf8_lossy(&bytes)))),
                Err(error) if error.kind() == io::ErrorKind::NotFound => absent = Some(path),
                Err(error) => return Err(anyhow!("cannot read {}: {error}", path.display()).into()),
            }
        }
        match absent {
            None => Ok(Some(files)),
            Some(_) if files.is_empty() => Ok(None),
            Some(absent) => {
                let there = self.paths[&part].iter().filter(|(name, _)| files.contains_key(name));
                let there: Vec<_> = there.map(|(_, path)| path.display().to_string()).collect();
                Err(anyhow!(
                    "{} is missing; restore it, or delete {} too",
                    absent.display(),
                    there.join(" and ")
                )
                .into())
            }
        }
    }

    /// All are written out before the first gets its name, so a full disk leaves no half of a part.
    async fn create(&self, part: Part, files: &Files) -> Result<(), Fatal> {
        let drafts = self.paths[&part]
            .iter()
            .map(|(name, path)| Draft::new(path, files[name].expose(), Readers::of(part, name)));
        drafts.collect::<Result<Vec<_>, _>>()?.into_iter().try_for_each(Draft::keep)?;
        // The owner's URL is given here, not generated, so it may be given again.
        match self.note(part).filter(|path| part != Part::Database && !path.exists()) {
            Some(path) => Draft::new(&path, "", Readers::All)?.keep(),
            None => Ok(()),
        }
    }
}

pub(crate) enum Readers {
    All,
    /// The group too if the folder is setgid, which is how an operator shares it with the server.
    Server,
    Owner,
}

impl Readers {
    pub(crate) fn of(part: Part, file: &str) -> Self {
        match part {
            _ if file.ends_with(".crt") => Self::All,
            Part::TlsAuthority | Part::InternalAuthority => Self::Owner,
            _ => Self::Server,
        }
    }
}

/// A file that has its content, but not yet its name.
pub(crate) struct Draft<'a> {
    file: NamedTempFile,
    path: &'a Path,
}

impl<'a> Draft<'a> {
    pub(crate) fn new(path: &'a Path, content: &str, readers: Readers) -> Result<Self, Fatal> {
        let write = || {
            let folder = parent(path);
            let mode = match (readers, make_folder(folder)?) {
                (Readers::All, _) => 0o644,
                (Readers::Server, Some(_)) => 0o640,
                _ => 0o600,
            };
            let mut file = NamedTempFile::new_in(folder)?;
            file.as_file().set_permissions(Permissions::from_mode(mode))?;
            file.write_all(content.as_bytes())?;
            file.as_file().sync_all().map(|()| file)
        };
        Ok(Self {
            file: write().with_context(|| format!("cannot write {}", path.display()))?,
            path,
        })
    }

    /// Takes the place of any file that is there, with that one's owner and mode.
    pub(crate) fn replace(self) -> Result<(), Fatal> {
        let replace = || {
            if let Ok(old) = self.path.metadata() {
                fchown(self.file.as_file(), Some(old.uid()), Some(old.gid()))?;
                self.file.as_file().set_permissions(old.permissions())?;
                self.file.as_file().sync_all()?;
            }
            self.file.persist(self.path)?;
            File::open(parent(self.path))?.sync_all()
        };
        Ok(replace().with_context(|| format!("cannot replace {}", self.path.display()))?)
    }

    pub(super) fn keep(self) -> Result<(), Fatal> {
        let keep = || {
            self.file.persist_noclobber(self.path)?;
            File::open(parent(self.path))?.sync_all()
        };
        Ok(keep().with_context(|| format!("cannot create {}", self.path.display()))?)
    }
}

pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Gives the group that it is shared with. A new folder is shared as its parent is.
fn make_folder(folder: &Path) -> io::Result<Option<u32>> {
    match folder.metadata() {
        Ok(metadata) => Ok((metadata.mode() & SETGID != 0).then_some(metadata.gid())),
        Err(error) if error.kind() == io::ErrorKind::NotFound && parent(folder) != folder => {
            let group = make_folder(parent(folder))?;
            DirBuilder::new().mode(0o700).create(folder)?;
            if group.is_some() {
                // Not every file system hands the group down.
                lchown(folder, None, group)?;
                fs::set_permissions(folder, Permissions::from_mode(SETGID | 0o750))?;
            }
            File::open(parent(folder))?.sync_all().map(|()| group)
        }
        Err(error) => Err(error),
    }
}
