//! `send --file` and `download`.

use std::path::Path;

use qpc_sdk::{Client, Conversation, Error, ErrorKind, MessageId, Overwrite};

use super::send::print_ids;
use crate::{
    failure::{Failure, Result},
    output::{self, Item, Meter, Output},
};

pub(super) async fn send(
    client: &Client,
    out: Output,
    to: &Conversation,
    path: &Path,
    text: &str,
    meter: Meter,
) -> Result {
    let outcome =
        client.send_file(to, path, text, |progress| meter.show(&progress)).await.map(|id| vec![id]);
    drop(meter);
    print_ids(out, &outcome)?;
    Ok(outcome.map(drop)?)
}

/// A failure here is not that of the command, which has done its own job.
pub(super) async fn send_waiting(client: &Client) {
    let meter = Meter::new("sending a file from the outbox");
    let outcome = client.send_waiting_files(|progress| meter.show(&progress)).await;
    drop(meter);
    if let Err(error) = outcome {
        output::complain(
            "warning",
            format!("a file still waits in the outbox: {}", Failure::from(error)),
        );
    }
}

pub(super) async fn download(
    client: &Client,
    out: Output,
    id: MessageId,
    from: Option<&str>,
    output: &Path,
    overwrite: Overwrite,
    meter: Meter,
) -> Result {
    if output == "-" {
        return Err(Failure::usage(
            "a download is checked whole before it is given out, so --output must be a path",
        ));
    }
    let synced = client.sync().await;
    // Only an outage, or a message that has yet to be read, makes the sync matter here.
    let message = match (client.find_attachment(id, from).await, synced) {
        (Err(Error::NoSuchAttachment(_)), Err(cause)) => return Err(cause.into()),
        (_, Err(cause)) if cause.kind() == ErrorKind::Unreachable => return Err(cause.into()),
        (found, _) => found?,
    };
    let outcome =
        client.download(&message, output, overwrite, |progress| meter.show(&progress)).await;
    drop(meter);
    match outcome {
        Ok(path) => out.print(Item::saved(&message, &path)),
        Err(error) if error.kind() == ErrorKind::Unreachable => Err(Failure::from(error)
            .note("the same command goes on from the hidden .qpc-*.part file beside the output")),
        Err(error @ Error::Exists(_)) if !output.is_dir() => {
            Err(Failure::from(error).note("choose another path, or add --force"))
        }
        Err(error @ Error::Exists(_)) => {
            Err(Failure::from(error).note("give --output a file's name"))
        }
        Err(error) => Err(error.into()),
    }
}
