//! Puts an archive's keys where a configuration reads them. Where a file goes is the target's to say:
//! the archive names only paths inside the configuration's folder and its folder of secrets.

use std::{
    collections::BTreeMap,
    fs::{self, DirBuilder, File, Permissions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, fchown},
    path::{self, Path, PathBuf},
};

use anyhow::{Context as _, anyhow};
use qpc_runtime::{
    Fatal,
    config::{Secret, Sources},
};
use tempfile::NamedTempFile;
use zeroize::Zeroizing;

use crate::{
    backup::{
        archive::Front,
        args::Restore,
        files::{GENERATED_KEY, SET_ASIDE},
        now,
        settings::{self, DB_KEY, OWNER_URL, Origin},
    },
    output::warn,
    part::Part,
};

const SETGID: u32 = 0o2000;

#[derive(Default)]
pub(super) struct Placement {
    wanted: BTreeMap<PathBuf, Zeroizing<Vec<u8>>>,
    /// In order.
    done: Vec<Change>,
}

enum Change {
    Folder(PathBuf),
    File { path: PathBuf, set_aside: Option<PathBuf> },
}

impl Placement {
    /// For a machine with no configuration: all of the archive's, with `owner` for its database's URL.
    pub(super) fn of_everything(
        front: &Front,
        file: &Path,
        sources: &Sources,
        options: &Restore,
        owner: &Secret,
    ) -> Result<Self, Fatal> {
        let Some(name) = front.header.configuration.as_deref() else {
            return Err(Fatal::Config(format!(
                "{} does not exist, and the archive has no configuration file; run `qpc-ops init` first",
                file.display()
            )));
        };
        if Path::new(name).extension() != file.extension() {
            return Err(Fatal::Config(format!(
                "the archive's configuration is {name}; give --config a name with the same ending"
            )));
        }
        let (mut placement, files) = (Self::default(), &front.files);
        let secrets = settings::secrets_folder(sources, options.secrets.secrets_dir.as_deref())
            .unwrap_or_default();
        let beside = files.below("config/").map(|(own, data)| {
            (if own == name { file.into() } else { file.with_file_name(own) }, data)
        });
        for (path, data) in
            beside.chain(files.below("secrets/").map(|(own, data)| (secrets.join(own), data)))
        {
            placement.want(
                &path,
                if files.setting(OWNER_URL) == Some(data) {
                    owner.expose().as_bytes()
                } else {
                    data
                },
            )?;
        }
        Ok(placement)
    }

    /// For a server that is set up: what clients and the database know the old one by. It keeps its own
    /// logins, and the certificates between its services.
    pub(super) fn of_identity(
        front: &Front,
        sources: &Sources,
        options: &Restore,
    ) -> Result<Self, Fatal> {
        let (mut placement, files) = (Self::default(), &front.files);
        let stays = |part: Part| match part {
            Part::DbKey | Part::SignUp => false,
            Part::Tls | Part::TlsAuthority => options.keep_certificate,
            _ => true,
        };
        let given = options.secrets.secrets_dir.as_deref();
        if let Some(folder) = settings::secrets_folder(sources, given)
            .filter(|folder| given.is_some() || folder.is_dir())
        {
            for (name, data) in files.below("secrets/") {
                if !Part::all()
                    .any(|part| stays(part) && Path::new(name).starts_with(part.folder()))
                {
                    placement.want(&folder.join(name), data)?;
                }
            }
        }
        for setting in settings::of_keys().filter(|setting| !settings::is_local(setting)) {
            let (key, is_tls) = (setting.key, setting.key.starts_with("tls."));
            let Some(data) = files.setting(key).filter(|_| !(is_tls && options.keep_certificate))
            else {
                continue;
            };
            match settings::origin(sources, key)? {
                Some(Origin::File(path)) => placement.want(&path, data)?,
                Some(Origin::Value(own))
                    if files.secret(key).is_some_and(|it| it.expose() == own.expose()) => {}
                _ if key == DB_KEY => {}
                None if is_tls => {
                    let generated = sources.load()?.generated_certificate();
                    placement.want(
                        &if key == "tls.key" {
                            generated.with_file_name(GENERATED_KEY)
                        } else {
                            generated
                        },
                        data,
                    )?;
                }
                _ => warn(&format!(
                    "the archive's `{key}` is not restored, since no file is named for it here"
                )),
            }
        }
        Ok(placement)
    }

