//! `send`: one message, or one for each line of standard input.

use std::time::{Duration, Instant};

use qpc_sdk::{Client, Conversation, Error, MessageId};

use crate::{
    failure::{Failure, Result},
    input::{self, Batch},
    output::{self, Item, Output},
};

/// After a failure, lines go straight to the outbox for this long.
const OFFLINE_PAUSE: Duration = Duration::from_secs(3);

/// The message that TEXT stands for; `None` means standard input.
pub(super) fn text_argument(text: String) -> Result<Option<String>> {
    let like_an_option = text.strip_prefix("--").is_some_and(|rest| {
        rest.starts_with(char::is_alphabetic) && !rest.contains(char::is_whitespace)
    });
    if like_an_option && !std::env::args_os().any(|argument| argument == "--") {
        return Err(Failure::usage(format!(
            "there is no option {text}; to send it as a message, put -- before it"
        )));
    }
    Ok((text != "-").then_some(text))
}

pub(super) async fn one(
    client: &Client,
    out: Output,
    to: &Conversation,
    text: Option<String>,
) -> Result {
    let text = text.map_or_else(input::whole, Ok)?;
    let outcome = client.send_in(to, vec![text]).await;
    print_ids(out, &outcome)?;
    Ok(outcome.map(drop)?)
}

pub(super) async fn lines(client: &Client, out: Output, to: &Conversation) -> Result {
    let mut batches = input::batches();
    let mut sender = LineSender { client, out, to, offline: None };
    while let Some(batch) = batches.recv().await {
        sender.send(batch?).await?;
    }
    match sender.offline {
        // The input may have outlasted the outage.
        Some((since, _))
            if since.elapsed() > OFFLINE_PAUSE
                && client.sync().await.is_ok()
                && client.outbox_len().await? == 0 =>
        {
            Ok(())
        }
        Some((_, error)) => Err(error.into()),
        None => Ok(()),
    }
}

struct LineSender<'a> {
    client: &'a Client,
    out: Output,
    to: &'a Conversation,
    /// Set while lines wait in the outbox.
    offline: Option<(Instant, Error)>,
}

impl LineSender<'_> {
    async fn send(&mut self, mut batch: Batch) -> Result {
        let Err(error) = self.try_send(&batch).await? else { return Ok(()) };
        // A batch is refused whole, but the lines before the one at fault should still go.
        let at_fault = match &error {
            Error::TooLarge { limit, .. } => {
                batch.iter().position(|(_, line)| line.len() as u64 > *limit).unwrap_or_default()
            }
            _ => 0,
        };
        let stopped = |batch: &[(usize, String)], error: Error| {
            Failure::from(error).note(format!(
                "line {} and those after it were not sent",
                batch.first().map_or(1, |(number, _)| *number)
            ))
        };
        let rest = batch.split_off(at_fault);
        self.try_send(&batch).await?.map_err(|error| stopped(&batch, error))?;
        Err(stopped(&rest, error))
    }

    /// The inner error is one after which the lines are neither sent nor queued.
    async fn try_send(&mut self, batch: &Batch) -> Result<std::result::Result<(), Error>> {
        let texts = batch.iter().map(|(_, line)| line.clone()).collect();
        if batch.is_empty()
            || self.offline.as_ref().is_some_and(|(since, _)| since.elapsed() < OFFLINE_PAUSE)
        {
            return match self.client.queue_in(self.to, texts).await {
                Ok(ids) => print_each(self.out, &ids, Item::queued).map(Ok),
                Err(error) => Ok(Err(error)),
            };
        }
        let outcome = self.client.send_in(self.to, texts).await;
        print_ids(self.out, &outcome)?;
        self.offline = match outcome {
            Ok(_) => None,
            Err(error @ Error::Queued { .. }) => Some((Instant::now(), error)),
            Err(error) => return Ok(Err(error)),
        };
        Ok(Ok(()))
    }
}

pub(super) fn print_ids(
    out: Output,
    outcome: &std::result::Result<Vec<MessageId>, Error>,
) -> Result {
    match outcome {
        Ok(ids) => print_each(out, ids, Item::sent),
        Err(Error::Queued { ids, .. }) => print_each(out, ids, Item::queued),
        Err(_) => Ok(()),
    }
}

fn print_each(out: Output, ids: &[MessageId], item: fn(MessageId) -> Item) -> Result {
    output::write_out(ids.iter().map(|&id| out.render(item(id))).collect::<String>().as_bytes())
}
