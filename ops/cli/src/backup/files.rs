//! The keys and the configuration that an archive carries.
//!
//! | Name | Is |
//! | --- | --- |
//! | `settings/KEY` | A secret setting's value, or the certificate or key that a setting names |
//! | `secrets/…` | The folder that `init` fills, whole |
//! | `config/…` | The configuration file, and the files that it names in its own folder |
//! | `variables` | The other settings that were variables, for the operator to read |
//! | `dev/…` | The folder of a `dev` stack, less what is made anew |

use std::{collections::BTreeMap, fs, io, path::Path};

use anyhow::{Context as _, anyhow};
use qpc_runtime::{
    Config, Fatal,
    config::{SETTINGS, Secret, Sources},
};
use serde_json::Value;
use zeroize::Zeroizing;

use super::{
    archive::{FILES_BYTES, FILES_COUNT, is_plain_path},
    location::is_draft,
    settings::{self, Origin},
};
use crate::output::warn;

pub(super) const STATE: &str = "state.json";

/// In the name of a copy of what a restore has replaced.
pub(super) const SET_ASIDE: &str = ".before-restore-";

/// The key that the gateway makes beside [`Config::generated_certificate`].
pub(super) const GENERATED_KEY: &str = "gateway-key.pem";

/// No key or configuration is larger.
const FILE_BYTES: u64 = 1 << 20;
const DEPTH: usize = 6;

#[derive(Default, PartialEq)]
pub(crate) struct Files {
    all: BTreeMap<String, Zeroizing<Vec<u8>>>,
    bytes: usize,
}

/// Whether the entry `name` of a `dev` stack's folder is data, or is written at each start.
pub(super) fn is_made_anew(name: &str) -> bool {
    ["cache", "dev.lock", "env", "run", "postgres"].contains(&name)
        || name.starts_with("postgres.log")
}

impl Files {
    /// Also gives the name of the configuration file among them.
    pub(super) fn of_configuration(
        sources: &Sources,
        config: &Config,
        secrets: Option<&Path>,
    ) -> Result<(Self, Option<String>), Fatal> {
        let (mut files, folder) = (Self::default(), settings::folder_of(sources));
        let tree = settings::secrets_folder(sources, secrets);
        if let Some(tree) = tree.as_deref().filter(|tree| secrets.is_some() || tree.exists()) {
            files.add_folder("secrets", tree, &|_| false)?;
        }
        let name =
            sources.file.as_deref().and_then(|path| Some(path.file_name()?.to_str()?.to_owned()));
        if let (Some(path), Some(name)) = (&sources.file, &name) {
            files.set(&format!("config/{name}"), read(path)?)?;
        }
        for setting in settings::of_keys() {
            let data = match settings::origin(sources, setting.key)? {
                None => continue,
                Some(Origin::Value(secret)) => secret.expose().into(),
                Some(Origin::File(path)) => {
                    let (data, inside) = (
                        read(&path)?,
                        folder.and_then(|folder| path.strip_prefix(folder).ok()?.to_str()),
                    );
                    if let Some(inside) = inside
                        .filter(|inside| is_plain_path(inside) && !inside.starts_with("secrets/"))
                    {
                        files.set(&format!("config/{inside}"), data.clone())?;
                    }
                    data
                }
            };
            files.set(&format!("settings/{}", setting.key), data)?;
        }
        let generated = config.generated_certificate();
        if config.tls.cert.is_none() && generated.exists() {
            files.set("settings/tls.cert", read(&generated)?)?;
            files.set("settings/tls.key", read(&generated.with_file_name(GENERATED_KEY))?)?;
        }
        let names =
            SETTINGS.iter().filter(|setting| !setting.secret).map(|setting| setting.variable());
        let lines =
            names.filter_map(|name| Some(format!("{name}={}\n", sources.variables.get(&name)?)));
        files.set("variables", lines.collect::<String>().into())?;
        Ok((files, name))
    }

    pub(super) fn of_dev_stack(folder: &Path) -> Result<Self, Fatal> {
        let mut files = Self::default();
        files.add_folder("dev", folder, &is_made_anew)?;
        let state = files
            .dev_state()
            .ok_or_else(|| anyhow!("cannot read {}; restore it", folder.join(STATE).display()))?;
        let versions =
            ["db_key", "other_db_keys"].map(|name| state[name].as_str().unwrap_or_default());
        files.set_db_key(&versions.concat())?;
        Ok(files)
    }

