//! `register` and `login`.

use qpc_sdk::{Client, Error, Home};

use crate::{
    args::Options,
    failure::{Failure, Result},
    output::{Item, Output},
    secrets, setup,
};

pub(super) async fn enrol(options: &Options, out: Output, name: &str, is_new: bool) -> Result {
    let folder = setup::home_folder(options)?;
    let server = setup::server(options, Home::existing(&folder)?.as_ref()).await?;
    let home = Home::at(&folder)?;
    let had_account = home.has_account().await?;
    if is_new && had_account {
        return Err(Error::HomeInUse.into());
    }
    let given = secrets::given_password(options)?;
    let was_typed = given.is_none();
    let password = given.map_or_else(|| secrets::ask_password(is_new), Ok)?;

    let token = options.auth_token.as_deref().unwrap_or_default().trim_end_matches(['\r', '\n']);
    let outcome = if is_new {
        Client::register(home.clone(), server, name, &password, token).await
    } else {
        Client::login(home.clone(), server, name, &password).await
    };
    let client = match outcome {
        Ok(client) => client,
        Err(error) if !had_account && home.has_account().await.unwrap_or(false) => {
            return Err(Failure::from(error).note(
                "the device was added all the same, and `qpc login` finishes setting it up",
            ));
        }
        Err(error) if is_new && error.kind() == qpc_sdk::ErrorKind::NotAuthenticated => {
            return Err(
                Failure::from(error).note("give the token with --auth-token or QPC_AUTH_TOKEN")
            );
        }
        Err(error) => return Err(error.into()),
    };
    client.close().await;
    if was_typed {
        secrets::save_key(options, &folder, &home.unlock(&password).await?);
    }
    out.print(Item::identity(&client, &client.account().await?))
}
