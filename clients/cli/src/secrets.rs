//! Where the password and the home's key come from: a file, a variable, the OS keyring, a prompt.

use std::{
    env,
    fs::File,
    io::{self, IsTerminal, Read},
    path::{Path, PathBuf},
};

use qpc_sdk::{HomeKey, Password, RecoveryCode};
use zeroize::Zeroizing;

use crate::{
    args::Options,
    failure::{Failure, Result},
};

const KEYRING_SERVICE: &str = "quicprochat";

/// The password, if it can be had without asking.
pub(crate) fn given_password(options: &Options) -> Result<Option<Password>> {
    given(options.password_file.as_deref(), "QPC_PASSWORD")
}

/// The one that is to replace it.
pub(crate) fn given_new_password() -> Result<Option<Password>> {
    given(file_of("QPC_NEW_PASSWORD").as_deref(), "QPC_NEW_PASSWORD")
}

pub(crate) fn recovery_code() -> Result<RecoveryCode> {
    const VARIABLE: &str = "QPC_RECOVERY_KEY";
    let text = match given_text(file_of(VARIABLE).as_deref(), VARIABLE, "recovery key")? {
        Some(text) => text,
        None => prompt("Recovery key: ", "the recovery key", "set QPC_RECOVERY_KEY")?,
    };
    text.parse().map_err(Failure::usage)
}

/// The password itself, for what the home's key alone cannot do.
pub(crate) fn password(options: &Options) -> Result<Password> {
    given_password(options)?.map_or_else(|| ask_password(false), Ok)
}

pub(crate) fn ask_password(is_new: bool) -> Result<Password> {
    ask("Password", is_new, "set QPC_PASSWORD or give --password-file")
}

pub(crate) fn ask_new_password() -> Result<Password> {
    ask("New password", true, "set QPC_NEW_PASSWORD")
}

/// `None` also where there is no keyring, or it is locked.
pub(crate) fn load_key(options: &Options, home: &Path) -> Option<HomeKey> {
    HomeKey::from_bytes(&Zeroizing::new(
        hex::decode(Zeroizing::new(entry(options, home)?.get_password().ok()?).as_str()).ok()?,
    ))
}

/// Where this does not work, the next command asks for the password again.
pub(crate) fn save_key(options: &Options, home: &Path, key: &HomeKey) {
    // As text, since some keyrings store nothing else.
    let _ = entry(options, home)
        .map(|entry| entry.set_password(&Zeroizing::new(hex::encode(key.expose()))));
}

pub(crate) fn forget_key(options: &Options, home: &Path) {
    let _ = entry(options, home).map(|entry| entry.delete_credential());
}

fn entry(options: &Options, home: &Path) -> Option<keyring::Entry> {
    if options.no_keyring {
        None
    } else {
        keyring::Entry::new(KEYRING_SERVICE, home.canonicalize().ok()?.to_str()?).ok()
    }
}

fn read_file(path: &Path) -> io::Result<Zeroizing<String>> {
    // Well past the longest password in any encoding, so that a longer one is refused as such.
    const MAX_BYTES: u64 = 8192;
    let mut bytes = Zeroizing::new(Vec::new());
    File::open(path)?.take(MAX_BYTES).read_to_end(&mut bytes)?;
    qpc_text::decode_secret(&bytes).map(Zeroizing::new).map_err(io::Error::other)
}

fn file_of(variable: &str) -> Option<PathBuf> {
    env::var_os(format!("{variable}_FILE")).filter(|path| !path.is_empty()).map(PathBuf::from)
}

fn given(file: Option<&Path>, variable: &str) -> Result<Option<Password>> {
    let password = |text: Zeroizing<String>| Password::new(text.trim_end_matches(['\r', '\n']));
    given_text(file, variable, "password")?.map(password).transpose().map_err(Failure::usage)
}

fn given_text(
    file: Option<&Path>,
    variable: &str,
    what: &str,
) -> Result<Option<Zeroizing<String>>> {
    match (file, env::var(variable)) {
        (Some(path), _) => read_file(path).map(Some).map_err(|error| {
            Failure::usage(format!("cannot read the {what} in {}: {error}", path.display()))
        }),
        (None, Ok(text)) if !text.is_empty() => Ok(Some(Zeroizing::new(text))),
        (None, Err(env::VarError::NotUnicode(_))) => {
            Err(Failure::usage(format!("{variable} is not UTF-8")))
        }
        _ => Ok(None),
    }
}

/// A password that is being chosen is asked for twice, since no operator can reset it.
fn ask(what: &str, twice: bool, instead: &str) -> Result<Password> {
    let ask = |text: String| {
        Password::new(&prompt(&text, "the password", instead)?).map_err(Failure::usage)
    };
    let password = ask(format!("{what}: "))?;
    if twice && ask(format!("{what} again: "))? != password {
        return Err(Failure::usage("the two passwords differ; try again"));
    }
    Ok(password)
}

fn prompt(text: &str, what: &str, instead: &str) -> Result<Zeroizing<String>> {
    let has_terminal = io::stdin().is_terminal() || io::stderr().is_terminal();
    let typed = has_terminal.then(|| rpassword::prompt_password(text).ok()).flatten();
    typed.map(Zeroizing::new).ok_or_else(|| {
        Failure::usage(format!("there is no terminal to ask for {what} on; {instead}"))
    })
}