    /// The error completes "the archive is damaged:".
    pub(crate) fn add(&mut self, name: &str, data: Vec<u8>) -> Result<(), String> {
        self.bytes += data.len();
        if self.bytes > FILES_BYTES || self.all.len() >= FILES_COUNT {
            return Err(format!(
                "its keys and configuration pass {} MiB or {FILES_COUNT} files",
                FILES_BYTES >> 20
            ));
        }
        match self.all.insert(name.into(), data.into()) {
            None => Ok(()),
            Some(_) => Err(format!("it has {name:?} twice")),
        }
    }

    pub(super) fn set_db_key(&mut self, key: &str) -> Result<(), Fatal> {
        self.set(&format!("settings/{}", settings::DB_KEY), key.into())
    }

    pub(crate) fn get(&self, name: &str) -> Option<&[u8]> {
        self.all.get(name).map(|data| &data[..])
    }

    /// Those whose names start with `prefix`, without it.
    pub(crate) fn below<'a>(
        &'a self,
        prefix: &'a str,
    ) -> impl Iterator<Item = (&'a str, &'a [u8])> {
        self.all
            .iter()
            .filter_map(move |(name, data)| Some((name.strip_prefix(prefix)?, &data[..])))
    }

    pub(super) fn setting(&self, key: &str) -> Option<&[u8]> {
        self.get(&format!("settings/{key}"))
    }

    /// A secret setting, as the server reads it.
    pub(super) fn secret(&self, key: &str) -> Option<Secret> {
        qpc_text::decode_secret(self.setting(key)?).ok().map(Secret::new)
    }

    /// A configuration of only the secrets that go with the database's contents.
    pub(super) fn keys(&self) -> Result<Config, Fatal> {
        let secrets =
            settings::of_keys().filter(|setting| setting.secret && !settings::is_local(setting));
        let variables = secrets.filter_map(|setting| {
            Some((setting.variable(), self.secret(setting.key)?.expose().to_owned()))
        });
        Sources { variables: variables.collect(), ..Sources::default() }.load()
    }

    pub(super) fn dev_state(&self) -> Option<Value> {
        serde_json::from_slice(self.get(&format!("dev/{STATE}"))?).ok().filter(Value::is_object)
    }

    pub(super) fn dev_domain(&self) -> Option<String> {
        Some(self.dev_state()?["domain"].as_str()?.to_owned())
    }

    fn set(&mut self, name: &str, data: Vec<u8>) -> Result<(), Fatal> {
        self.all.remove(name);
        self.add(name, data).map_err(|cause| {
            anyhow!("cannot make a backup, since {cause}; move what is not the server's out of its folders").into()
        })
    }

    /// Whole, so that whatever a later release keeps there is carried too. Links are followed, since
    /// Kubernetes mounts each file of a Secret as one.
    fn add_folder(
        &mut self,
        name: &str,
        folder: &Path,
        skips: &dyn Fn(&str) -> bool,
    ) -> Result<(), Fatal> {
        let unreadable = || format!("cannot read {}; run this as a user who may", folder.display());
        for entry in fs::read_dir(folder).with_context(unreadable)? {
            let path = entry.with_context(unreadable)?.path();
            let own = path.file_name().unwrap_or_default().to_string_lossy();
            let is_archive = own.ends_with(".age") || is_draft(&own);
            if skips(&own)
                || is_archive
                || own.starts_with("..")
                || own == "lost+found"
                || own.contains(SET_ASIDE)
            {
                continue;
            }
            let name = format!("{name}/{own}");
            let left_out = |cause: &dyn std::fmt::Display| {
                warn(&format!("{} is left out of the backup: {cause}", path.display()))
            };
            match path.metadata() {
                _ if !is_plain_path(&format!("files/{name}"))
                    || name.matches('/').count() > DEPTH =>
                {
                    left_out(&"its path is too long, or not plain")
                }
                Ok(found) if found.is_dir() => match fs::read_dir(&path) {
                    Ok(_) => self.add_folder(&name, &path, &|_| false)?,
                    Err(error) => left_out(&error),
                },
                Ok(found) if !found.is_file() || found.len() > FILE_BYTES => {
                    left_out(&"it is no file of up to 1 MiB")
                }
                found => match found.and_then(|_| fs::read(&path)) {
                    Ok(data) => self.set(&name, data)?,
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    Err(error) => left_out(&error),
                },
            }
        }
        Ok(())
    }
}

fn read(path: &Path) -> Result<Vec<u8>, Fatal> {
    let small = path.metadata().and_then(|found| match found.len() {
        0..=FILE_BYTES => fs::read(path),
        _ => Err(io::Error::other("it is larger than 1 MiB")),
    });
    Ok(small.with_context(|| {
        format!(
            "cannot back up {}, which the server needs; run this as a user who may read it",
            path.display()
        )
    })?)
}
