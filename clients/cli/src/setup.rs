//! Works out the home and the server from the options, and opens the client.

use std::path::PathBuf;

use qpc_sdk::{Client, Error, Home, Password, Server, Transport, Trust, Witnesses};

use crate::{
    args::{self, Options},
    failure::{Failure, Result},
    secrets,
};

pub(crate) fn home_folder(options: &Options) -> Result<PathBuf> {
    let default = || Some(dirs::data_dir()?.join("qpc"));
    options
        .home
        .clone()
        .or_else(default)
        .ok_or_else(|| Failure::usage("this user has no data folder; give --home"))
}

/// What the home remembers, under whatever the options say.
pub(crate) async fn server(options: &Options, home: Option<&Home>) -> Result<Server> {
    let remembered = match home {
        Some(home) => home.server().await?,
        None => None,
    };
    let given = |option: &Option<String>| option.clone().filter(|text| !text.trim().is_empty());
    let mut server = match (remembered, given(&options.server)) {
        (Some(server), Some(address)) => server.moved_to(&address)?,
        (Some(server), None) => server,
        (None, Some(address)) => Server::new(&address)?,
        (None, None) => {
            return Err(Failure::usage(
                "no server is set; give --server HOST:PORT, or set QPC_SERVER",
            ));
        }
    };
    if let Some(name) = given(&options.server_name) {
        server = server.with_name(&name)?;
    }
    if options.danger_accept_invalid_certs {
        server = server.with_trust(Trust::Anything);
    } else if let Some(path) = &options.ca_cert {
        server = server.with_trust(Trust::Certificates(
            qpc_sdk::read_certificates(path).map_err(Failure::usage)?,
        ));
    }
    let witnesses = witnesses(options, server.witnesses())?;
    Ok(server.with_witnesses(witnesses).with_transport(match options.transport {
        args::Transport::Auto => Transport::Auto,
        args::Transport::Quic => Transport::Quic,
        args::Transport::Tcp => Transport::Tcp,
    }))
}

fn witnesses(options: &Options, remembered: Option<&Witnesses>) -> Result<Option<Witnesses>> {
    let required = match options.witnesses.as_deref().map(str::trim).filter(|text| !text.is_empty())
    {
        None => remembered.cloned(),
        Some("none") => return Ok(None),
        Some(text) => {
            let keys =
                text.split(|c: char| c == ',' || c.is_whitespace()).filter(|key| !key.is_empty());
            let keys: Vec<_> =
                keys.map(|key| key.parse().map_err(Failure::usage)).collect::<Result<_>>()?;
            // Naming the same witnesses again must not loosen what was set for them.
            Some(match remembered.filter(|remembered| remembered.keys() == keys) {
                Some(same) => same.clone(),
                None => Witnesses::new(keys)?,
            })
        }
    };
    let Some(mut required) = required else {
        if options.witness_quorum.is_some() || options.max_checkpoint_age.is_some() {
            return Err(Failure::usage(
                "a quorum and a checkpoint's age need witnesses; give --witnesses",
            ));
        }
        return Ok(None);
    };
    if let Some(quorum) = options.witness_quorum {
        required = required.with_quorum(quorum)?;
    }
    if let Some(age) = options.max_checkpoint_age {
        required = required.with_max_age(age)?;
    }
    Ok(Some(required))
}

/// Opens the home's account, asking for the password only if it must.
pub(crate) async fn open(options: &Options) -> Result<Client> {
    if let Some(client) = open_without_asking(options).await? {
        return Ok(client);
    }
    let folder = home_folder(options)?;
    let home = Home::at(&folder)?;
    let key = home.unlock(&secrets::ask_password(false)?).await?;
    secrets::save_key(options, &folder, &key);
    let server = server(options, Some(&home)).await?;
    Ok(Client::open(home.in_place(), &key, server).await?)
}

/// Opens the home's account with the password itself, which the caller needs too.
pub(crate) async fn open_with_password(options: &Options) -> Result<(Client, Password)> {
    let home = enrolled_home(options).await?;
    let password = secrets::password(options)?;
    let (key, server) = (home.unlock(&password).await?, server(options, Some(&home)).await?);
    Ok((Client::open(home.in_place(), &key, server).await?, password))
}

/// `None` if it would take a prompt.
pub(crate) async fn open_without_asking(options: &Options) -> Result<Option<Client>> {
    let (folder, home) = (home_folder(options)?, enrolled_home(options).await?);
    let server = server(options, Some(&home)).await?;
    if let Some(password) = secrets::given_password(options)? {
        let key = home.unlock(&password).await?;
        return Ok(Some(Client::open(home.in_place(), &key, server).await?));
    }
    let Some(key) = secrets::load_key(options, &folder) else { return Ok(None) };
    match Client::open(home.in_place(), &key, server).await {
        // The key is that of an earlier home in the same folder.
        Err(Error::WrongHomePassword) => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

async fn enrolled_home(options: &Options) -> Result<Home> {
    let home = Home::existing(home_folder(options)?)?.ok_or(Error::NoAccount)?;
    if home.has_account().await? { Ok(home) } else { Err(Error::NoAccount.into()) }
}
