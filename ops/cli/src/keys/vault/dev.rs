//! A `dev` folder. `state.json` is what the next start goes by, so it is written first, and then
//! the files that the running services and the clients read.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use nix::unistd::geteuid;
use qpc_dev_folder::{State, certificates::Pair, env, live};
use qpc_runtime::{
    Config, Fatal,
    config::{Secret, Sources},
    database::{Login, with_password},
};

use crate::{
    keys::authority::NEXT,
    part::{AUTHORITY, KEY, PASSWORD, Part},
};

/// `None` for what was given to `dev`, and is not the folder's.
pub(super) fn path(folder: &Path, config: &Config, part: Part, file: &str) -> Option<PathBuf> {
    let (place, name) = match part {
        Part::DbKey => return live::db_key(folder).exists().then(|| folder.join("state.json")),
        Part::Database if file == PASSWORD => return None,
        Part::SignUp | Part::Database => return Some(folder.join(env::FILE)),
        Part::Tls => ("tls", "gateway"),
        Part::TlsAuthority => ("tls", "ca"),
        Part::Internal(service) => ("internal", service.name()),
        Part::InternalAuthority => ("internal", "ca"),
        _ => return None,
    };
    let (is_tls, place) = (place == "tls", folder.join(place));
    let root = Pair::at(&place, "ca").certificate;
    // Here `tls.cert` is what clients are told to trust.
    let trusted = config.tls.cert.as_ref().and_then(|path| path.canonicalize().ok());
    if is_tls && (trusted.is_none() || trusted != root.canonicalize().ok()) {
        return None;
    }
    Some(match file {
        AUTHORITY => root,
        NEXT => place.join(NEXT),
        KEY => Pair::at(&place, name).key,
        _ => Pair::at(&place, name).certificate,
    })
}

pub(super) fn read_secrets(folder: &Path, config: &mut Config) -> Result<(), Fatal> {
    let state = State::read(folder)?;
    config.db_key = match live::db_key(folder).exists() {
        true => state.db_key(),
        false => given_db_key()?,
    };
    if let Some(token) = &state.sign_up_token {
        config.auth.token = Secret::new(token);
    }
    if let Some(url) = config.database.url.take() {
        let password = state.owner_password();
        config.database.url = Some(password.try_map(|password| with_password(&url, password))?);
    }
    Ok(())
}

pub(super) fn require_writable(
    folder: &Path,
    part: Part,
    path: Option<PathBuf>,
) -> Result<(), Fatal> {
    let is_mine = |file: std::fs::Metadata| file.uid() == geteuid().as_raw();
    Err(Fatal::Config(match (part, path) {
        _ if !folder.join(env::FILE).metadata().is_ok_and(is_mine) => {
            format!("{} is another user's; run this as the user who runs `dev`", folder.display())
        }
        (Part::DbKey, None) => "this stack was given its QPC_DB_KEY, and `dev` never stores such a key; only one that it made itself rotates".into(),
        (_, None) => "this stack was given its certificate; replace the files of `tls.cert` and `tls.key`, which it follows".into(),
        _ => return Ok(()),
    }))
}

pub(super) fn write_secret(
    folder: &Path,
    config: &Config,
    part: Part,
    secret: &Secret,
) -> Result<(), Fatal> {
    let mut state = State::read(folder)?;
    match part {
        Part::SignUp => {
            state.sign_up_token = Some(secret.expose().into());
            state.write(folder)?;
            live::write(&live::sign_up_token(folder), secret)?;
            env::set(folder, "QPC_AUTH_TOKEN", secret.expose())?;
        }
        Part::DbKey => {
            state.set_db_key(secret);
            state.write(folder)?;
            live::write(&live::db_key(folder), secret)?;
            live::write_roles(folder, &state.owner_password(), secret)?;
        }
        _ => {
            // Its readers try one password only, so it changes just after PostgreSQL's has.
            if secret.versions().count() == 1 {
                env::set(folder, "QPC_DATABASE_URL", secret.expose())?;
            }
            state.set_owner_password(&Login::of(secret)?.password);
            state.write(folder)?;
            live::write_roles(folder, &state.owner_password(), &config.db_key)?;
        }
    }
    Ok(())
}

/// The other variables may be another stack's, and this one is of use only if it opens the keys.
fn given_db_key() -> Result<Secret, Fatal> {
    let variables = ["QPC_DB_KEY", "QPC_DB_KEY_FILE"].into_iter();
    let variables = variables.filter_map(|name| Some((name.into(), std::env::var(name).ok()?)));
    Ok(Sources { variables: variables.collect(), ..Sources::default() }.load()?.db_key)
}
