//! `directory`: the checks on the key directory, their alarms and the evidence.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use qpc_sdk::{Client, Error, Evidence, Finding};

use crate::{
    args::{Consent, DirectoryCommand, Options},
    failure::{Failure, Result},
    output::{self, Item, Output},
    setup,
};

/// All that a home can hold fits.
const MAX_FILE_BYTES: u64 = 4 << 20;

pub(super) async fn run(options: &Options, out: Output, command: DirectoryCommand) -> Result {
    if let DirectoryCommand::Verify { file } = &command {
        return verify(out, file);
    }
    let client = setup::open(options).await?;
    let outcome = match command {
        DirectoryCommand::Dismiss(consent) => dismiss(&client, out, consent).await,
        DirectoryCommand::Evidence => evidence(&client, out).await,
        _ => check(&client, out).await,
    };
    client.close().await;
    outcome
}

async fn check(client: &Client, out: Output) -> Result {
    // Unread messages may carry checkpoints. Where a lie stops the sync, the check says so too.
    let (synced, checked) = (client.sync().await, client.check_directory().await);
    let alarms = client.alarms().await?;
    if alarms.is_empty() {
        return out.print(Item::directory(&checked.and_then(|status| synced.map(|()| status))?));
    }
    alarms.iter().try_for_each(|alarm| out.print(Item::alarm(alarm)))?;
    let whom =
        if alarms.iter().all(|alarm| alarm.domain.is_some()) { " to that domain" } else { "" };
    let mut text = format!(
        "the key directory has lied to this device, which sends no message{whom} until you run `qpc directory dismiss`"
    );
    if !client.evidence().await?.is_empty() {
        text += "; save the signed evidence with `qpc directory evidence > FILE`";
    }
    Err(Failure::Unverified(text))
}

async fn dismiss(client: &Client, out: Output, consent: Consent) -> Result {
    let shown = client.alarms().await?;
    let alarms = Vec::from_iter(shown.iter().map(ToString::to_string));
    if alarms.is_empty() {
        output::complain("note", "no alarm stands");
        return Ok(());
    }
    consent.ask(&format!("messages will be sent again, though {}", alarms.join(". Also, ")))?;
    let dismissed = client.dismiss_shown_alarms(shown).await?;
    dismissed.iter().try_for_each(|alarm| out.print(Item::dismissed(alarm)))
}

async fn evidence(client: &Client, out: Output) -> Result {
    let all = client.evidence().await?;
    if all.is_empty() {
        output::complain("note", "this device holds no evidence against the key directory");
    }
    all.iter().try_for_each(|evidence| out.print(Item::evidence(evidence)))
}

fn verify(out: Output, path: &Path) -> Result {
    let mut is_proved = false;
    for evidence in read(path).map_err(|cause| {
        Failure::usage(format!("cannot read the evidence in {}: {cause}", path.display()))
    })? {
        let finding = evidence.verify().map_err(|_| {
            Error::Proof("the evidence is damaged, forged or of a newer format: its key did not sign both of its checkpoints".into())
        })?;
        is_proved |= matches!(finding, Finding::Fork { .. });
        out.print(Item::finding(&evidence, finding))?;
    }
    is_proved
        .then_some(())
        .ok_or_else(|| Failure::Failed("this evidence proves no lie by itself".into()))
}

fn read(path: &Path) -> io::Result<Vec<Evidence>> {
    let input: Box<dyn Read> =
        if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    if input.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 4 MiB"));
    }
    let text = qpc_text::decode(&bytes).map_err(io::Error::other)?;
    let all: Vec<_> =
        serde_json::Deserializer::from_str(&text).into_iter().collect::<serde_json::Result<_>>()?;
    if all.is_empty() { Err(io::Error::other("it is empty")) } else { Ok(all) }
}
