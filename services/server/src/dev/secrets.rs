//! Hands a stack's secrets to its services as files, so that a rotation needs no restart.

use std::net::SocketAddr;

use qpc_dev_folder::{Folder, State, live};
use qpc_rpc::Service;
use qpc_runtime::{
    Config, Fatal, Fault,
    config::Secret,
    database::{Login, connect_by},
};

/// Leaves `config` with the files of each role's URL in place of the owner's URL.
pub(super) fn hand_over(
    folder: &Folder,
    state: &State,
    config: &mut Config,
    database: SocketAddr,
) -> Result<(), Fatal> {
    let folder = folder.path();
    let follow = |path: &std::path::Path, secret: &Secret| {
        live::write(path, secret)?;
        Secret::read(path)
    };
    if config.db_key.expose() == state.db_key().expose() {
        config.db_key = follow(&live::db_key(folder), &state.db_key())?;
    }
    config.auth.token = follow(&live::sign_up_token(folder), &config.auth.token)?;
    live::write_address(folder, database)?;
    live::write_roles(folder, &state.owner_password(), &config.db_key)?;
    for service in Service::BEHIND_GATEWAY {
        config.set_database_url(service, Some(Secret::read(&live::role_url(folder, service))?));
    }
    config.database.url = None;
    Ok(())
}

/// A rotation that was cut short may have left PostgreSQL with the owner's previous password. Says
/// whether that is what kept the stack out, and is mended.
pub(super) async fn catch_up_on_password(config: &Config, owner_url: &Secret) -> bool {
    let apply = async {
        let mut owner = connect_by(config, owner_url).await?;
        Ok::<_, Fatal>(Login::of(owner_url)?.apply(&mut owner).await.map_err(Fault::from)?)
    };
    owner_url.previous().next().is_some() && apply.await.is_ok()
}