    /// Whether a setting that comes from `origin` will be read from a file of this placement.
    pub(super) fn covers(&self, origin: Option<&Origin>) -> bool {
        matches!(origin, Some(Origin::File(path)) if path::absolute(path).is_ok_and(|path| self.wanted.contains_key(&path)))
    }

    /// The files that are there with other content.
    pub(super) fn replaced(&self) -> Vec<String> {
        let differs =
            |(path, data): &(&PathBuf, &Zeroizing<Vec<u8>>)| path.exists() && !holds(path, data);
        self.wanted.iter().filter(differs).map(|(path, _)| path.display().to_string()).collect()
    }

    pub(super) fn apply(&mut self) -> Result<(), Fatal> {
        for (path, data) in self.wanted.iter().filter(|(path, data)| !holds(path, data)) {
            put(path, data, &mut self.done).map_err(|error| {
                anyhow!("cannot write {}: {error}; run this as a user who may, or for a certificate of your own give --keep-certificate", path.display())
            })?;
        }
        Ok(())
    }

    pub(super) fn undo(&mut self) {
        for change in self.done.drain(..).rev() {
            let (undone, path) = match &change {
                Change::File { path, set_aside: Some(old) } => (fs::rename(old, path), path),
                Change::File { path, set_aside: None } => (fs::remove_file(path), path),
                Change::Folder(path) => (fs::remove_dir(path), path),
            };
            if let Err(error) = undone {
                warn(&format!("cannot put {} back as it was: {error}", path.display()));
            }
        }
    }

    fn want(&mut self, path: &Path, data: &[u8]) -> Result<(), Fatal> {
        self.wanted.insert(
            path::absolute(path).context("cannot find the working folder")?,
            data.to_vec().into(),
        );
        Ok(())
    }
}

/// Durable when it returns. `owner` is a user and a group.
pub(super) fn write_new(
    path: &Path,
    data: &[u8],
    mode: u32,
    owner: Option<(u32, u32)>,
) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    let mut file = NamedTempFile::new_in(folder)?;
    if let Some((user, group)) = owner {
        // Only root can give a file away, and anyone else is replacing their own.
        let _ = fchown(file.as_file(), Some(user), Some(group));
    }
    file.as_file().set_permissions(Permissions::from_mode(mode))?;
    file.write_all(data)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    File::open(folder)?.sync_all()
}

fn holds(path: &Path, data: &[u8]) -> bool {
    fs::read(path).map(Zeroizing::new).is_ok_and(|found| *found == data)
}

/// A file that is replaced hands on who may read it. A new one is shared as `init` would share it.
fn put(path: &Path, data: &[u8], done: &mut Vec<Change>) -> io::Result<()> {
    let group = make_folder(path.parent().unwrap_or(path), done)?;
    if let Ok(old) = path.metadata() {
        let mut set_aside = path.as_os_str().to_owned();
        set_aside.push(format!("{SET_ASIDE}{}", now()));
        fs::rename(path, &set_aside)?;
        done.push(Change::File { path: path.into(), set_aside: Some(set_aside.into()) });
        return write_new(path, data, old.mode() & 0o666, Some((old.uid(), old.gid())));
    }
    let mode = match group {
        _ if path.extension().is_some_and(|ending| ending == "crt") => 0o644,
        Some(_) if !path.iter().any(|part| part == "authorities") => 0o640,
        _ => 0o600,
    };
    write_new(path, data, mode, None)?;
    done.push(Change::File { path: path.into(), set_aside: None });
    Ok(())
}

/// Gives the group that it is shared with. A new folder is shared as its parent is.
fn make_folder(folder: &Path, done: &mut Vec<Change>) -> io::Result<Option<u32>> {
    match (folder.metadata(), folder.parent()) {
        (Ok(found), _) => Ok((found.mode() & SETGID != 0).then_some(found.gid())),
        (Err(error), Some(parent)) if error.kind() == io::ErrorKind::NotFound => {
            let group = make_folder(parent, done)?;
            DirBuilder::new().mode(0o700).create(folder)?;
            done.push(Change::Folder(folder.into()));
            if group.is_some() {
                fchown(File::open(folder)?, None, group)?;
                fs::set_permissions(folder, Permissions::from_mode(SETGID | 0o750))?;
            }
            File::open(parent)?.sync_all().map(|()| group)
        }
        (Err(error), _) => Err(error),
    }
}
