//! Lays the file, the variables and the flags over the defaults.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use clap::{Arg, ArgMatches, value_parser};
use serde_json::Value;

use super::{Config, SETTINGS, Setting, file};
use crate::Fatal;

/// The one setting that is a list of tables.
const PEERS: &str = "federation.peers";

const DEFAULT_FILES: [&str; 3] = ["qpc-server.toml", "qpc-server.yaml", "qpc-server.yml"];

/// `--config`, and one flag per setting.
pub fn flags() -> Vec<Arg> {
    let config = Arg::new("config")
        .long("config")
        .value_name("FILE")
        .value_parser(value_parser!(PathBuf))
        .help(
            "A TOML or YAML file [env: QPC_CONFIG] [default: qpc-server.toml or .yaml, if present]",
        );
    let settings = SETTINGS.iter().map(|setting| {
        let mut help = format!("{} [env: {}]", setting.help, setting.variable());
        if !setting.default.is_empty() {
            help += &format!(" [default: {}]", setting.default);
        }
        let flag = Arg::new(setting.key).long(setting.flag()).help(help).help_heading("Settings");
        let flag = flag.value_name(if setting.secret { "FILE" } else { "VALUE" });
        if setting.switch {
            flag.num_args(0..=1).require_equals(true).default_missing_value("true")
        } else {
            flag
        }
    });
    [config].into_iter().chain(settings).collect()
}

/// Everything that a [`Config`] is read from.
#[derive(Clone, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    /// By name, such as `QPC_TLS_CERT`.
    pub variables: BTreeMap<String, String>,
    /// By key, such as `tls.cert`. For a secret, the name of its file.
    pub flags: BTreeMap<String, String>,
}

impl Sources {
    /// This process's variables, and whichever of [`flags`] are in `matches`.
    pub fn of_process(matches: &ArgMatches) -> Result<Self, Fatal> {
        let flag = |setting: &Setting| {
            Some((
                setting.key.to_owned(),
                matches.try_get_one::<String>(setting.key).ok()??.clone(),
            ))
        };
        let named = matches.try_get_one::<PathBuf>("config").ok().flatten().cloned();
        Ok(Self {
            flags: SETTINGS.iter().filter_map(flag).collect(),
            ..Self::of_environment(named)?
        })
    }

    /// This process's variables, and the file that is `named` or else the one that they imply.
    pub fn of_environment(named: Option<PathBuf>) -> Result<Self, Fatal> {
        let mut variables = BTreeMap::new();
        for (name, value) in std::env::vars_os() {
            if let Some(name) = name.to_str().filter(|name| name.starts_with("QPC_")) {
                let value = value
                    .into_string()
                    .map_err(|_| Fatal::Config(format!("{name} is not UTF-8")))?;
                variables.insert(name.to_owned(), value);
            }
        }
        let file = match named.or_else(|| {
            variables.get("QPC_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from)
        }) {
            Some(path) => Some(path),
            None => default_file()?,
        };
        Ok(Self { file, variables, flags: BTreeMap::new() })
    }

    /// The text that the file gives for `key`, such as `db_key_file`. Nothing else need be right.
    pub fn peek(&self, key: &str) -> Result<Option<String>, Fatal> {
        let values = self.file.as_deref().map(file::read).transpose().map_err(Fatal::Config)?;
        let value = values.into_iter().flatten().find(|(found, _)| found == key);
        Ok(value
            .and_then(|(_, value)| Some(value.as_str()?.to_owned()))
            .filter(|text| !text.is_empty()))
    }

    /// Reports every mistake at once.
    pub fn load(&self) -> Result<Config, Fatal> {
        let mut layers = Layers { config: Config::default(), mistakes: Vec::new() };
        if let Some(path) = &self.file {
            layers.file(path, file::read(path).map_err(Fatal::Config)?);
        }
        for setting in SETTINGS {
            layers.variable(setting, &self.variables);
            if let Some(text) = self.flags.get(setting.key) {
                layers.set(
                    setting,
                    &format!("--{}", setting.flag()),
                    text,
                    setting.secret,
                    Path::new(""),
                );
            }
        }
        layers.settle_domain();
        if layers.mistakes.is_empty() {
            Ok(layers.config)
        } else {
            Err(Fatal::Config(layers.mistakes.join("\n")))
        }
    }
}

fn default_file() -> Result<Option<PathBuf>, Fatal> {
    match DEFAULT_FILES.into_iter().filter(|name| Path::new(name).exists()).collect::<Vec<_>>()[..]
    {
        [] => Ok(None),
        [name] => Ok(Some(name.into())),
        [one, other, ..] => {
            Err(Fatal::Config(format!("both {one} and {other} are here; choose one with --config")))
        }
    }
}

struct Layers {
    config: Config,
    mistakes: Vec<String>,
}

impl Layers {
    fn file(&mut self, path: &Path, values: Vec<(String, Value)>) {
        let base = path.parent().unwrap_or(Path::new(""));
        let mut seen = Vec::new();
        for (key, value) in values {
            let origin = format!("{}: `{key}`", path.display());
            let names = |setting: &Setting| {
                setting.key == key
                    || (setting.secret && key.strip_suffix("_file") == Some(setting.key))
            };
            let Some(setting) = SETTINGS.iter().find(|setting| names(setting)) else {
                let is_section = SETTINGS.iter().any(|setting| {
                    setting.key.split_once('.').is_some_and(|(section, _)| section == key)
                });
                if key.starts_with(PEERS) && key[PEERS.len()..].starts_with('.') {
                    self.mistakes.push(format!("{origin}: the peers are a list; start each with [[{PEERS}]], or with a dash in YAML"));
                } else if !(is_section && value.is_null()) {
                    self.mistakes.push(format!(
                        "{origin} is not a setting; did you mean {}?",
                        nearest_key(&key)
                    ));
                }
                continue;
            };
            if seen.contains(&setting.key) {
                self.mistakes
                    .push(format!("{origin} sets `{}` a second time; keep one", setting.key));
            }
            seen.push(setting.key);
            match as_text(if key == PEERS { tables_as_json(value) } else { value }, setting.secret)
            {
                Ok(text) => self.set(setting, &origin, &text, setting.key != key, base),
                Err(advice) => self.mistakes.push(format!("{origin} {advice}")),
            }
        }
    }

