//! Conversations that keep going wrong: the user hears of it once, and syncs try them less and less.

use std::time::Duration;

use qpc_wire::ChannelId;
use serde::{Deserialize, Serialize};

use super::Device;
use crate::{Conversation, Event, Result, Timestamp, store::Table};

const LAST_WARNING: Table<(), Conversation, String> = Table::new("last warning");
const SETBACKS: Table<(), Conversation, Setback> = Table::new("setback");

const FIRST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

#[derive(Serialize, Deserialize)]
struct Setback {
    at: Timestamp,
    pause: Duration,
}

impl Device<'_> {
    /// A sync could not finish the conversation's work. A send tries again at once all the same.
    pub(crate) fn set_back(&self, conversation: &Conversation, problem: &str) -> Result<()> {
        let last = SETBACKS.all(self.txn).get(conversation)?;
        let pause = last.map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(last.pause * 2));
        SETBACKS.all(self.txn).put(conversation, &Setback { at: self.now, pause })?;
        self.stop_replacing(conversation)?;
        self.warn(conversation, problem)
    }

    pub(super) fn is_set_back(&self, conversation: &Conversation) -> Result<bool> {
        let setback = SETBACKS.all(self.txn).get(conversation)?;
        Ok(setback.is_some_and(|setback| self.is_recent(setback.at, setback.pause)))
    }

    /// The server has stored something of ours there.
    pub(super) fn recovered(&self, conversation: &Conversation) -> Result<()> {
        LAST_WARNING.all(self.txn).delete(conversation)?;
        Ok(SETBACKS.all(self.txn).delete(conversation)?)
    }

    /// Reading the channel waits for another domain.
    pub(crate) fn note_waiting(&self, id: ChannelId, cause: &str) -> Result<()> {
        let Some(channel) = self.channel(id)? else { return Ok(()) };
        self.warn(&channel.conversation, &format!("what is new cannot be shown yet: {cause}"))
    }

    /// Tells the user once, however often the same thing goes wrong in a row.
    pub(super) fn warn(&self, conversation: &Conversation, problem: &str) -> Result<()> {
        if LAST_WARNING.all(self.txn).get(conversation)?.as_deref() != Some(problem)
            && !self.is_silenced(conversation)?
        {
            LAST_WARNING.all(self.txn).put(conversation, &problem.to_owned())?;

            self.notify(Event::Warning {
                text: format!("in {}: {problem}", self.describe(conversation)?),
            })?;
        }
        Ok(())
    }
}
