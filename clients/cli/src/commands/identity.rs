//! `account rotate`, `burn`, `recovery-key` and `recover`.

use qpc_sdk::{Client, Error, Home};

use super::close;
use crate::{
    args::{Consent, Options},
    failure::{Failure, Result},
    output::{self, Item, Output},
    secrets, setup,
};

pub(super) async fn rotate(options: &Options, out: Output, consent: Consent) -> Result {
    let (client, password) = setup::open_with_password(options).await?;
    let work = async {
        let account = client.check_key(client.address().as_str()).await?;
        // Said whether or not the user is asked, and before anything can fail.
        if account.has_recovery_key {
            output::complain(
                "warning",
                "a rotation ends the recovery key; afterwards, make another with `qpc account recovery-key`",
            );
        }
        let devices: Vec<_> = account.devices.iter().map(ToString::to_string).collect();
        consent.ask(&format!(
            "this replaces your account key, and so every safety number. It does not shut out whoever knows your password or has one of your devices, which are {}",
            devices.join(", ")
        ))?;
        out.print(Item::rotated(&client.rotate_account_key(&password).await?))
    };
    close(&client, work.await).await
}

pub(super) async fn burn(options: &Options, out: Output, consent: Consent) -> Result {
    let (client, password) = setup::open_with_password(options).await?;
    let address = client.address();
    let warning = format!(
        "this ends {address} for good, on every device, and deletes this home's keys and history; nobody can undo it"
    );
    consent.ask_for(address.as_str(), &warning)?;
    let outcome = client.burn_account(&password).await;
    client.close().await;
    outcome?;
    secrets::forget_key(options, &setup::home_folder(options)?);
    output::complain(
        "note",
        "any other home of this account still holds its history; delete its folder",
    );
    out.print(Item::burned(address))
}

pub(super) async fn recovery_key(
    options: &Options,
    out: Output,
    remove: bool,
    consent: Consent,
) -> Result {
    let (client, password) = setup::open_with_password(options).await?;
    let work = async {
        let has_one = client.check_key(client.address().as_str()).await?.has_recovery_key;
        if has_one {
            consent.ask("the account's present recovery key will no longer work")?;
        }
        if remove {
            if has_one {
                client.remove_recovery_key(&password).await?;
            }
            return out.print(Item::recovery_key(None));
        }
        out.print(Item::recovery_key(Some(&client.create_recovery_key(&password).await?)))?;
        output::complain(
            "note",
            "it is shown only now; keep it on paper, away from this device, since whoever has it can take over the account",
        );
        Ok(())
    };
    close(&client, work.await).await
}

pub(super) async fn recover(
    options: &Options,
    out: Output,
    name: &str,
    revoke_others: bool,
) -> Result {
    let folder = setup::home_folder(options)?;
    let server = setup::server(options, Home::existing(&folder)?.as_ref()).await?;
    let code = secrets::recovery_code()?;
    let given = secrets::given_new_password()?
        .map_or_else(|| secrets::given_password(options), |new| Ok(Some(new)))?;
    let was_typed = given.is_none();
    let (home, password) = (Home::at(&folder)?, given.map_or_else(secrets::ask_new_password, Ok)?);
    let client = Client::recover(home.clone(), server, name, &code, &password, revoke_others).await;
    let client = client.map_err(|error| match &error {
        Error::Refused(refusal) if refusal.code() == qpc_sdk::ErrorCode::LimitReached => {
            Failure::from(error).note("with no password for that, give --revoke-others")
        }
        _ => error.into(),
    })?;
    let account = close(&client, client.account().await).await?;
    if was_typed {
        secrets::save_key(options, &folder, &home.unlock(&password).await?);
    }
    out.print(Item::identity(&client, &account))
}
