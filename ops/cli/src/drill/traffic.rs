//! Two accounts that write to each other throughout a drill, and what they make of it.

use std::time::Duration;

use anyhow::anyhow;
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use qpc_runtime::Fatal;
use qpc_sdk::{Client, Error, ErrorKind, Event};

use crate::entrance::from_client;

const PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Traffic {
    clients: [Client; 2],
    /// Each with its reader.
    events: BoxStream<'static, (usize, Result<Event, Error>)>,
    /// Message `n` is from account `n % 2`. True once the other has read it.
    arrived: Vec<bool>,
    /// Sends that the server did not acknowledge at once, and the first one's cause.
    pub(super) queued: Option<(usize, String)>,
    pub(super) restores: usize,
}

impl Traffic {
    pub(super) fn between(clients: [Client; 2]) -> Self {
        let of = |reader: usize| clients[reader].events().map(move |event| (reader, event));
        let events = stream::select(of(0), of(1)).boxed();
        Self { clients, events, arrived: Vec::new(), queued: None, restores: 0 }
    }

    pub(super) fn sent(&self) -> usize {
        self.arrived.len()
    }

    pub(super) fn missing(&self) -> usize {
        self.arrived.iter().filter(|&&has_arrived| !has_arrived).count()
    }

    /// Each sends once more, and both read for a moment.
    pub(super) async fn exchange(&mut self) -> Result<(), Fatal> {
        for side in [0, 1] {
            let (from, to) = (&self.clients[side], self.clients[1 - side].address());
            match from.send(to.as_str(), &self.sent().to_string()).await {
                Ok(_) => {}
                Err(error @ Error::Queued { .. }) => {
                    self.queued.get_or_insert_with(|| (0, error.to_string())).0 += 1;
                }
                Err(error) => return Err(from_client(error)),
            }
            self.arrived.push(false);
        }
        self.read().await
    }

    /// Until every message has arrived, and both have checked the directory.
    pub(super) async fn settle(&mut self) -> Result<(), Fatal> {
        while self.missing() > 0 {
            self.read().await?;
        }
        for side in [0, 1] {
            while let Err(error) = self.clients[side].check_directory().await {
                if error.kind() != ErrorKind::Unreachable {
                    return Err(from_client(error));
                }
                self.read().await?;
            }
        }
        self.read().await
    }

    /// Until both have been silent for a moment.
    async fn read(&mut self) -> Result<(), Fatal> {
        while let Ok(next) = tokio::time::timeout(PAUSE, self.events.next()).await {
            let (reader, event) =
                next.ok_or_else(|| anyhow!("the clients have stopped listening"))?;
            self.note(reader, &event.map_err(from_client)?)?;
        }
        Ok(())
    }

    fn note(&mut self, reader: usize, event: &Event) -> Result<(), Fatal> {
        let arrived = match event {
            Event::Restored { .. } => {
                self.restores += usize::from(reader == 0);
                return Ok(());
            }
            Event::Alarm(alarm) => {
                return Err(Fatal::Unverified(format!("a client raised an alarm: {alarm}")));
            }
            Event::Message(message) => {
                let number =
                    message.text.parse().ok().filter(|number: &usize| number % 2 != reader);
                number.and_then(|number| self.arrived.get_mut(number))
            }
            _ => None,
        };
        match arrived {
            Some(arrived @ false) => *arrived = true,
            _ => return Err(anyhow!("in place of a new message, a client got {event:?}").into()),
        }
        Ok(())
    }
}
