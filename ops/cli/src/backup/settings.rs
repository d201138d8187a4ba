//! Where a server takes its keys from. It is known even while their files are missing, which a
//! loaded configuration is not.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use qpc_runtime::{
    Fatal,
    config::{SETTINGS, Secret, Setting, Sources},
};

pub(super) const DB_KEY: &str = "db_key";
pub(super) const OWNER_URL: &str = "database.url";

pub(super) enum Origin {
    File(PathBuf),
    Value(Secret),
}

/// The settings that are a secret, or that name a certificate or its key.
pub(super) fn of_keys() -> impl Iterator<Item = &'static Setting> {
    let names_file =
        |key: &str| ["cert", "key", "ca"].contains(&key.rsplit(['.', '_']).next().unwrap_or(key));
    SETTINGS.iter().filter(move |setting| {
        setting.secret || names_file(setting.key) && !setting.key.contains(".s3_")
    })
}

/// Whether it belongs to the machines that the server runs on, which a restore may well replace.
/// The others are what clients and the database's contents know the server by.
pub(super) fn is_local(setting: &Setting) -> bool {
    ["database", ".s3_", "internal."].iter().any(|word| setting.key.contains(word))
}

pub(super) fn origin(sources: &Sources, key: &str) -> Result<Option<Origin>, Fatal> {
    let Some(setting) = of_keys().find(|setting| setting.key == key) else { return Ok(None) };
    let variable = |name: String| sources.variables.get(&name).filter(|text| !text.is_empty());
    let beside =
        |text: String| Origin::File(folder_of(sources).unwrap_or(Path::new("")).join(text.trim()));
    let value = |text: &str| Origin::Value(Secret::new(text.trim_end_matches(['\r', '\n'])));
    Ok(
        match (setting.secret, variable(setting.variable()), variable(setting.variable() + "_FILE"))
        {
            (false, Some(path), _) | (true, _, Some(path)) => Some(Origin::File(path.into())),
            (false, None, _) => sources.peek(key)?.map(beside),
            (true, Some(text), None) => Some(value(text)),
            (true, None, None) => match sources.peek(&format!("{key}_file"))? {
                Some(path) => Some(beside(path)),
                None => sources.peek(key)?.as_deref().map(value),
            },
        },
    )
}

/// The folder of the configuration file.
pub(super) fn folder_of(sources: &Sources) -> Option<&Path> {
    sources.file.as_deref()?.parent()
}

/// The folder that `init` fills, if there may be one.
pub(super) fn secrets_folder(sources: &Sources, given: Option<&Path>) -> Option<PathBuf> {
    given.map(PathBuf::from).or_else(|| Some(folder_of(sources)?.join("secrets")))
}

impl Origin {
    pub(super) fn secret(self) -> Result<Secret, Fatal> {
        match self {
            Self::Value(secret) => Ok(secret),
            Self::File(path) => {
                let unusable = |cause: &dyn std::fmt::Display| {
                    Fatal::Config(format!("cannot read {}: {cause}", path.display()))
                };
                let bytes = fs::read(&path).map_err(|error| unusable(&error))?;
                qpc_text::decode_secret(&bytes).map(Secret::new).map_err(|error| unusable(&error))
            }
        }
    }
}

/// The variable `name`, or the content of the file that `name` and `_FILE` names.
pub(super) fn secret_variable(name: &str) -> Result<Option<Secret>, Fatal> {
    let variable = |name: &str| env::var_os(name).filter(|text| !text.is_empty());
    let secret = match (variable(name), variable(&format!("{name}_FILE"))) {
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => {
            return Err(Fatal::Config(format!("{name} and {name}_FILE are both set; keep one")));
        }
        (None, Some(path)) => Origin::File(path.into()).secret()?,
        (Some(text), None) => Secret::new(
            text.into_string().map_err(|_| Fatal::Config(format!("{name} is not UTF-8")))?,
        ),
    };
    if secret.is_empty() {
        return Err(Fatal::Config(format!("{name} is blank; give it a value, or unset it")));
    }
    Ok(Some(secret))
}

/// For a `dev` stack, which has only the variables and a file in `QPC_CONFIG` to tell of settings of its own.
pub(super) fn of_dev_stack() -> Result<Sources, Fatal> {
    let mut sources = Sources::of_environment(None)?;
    sources.file = sources
        .file
        .filter(|_| sources.variables.get("QPC_CONFIG").is_some_and(|path| !path.is_empty()));
    sources
        .variables
        .retain(|name, _| name.starts_with("QPC_CACHE_S") || name.starts_with("QPC_DB_KEY"));
    Ok(sources)
}
