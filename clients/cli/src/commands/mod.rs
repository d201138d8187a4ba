//! Runs each command.

mod account;
mod recv;
mod repl;
mod send;

use clap::CommandFactory;
use futures::TryStreamExt;
use qpc_sdk::{Client, ErrorKind, Home};

use crate::{
    args::{AccountCommand, Args, Command, DeviceCommand, Options},
    failure::Result,
    output::{self, Item, Output},
    setup,
};

pub(crate) async fn run(Args { command, options }: Args) -> Result {
    if options.danger_accept_invalid_certs {
        output::complain(
            "warning",
            "the server's certificate is not checked, so anyone on the path can pose as the server",
        );
    }
    let (options, out) = (&options, Output { json: options.json });
    match command {
        Command::Register { name } => account::enrol(options, out, &name, true).await,
        Command::Login { name } => account::enrol(options, out, &name, false).await,
        Command::Health => probe(options, out, true).await,
        Command::Ping => probe(options, out, false).await,
        Command::Whoami => {
            with_client(options, async |client| {
                out.print(Item::identity(client, &client.account().await?))
            })
            .await
        }
        Command::CheckKey { name } => {
            with_client(options, async |client| {
                client.sync().await?;
                out.print(Item::proved(&client.check_key(&name).await?))
            })
            .await
        }
        Command::RefreshKeypackage => {
            with_client(options, async |client| {
                client.sync().await?;
                out.print(Item::key_packages(client.refresh_key_packages().await?))
            })
            .await
        }
        Command::Send { name, text: Some(text), .. } => {
            let text = send::text_argument(text)?;
            with_client(options, async |client| send::one(client, out, &name, text).await).await
        }
        Command::Send { name, .. } => {
            with_client(options, async |client| send::lines(client, out, &name).await).await
        }
        Command::Recv { wait, follow } => {
            with_client(options, async |client| recv::run(client, out, wait, follow).await).await
        }
        Command::History { name } => {
            with_client(options, async |client| history(client, out, &name).await).await
        }
        Command::Device(DeviceCommand::List) => {
            with_client(options, async |client| account::list_devices(client, out).await).await
        }
        Command::Device(DeviceCommand::Revoke { id }) => {
            account::revoke_device(options, out, id).await
        }
        Command::Account(AccountCommand::Passwd) => account::change_password(options, out).await,
        Command::Repl { name } => {
            with_client(options, async |client| repl::run(client, out, name).await).await
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "qpc", &mut script);
            output::write_out(&script)
        }
    }
}

async fn with_client(options: &Options, work: impl AsyncFnOnce(&Client) -> Result) -> Result {
    let client = setup::open(options).await?;
    let outcome = work(&client).await;
    client.close().await;
    outcome
}

async fn probe(options: &Options, out: Output, every_service: bool) -> Result {
    // A check of the server needs no home, so one that cannot be used does not stop it.
    let home =
        setup::home_folder(options).ok().and_then(|folder| Home::existing(folder).ok().flatten());
    let server = setup::server(options, home.as_ref()).await?;
    out.print(Item::probe(if every_service {
        server.health().await?
    } else {
        server.ping().await?
    }))?;

    // The outbox goes out with any command that reaches the server.
    if let Ok(Some(client)) = setup::open_without_asking(options).await
        && client.outbox_len().await.is_ok_and(|count| count > 0)
    {
        if let Err(error) = client.sync().await {
            output::complain("warning", format!("the outbox did not go out: {error}"));
        }
        client.close().await;
    }
    Ok(())
}

async fn history(client: &Client, out: Output, name: &str) -> Result {
    let mut events = client.history(name)?;
    let online = match client.sync().await {
        Err(error) if error.kind() == ErrorKind::Unreachable => {
            output::complain("warning", format!("this is the history as last seen: {error}"));
            false
        }
        outcome => outcome.map(|()| true)?,
    };
    let mut is_empty = true;
    while let Some(event) = events.try_next().await? {
        out.print(Item::event(client, &event))?;
        is_empty = false;
    }
    if is_empty && online {
        // A mistyped name must not look like a conversation with nothing in it.
        client.check_key(name).await?;
    }
    if let count @ 1.. = client.outbox_len().await? {
        output::complain("warning", format!("messages that still wait in the outbox: {count}"));
    }
    Ok(())
}
