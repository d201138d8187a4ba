//! Where the password and the home's key come from: a file, a variable, the OS keyring, a prompt.

use std::{
    env,
    fs::File,
    io::{self, IsTerminal, Read},
    path::Path,
};

use qpc_sdk::{HomeKey, Password};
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
    let file = env::var_os("QPC_NEW_PASSWORD_FILE").filter(|path| !path.is_empty());
    given(file.as_deref().map(Path::new), "QPC_NEW_PASSWORD")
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

fn given(file: Option<&Path>, variable: &str) -> Result<Option<Password>> {
    let text = match (file, env::var(variable)) {
        (Some(path), _) => read_file(path).map_err(|error| {
            Failure::usage(format!("cannot read the password in {}: {error}", path.display()))
        })?,
        (None, Ok(text)) if !text.is_empty() => Zeroizing::new(text),
        (None, Err(env::VarError::NotUnicode(_))) => {
            return Err(Failure::usage(format!("{variable} is not UTF-8")));
        }
        _ => return Ok(None),
    };
    Password::new(text.trim_end_matches(['\r', '\n'])).map(Some).map_err(Failure::usage)
}

/// A password that is being chosen is asked for twice, since nobody can reset it.
fn ask(what: &str, twice: bool, instead: &str) -> Result<Password> {
    let no_terminal =
        || Failure::usage(format!("there is no terminal to ask for the password on; {instead}"));
    if !io::stdin().is_terminal() && !io::stderr().is_terminal() {
        return Err(no_terminal());
    }
    let ask = |prompt| {
        let typed = Zeroizing::new(rpassword::prompt_password(prompt).map_err(|_| no_terminal())?);
        Password::new(&typed).map_err(Failure::usage)
    };
    let password = ask(format!("{what}: "))?;
    if twice && ask(format!("{what} again: "))? != password {
        return Err(Failure::usage("the two passwords differ; try again"));
    }
    Ok(password)
}
