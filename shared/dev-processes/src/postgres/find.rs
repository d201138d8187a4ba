//! Finds an installed PostgreSQL.

use std::{
    cmp::Reverse,
    env, fs,
    path::{Path, PathBuf},
};

use qpc_runtime::Fatal;
use tokio::process::Command;

const OLDEST_MAJOR: u32 = 13;

/// Where `scripts/setup` puts a PostgreSQL: in `/opt` for root, or else in the user's data folder.
const SETUP_FOLDER: &str = "qpc-postgres/bin";

/// A parent folder, and how the names of its folders that have PostgreSQL in `bin` start.
const USUAL_PLACES: [(&str, &str); 9] = [
    ("/usr/lib/postgresql", ""),
    ("/usr", "pgsql-"),
    ("/usr/lib", "postgresql"),
    ("/usr/local", "pgsql"),
    ("/opt/homebrew/opt", "postgresql"),
    ("/usr/local/opt", "postgresql"),
    ("/home/linuxbrew/.linuxbrew/opt", "postgresql"),
    ("/opt/local/lib", "postgresql"),
    ("/Applications/Postgres.app/Contents/Versions", ""),
];

const HOW_TO_GET_ONE: &str = "run `make setup` in the quicprochat checkout, install it (`apt install postgresql`, `brew install postgresql`), or set QPC_POSTGRES_BIN to the folder that holds `initdb`";

/// The folder of the programs. Existing data opens only under its own `major` version.
pub(super) async fn programs(major: Option<u32>) -> Result<PathBuf, Fatal> {
    let named = named();
    for candidate in named.clone().map_or_else(candidates, |path| vec![path]) {
        if let Some(found) = major_version(&candidate).await
            && major.map_or(found >= OLDEST_MAJOR, |major| found == major)
            && let Ok(initdb) = candidate.join("initdb").canonicalize()
            && let Some(folder) = initdb.parent()
        {
            return Ok(folder.into());
        }
    }
    let wanted = match major {
        Some(major) => format!("PostgreSQL {major}, which wrote this stack's database"),
        None => format!("PostgreSQL {OLDEST_MAJOR} or later"),
    };
    let place = named.map(|path| format!(" in {} (QPC_POSTGRES_BIN)", path.display()));
    Err(Fatal::Config(format!(
        "`dev` needs {wanted}, and found none{}; {HOW_TO_GET_ONE}",
        place.unwrap_or_default()
    )))
}

/// A client program such as `pg_dump`, and its major version. That is `major` if it is installed,
/// and otherwise a later one.
pub async fn tool(name: &str, major: u32) -> Result<(PathBuf, u32), Fatal> {
    let mut later = None;
    for path in named().into_iter().chain(candidates()).map(|folder| folder.join(name)) {
        match version_of(&path).await {
            Some(found) if found == major => return Ok((path, found)),
            Some(found) if found > major => later = later.or(Some((path, found))),
            _ => {}
        }
    }
    later.ok_or_else(|| Fatal::Config(format!(
        "found no {name} of PostgreSQL {major} or later; install it (`apt install postgresql-client-{major}`), or set QPC_POSTGRES_BIN to the folder that holds it"
    )))
}

fn named() -> Option<PathBuf> {
    env::var_os("QPC_POSTGRES_BIN").filter(|path| !path.is_empty()).map(PathBuf::from)
}

fn candidates() -> Vec<PathBuf> {
    let mut folders: Vec<_> = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
    for (parent, prefix) in USUAL_PLACES {
        let mut names: Vec<_> = (fs::read_dir(parent).into_iter().flatten().flatten())
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| name.starts_with(prefix))
            .collect();
        names.sort_by_key(|name| Reverse(first_number(name)));
        folders.extend(names.iter().map(|name| Path::new(parent).join(name).join("bin")));
    }
    let data = env::var_os("XDG_DATA_HOME").filter(|path| !path.is_empty()).map(PathBuf::from);
    let data = data.or_else(|| Some(env::home_dir()?.join(".local/share")));
    folders.extend(data.into_iter().chain(["/opt".into()]).map(|path| path.join(SETUP_FOLDER)));
    folders
}

async fn major_version(folder: &Path) -> Option<u32> {
    if !folder.join("initdb").is_file() {
        return None;
    }
    version_of(&folder.join("postgres")).await
}

async fn version_of(program: &Path) -> Option<u32> {
    if !program.is_file() {
        return None;
    }
    let output = Command::new(program).arg("--version").output().await.ok()?;
    first_number(&String::from_utf8_lossy(&output.stdout))
}

fn first_number(text: &str) -> Option<u32> {
    text.split(|c: char| !c.is_ascii_digit()).find_map(|digits| digits.parse().ok())
}