    fn settle_domain(&mut self) {
        let Config { domain, federation, .. } = &mut self.config;
        match &federation.domain {
            Some(other) if *domain == Config::default().domain => domain.clone_from(other),
            Some(other) if other != domain => self.mistakes.push(format!(
                "`domain` is {domain} and `federation.domain` is {other}; they are one setting, so keep one"
            )),
            _ => {}
        }
    }

    fn variable(&mut self, setting: &Setting, variables: &BTreeMap<String, String>) {
        let name = setting.variable();
        let file_name = format!("{name}_FILE");
        let file = variables.get(&file_name).filter(|path| setting.secret && !path.is_empty());
        match (variables.get(&name), file) {
            (Some(text), Some(_)) if !text.is_empty() => {
                self.mistakes.push(format!("{name} and {file_name} are both set; keep one"))
            }
            (_, Some(path)) => self.set(setting, &file_name, path, true, Path::new("")),
            // Compose turns an unset variable into an empty one. That must not undo the file's
            // `production`, but an empty secret must not fall back to a shipped default either.
            (Some(text), None)
                if !text.is_empty() || (setting.secret && !setting.default.is_empty()) =>
            {
                self.set(setting, &name, text, false, Path::new(""));
            }
            _ => {}
        }
    }

    fn set(&mut self, setting: &Setting, origin: &str, text: &str, names_file: bool, base: &Path) {
        let base = &match (names_file, setting.secret) {
            (true, _) => base.join(text),
            (false, true) => PathBuf::new(),
            (false, false) => base.to_owned(),
        };
        let text = match (names_file, setting.secret) {
            (true, _) => file::read_text(base, qpc_text::decode_secret),
            (false, true) => Ok(text.trim_end_matches(['\r', '\n']).to_owned()),
            (false, false) => Ok(text.trim().to_owned()),
        };
        let outcome = text.and_then(|text| {
            (setting.set)(&mut self.config, &text, base)
                .map_err(|expected| format!("expected {expected}, not {text:?}"))
        });
        if let Err(mistake) = outcome {
            self.mistakes.push(format!("{origin}: {mistake}"));
        }
    }
}

fn tables_as_json(value: Value) -> Value {
    let json = |item: Value| if item.is_object() { item.to_string().into() } else { item };
    match value {
        Value::Array(items) => items.into_iter().map(json).collect(),
        other => other,
    }
}

fn as_text(value: Value, secret: bool) -> Result<String, &'static str> {
    match value {
        Value::String(text) => Ok(text),
        Value::Null => Ok(String::new()),
        // YAML reads 1e3 and 0x1f as numbers, and their spelling is lost.
        _ if secret => Err("must be text; put it in quotes"),
        Value::Array(items) => Ok(items
            .into_iter()
            .map(|item| as_text(item, false))
            .collect::<Result<Vec<_>, _>>()?
            .join(",")),
        Value::Object(_) => Err("must be a plain value"),
        plain => Ok(plain.to_string()),
    }
}

/// In backticks. A name that several sections have is given with each.
fn nearest_key(key: &str) -> String {
    let key = key.to_ascii_lowercase();
    let keys = || SETTINGS.iter().map(|setting| setting.key);
    let last = |key: &str| key.rsplit('.').next().unwrap_or_default().to_owned();
    // The second term finds a key that is spelled right but stands in the wrong section.
    let likeness = |valid: &str| {
        strsim::normalized_damerau_levenshtein(&key, valid)
            + strsim::normalized_damerau_levenshtein(&last(&key), &last(valid)) / 2.0
    };
    let mut nearest: Vec<_> = keys().filter(|valid| valid.replace('.', "_") == key).collect();
    if nearest.is_empty() {
        nearest.extend(keys().filter(|valid| last(valid) == key));
    }
    if nearest.is_empty() {
        nearest.extend(keys().max_by(|a, b| likeness(a).total_cmp(&likeness(b))));
    }
    format!("`{}`", nearest.join("` or `"))
}
