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
    let text = match (&options.password_file, env::var("QPC_PASSWORD")) {
        (Some(path), _) => read_file(path).map_err(|error| {
            Failure::usage(format!("cannot read the password in {}: {error}", path.display()))
        })?,
        (None, Ok(text)) if !text.is_empty() => Zeroizing::new(text),
        (None, Err(env::VarError::NotUnicode(_))) => {
            return Err(Failure::usage("QPC_PASSWORD is not UTF-8"));
        }
        _ => return Ok(None),
    };
    Password::new(text.trim_end_matches(['\r', '\n'])).map(Some).map_err(Failure::usage)
}

/// Asks on the terminal. A new password is asked for twice, since nobody can reset it.
pub(crate) fn ask_password(is_new: bool) -> Result<Password> {
    if !io::stdin().is_terminal() && !io::stderr().is_terminal() {
        return Err(no_password());
    }
    let ask = |prompt| {
        let typed = Zeroizing::new(rpassword::prompt_password(prompt).map_err(|_| no_password())?);
        Password::new(&typed).map_err(Failure::usage)
    };
    let password = ask("Password: ")?;
    if is_new && ask("Password again: ")? != password {
        return Err(Failure::usage("the two passwords differ; try again"));
    }
    Ok(password)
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

fn no_password() -> Failure {
    Failure::usage(
        "there is no terminal to ask for the password on; set QPC_PASSWORD or give --password-file",
    )
}
