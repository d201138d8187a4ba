//! Which settings a development stack honours, and which it decides for itself.

use std::{env, ffi::OsString, net::SocketAddr, os::unix::process::CommandExt, process::Command};

use anyhow::{Context as _, anyhow};
use clap::ArgMatches;
use qpc_runtime::{
    Config, Fatal,
    config::{DEV_TOKEN, HostPort, SETTINGS, Sources},
};

/// Whether the stack takes no flag or variable for the setting `key`. The sign-up token and the
/// owner's URL are among them, since sourcing another stack's `env` sets both.
pub(crate) fn ignores_setting(key: &str) -> bool {
    ["data_dir", "auth.token", "database.url", "internal.ca", "internal.cert", "internal.key"]
        .contains(&key)
        || key.starts_with("witness.")
        || key != "federation.listen"
            && ["listen", ".address", ".database_url"].iter().any(|end| key.ends_with(end))
}

/// Federation is on unless it is turned off, and on loopback. A port that is set is kept, since
/// another stack's file may name it.
pub(super) fn federate(config: &mut Config, mut address: SocketAddr) {
    let settings = &mut config.federation;
    address.set_port(
        settings
            .listen
            .map(|asked| asked.port())
            .filter(|&port| port != 0)
            .unwrap_or(address.port()),
    );
    settings.enabled.get_or_insert(true);
    settings.listen = Some(address);
    settings
        .public_address
        .get_or_insert(HostPort { host: address.ip().to_string(), port: address.port() });
}

pub(crate) fn read_settings(matches: &ArgMatches) -> Result<(Sources, Config), Fatal> {
    let mut sources = Sources::of_process(matches)?;
    for setting in SETTINGS.iter().filter(|setting| ignores_setting(setting.key)) {
        sources.variables.remove(&setting.variable());
        sources.variables.remove(&format!("{}_FILE", setting.variable()));
    }
    let config = sources.load()?;
    if config.production {
        return Err(Fatal::Config(format!(
            "production refuses `dev`, which uses the sign-up token {DEV_TOKEN} and generates its certificates; unset QPC_PRODUCTION, or run `qpc-server all`"
        )));
    }
    Ok((sources, config))
}

/// Starts this process afresh without `PG*` variables, if it has any. The database driver reads
/// them at every connection, and a process cannot safely change its own.
pub(crate) fn shed_postgres_variables() -> Result<(), Fatal> {
    let is_stray = |name: &OsString| name.as_encoded_bytes().starts_with(b"PG");
    if !env::vars_os().any(|(name, _)| is_stray(&name)) {
        return Ok(());
    }
    let error = Command::new(env::current_exe().context("cannot find this program's file")?)
        .args(env::args_os().skip(1))
        .env_clear()
        .envs(env::vars_os().filter(|(name, _)| !is_stray(name)))
        .exec();
    Err(anyhow!("cannot start again without the PG* variables: {error}; unset them").into())
}
