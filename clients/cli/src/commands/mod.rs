//! Runs each command.

mod account;
mod directory;
mod file;
mod group;
mod identity;
mod key;
mod recv;
mod repl;
mod send;

use clap::CommandFactory;
use futures::TryStreamExt;
use qpc_sdk::{Client, Conversation, ErrorKind, Home, LinkState, Overwrite};

use crate::{
    args::{AccountCommand, Args, Command, DeviceCommand, Options},
    failure::{Failure, Result},
    input,
    output::{self, Item, Meter, Names, Output},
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
        Command::CheckKey { name, history } => {
            with_client(options, async |client| key::check(client, out, &name, history).await).await
        }
        Command::SafetyNumber { name, compare } => {
            with_client(options, async |client| {
                key::safety_number(client, out, &name, compare).await
            })
            .await
        }
        Command::AcceptKey { name, fingerprint, consent } => {
            with_client(options, async |client| {
                key::accept(client, out, &name, fingerprint, consent).await
            })
            .await
        }
        Command::Directory(command) => directory::run(options, out, command).await,
        Command::RefreshKeypackage => {
            with_client(options, async |client| {
                client.sync().await?;
                out.print(Item::key_packages(client.refresh_key_packages().await?))
            })
            .await
        }
        Command::Send { name, text, group, lines, file } => {
            // With --group, the first argument is the message.
            let (name, text) = if group.is_some() { (None, name) } else { (name, text) };
            if lines == text.is_some() && file.is_none() {
                return Err(Failure::usage("give either a message or --lines"));
            }
            let (to, text) = (Target::of(name, group), text.map(send::text_argument).transpose()?);
            with_client(options, async |client| {
                let conversation = to.find(client).await?;
                match (file, text) {
                    (Some(path), text) => {
                        let text =
                            text.unwrap_or(Some(String::new())).map_or_else(input::whole, Ok)?;
                        file::send(client, out, &conversation, &path, &text, Meter::new("sending"))
                            .await
                    }
                    (None, Some(text)) => send::one(client, out, &conversation, text).await,
                    (None, None) => send::lines(client, out, &conversation).await,
                }
            })
            .await
        }
        Command::Download { id, output, force, from } => {
            let overwrite = if force { Overwrite::Yes } else { Overwrite::No };
            with_client(options, async |client| {
                file::download(
                    client,
                    out,
                    id,
                    from.as_deref(),
                    &output,
                    overwrite,
                    Meter::new("saving"),
                )
                .await
            })
            .await
        }
        // Its listener sends the files that wait, and a signal must end it at once.
        Command::Recv { wait, follow: true } => {
            let client = setup::open(options).await?;
            close(&client, recv::run(&client, out, wait, true).await).await
        }
        Command::Recv { wait, follow } => {
            with_client(options, async |client| recv::run(client, out, wait, follow).await).await
        }
        Command::History { name, group } => {
            with_client(options, async |client| {
                history(client, out, &Target::of(name, group)).await
            })
            .await
        }
        Command::Group(command) => {
            with_client(options, async |client| group::run(client, out, command).await).await
        }
        Command::Block { name } => {
            with_client(options, async |client| {
                out.print(Item::block(&client.block(&name).await?, true))
            })
            .await
        }
        Command::Unblock { name } => {
            with_client(options, async |client| {
                out.print(Item::block(&client.unblock(&name).await?, false))
            })
            .await
        }
        Command::Blocked => {
            with_client(options, async |client| {
                sync_if_online(client).await?;
                client.blocked().await?.iter().try_for_each(|one| out.print(Item::block(one, true)))
            })
            .await
        }
        Command::Device(DeviceCommand::List) => {
            with_client(options, async |client| account::list_devices(client, out).await).await
        }
        Command::Device(DeviceCommand::Revoke { id }) => {
            account::revoke_device(options, out, id).await
        }
        Command::Account(AccountCommand::Passwd) => account::change_password(options, out).await,
        Command::Account(AccountCommand::Rotate(consent)) => {
            identity::rotate(options, out, consent).await
        }
        Command::Account(AccountCommand::Burn(consent)) => {
            identity::burn(options, out, consent).await
        }
        Command::Account(AccountCommand::RecoveryKey { remove, consent }) => {
            identity::recovery_key(options, out, remove, consent).await
        }
        Command::Account(AccountCommand::Recover { name, revoke_others }) => {
            identity::recover(options, out, &name, revoke_others).await
        }
        Command::Repl { name } => {
            with_client(options, async |client| repl::run(client, out, name).await).await
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Args::command(), "qpc", &mut script);
            output::write_out(&script)
        }
        Command::Manual { dir } => std::fs::create_dir_all(&dir)
            .and_then(|()| clap_mangen::generate_to(Args::command(), &dir))
            .map_err(|error| Failure::Io("write the manual", error)),
    }
}

/// A conversation as the user named it.
#[derive(Clone)]
enum Target {
    Person(String),
    Group(String),
}

impl Target {
    fn of(name: Option<String>, group: Option<String>) -> Self {
        group.map_or_else(|| Self::Person(name.unwrap_or_default()), Self::Group)
    }

    async fn find(&self, client: &Client) -> Result<Conversation> {
        Ok(match self {
            Self::Person(name) => client.direct(name)?,
            Self::Group(group) => Conversation::Group(client.find_group(group).await?.id),
        })
    }
}

/// Says whether the server was there. If not, the caller shows what the home holds.
async fn sync_if_online(client: &Client) -> Result<bool> {
    match client.sync().await {
        Err(error) if error.kind() == ErrorKind::Unreachable => {
            output::complain("warning", format!("this is as last seen: {error}"));
            Ok(false)
        }
        outcome => Ok(outcome.map(|()| true)?),
    }
}

async fn with_client(options: &Options, work: impl AsyncFnOnce(&Client) -> Result) -> Result {
    let client = setup::open(options).await?;
    let outcome = work(&client).await;
    // Last, so that no message waits for a file.
    if outcome.is_ok()
        && matches!(client.link_state(), LinkState::Established | LinkState::Rotating)
    {
        account::mend_password(options, &client).await;
        file::send_waiting(&client).await;
    }
    close(&client, outcome).await
}

/// Whatever the command was, its user hears of an alarm, unless it has failed and says so itself.
async fn close<T, E: Into<Failure>>(
    client: &Client,
    outcome: std::result::Result<T, E>,
) -> Result<T> {
    client.close().await;
    let value = outcome.map_err(Into::into)?;
    for alarm in client.alarms().await.unwrap_or_default() {
        output::complain("warning", Failure::from(qpc_sdk::Error::Stopped(alarm.into())));
    }
    Ok(value)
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
        match client.sync().await {
            Ok(()) => file::send_waiting(&client).await,
            Err(error) => {
                output::complain("warning", format!("the outbox did not go out: {error}"))
            }
        }
        client.close().await;
    }
    Ok(())
}

async fn history(client: &Client, out: Output, target: &Target) -> Result {
    let mut events = client.history_of(target.find(client).await?);
    let online = sync_if_online(client).await?;
    let names = Names::all(client).await?;
    let mut is_empty = true;
    while let Some(event) = events.try_next().await? {
        out.print(names.event(&event))?;
        is_empty = false;
    }
    if is_empty
        && online
        && let Target::Person(name) = target
    {
        // A mistyped name must not look like a conversation with nothing in it.
        client.check_key(name).await?;
    }
    if let count @ 1.. = client.outbox_len().await? {
        output::complain("warning", format!("messages that still wait in the outbox: {count}"));
    }
    Ok(())
}
