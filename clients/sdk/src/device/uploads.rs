//! Files on their way to the server. A message enters the outbox only once its file is stored.
//!
//! An upload that is *begun* goes on only if the user sends the same file again. A file that is
//! *waiting* has been copied into the home, sealed, and goes out unasked.

use std::time::Duration;

use qpc_wire::{AttachmentId, ErrorCode, MessageId};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Device;
use crate::{Attachment, Conversation, Error, Event, Message, Result, Timestamp, store::Table};

const BEGUN: Table<(), (), Vec<(Conversation, Attachment)>> = Table::new("begun uploads");
const COPIES: Table<(), MessageId, FileCopy> = Table::new("waiting file");
const PARTS: Table<MessageId, u64, ByteBuf> = Table::new("waiting file part");

const MAX_BEGUN: usize = 16;
const MAX_WAITING: usize = 100;

/// A copy that has not grown for this long was cut short.
const COPY_PATIENCE: Duration = Duration::from_secs(600);

/// Deleting overwrites, and other processes wait meanwhile.
const PARTS_DELETED_AT_ONCE: u64 = 8;

#[derive(Serialize, Deserialize)]
struct FileCopy {
    message: Message,
    /// How many of the first parts the home holds.
    parts: u64,
    stage: Stage,
}

#[derive(PartialEq, Serialize, Deserialize)]
enum Stage {
    Growing { at: Timestamp },
    Waiting,
    Spent,
}

impl Device<'_> {
    /// `fresh`, or else the key and id under which the same bytes were begun for this conversation.
    pub(crate) fn begin_upload(
        &self,
        conversation: &Conversation,
        fresh: Attachment,
    ) -> Result<Attachment> {
        let mut begun = BEGUN.all(self.txn).get(&())?.unwrap_or_default();
        if let Some((_, earlier)) =
            begun.iter().find(|(of, it)| of == conversation && it.hash == fresh.hash)
        {
            let mut attachment = earlier.clone();
            attachment.name = fresh.name;
            return Ok(attachment);
        }
        begun.insert(0, (conversation.clone(), fresh.clone()));
        begun.truncate(MAX_BEGUN);
        BEGUN.all(self.txn).put(&(), &begun)?;
        Ok(fresh)
    }

    /// The next message with these bytes gets a key of its own.
    pub(crate) fn end_upload(&self, id: AttachmentId) -> Result<()> {
        let mut begun = BEGUN.all(self.txn).get(&())?.unwrap_or_default();
        begun.retain(|(_, attachment)| attachment.id != id);
        Ok(BEGUN.all(self.txn).put(&(), &begun)?)
    }

    /// Adds part `number` to the copy of a message's file. With the last, the message waits.
    pub(crate) fn copy_part(
        &self,
        message: &Message,
        file: &Attachment,
        number: u32,
        sealed: Vec<u8>,
    ) -> Result<()> {
        let copies = COPIES.all(self.txn);
        if number == 0 && self.waiting_files()?.len() >= MAX_WAITING {
            return Err(Error::Input(format!(
                "at most {MAX_WAITING} files can wait; let those go out first"
            )));
        } else if number > 0
            && copies.get(&message.id)?.is_none_or(|copy| copy.stage == Stage::Spent)
        {
            return Err(Error::File(
                "copying the file into the home took too long; send it again".into(),
            ));
        }
        PARTS.series(self.txn, &message.id).put(number.into(), &ByteBuf::from(sealed))?;
        let stage = if number + 1 < file.parts() {
            Stage::Growing { at: self.now }
        } else {
            self.end_upload(file.id)?;
            Stage::Waiting
        };
        Ok(copies.put(
            &message.id,
            &FileCopy { message: message.clone(), parts: u64::from(number) + 1, stage },
        )?)
    }

    /// Oldest first.
    pub(crate) fn waiting_files(&self) -> Result<Vec<Message>> {
        let copies = COPIES.all(self.txn).values()?.into_iter();
        let mut messages: Vec<_> =
            copies.filter(|copy| copy.stage == Stage::Waiting).map(|copy| copy.message).collect();
        messages.sort_by_key(|message| message.sent_at);
        Ok(messages)
    }

    /// The waiting message that `message` with `file` would only repeat.
    pub(crate) fn waiting_twin(
        &self,
        message: &Message,
        file: &Attachment,
    ) -> Result<Option<Message>> {
        Ok(self.waiting_files()?.into_iter().find(|waiting| {
            (&waiting.conversation, &waiting.text) == (&message.conversation, &message.text)
                && waiting
                    .attachment
                    .as_ref()
                    .is_some_and(|it| (it.hash, &it.name) == (file.hash, &file.name))
        }))
    }

    /// `None` once another process has dealt with the file.
    pub(crate) fn waiting_part(&self, id: MessageId, number: u32) -> Result<Option<Vec<u8>>> {
        Ok(PARTS.series(self.txn, &id).get(number.into())?.map(ByteBuf::into_vec))
    }

    /// Moves a waiting message to the outbox once its file is stored. If the file or the message
    /// is refused for good, the user hears of that, and the reason is returned. Either happens once,
    /// whatever processes try.
    pub(crate) fn settle_file(&self, id: MessageId, upload: Result<()>) -> Result<Option<Error>> {
        let copy = COPIES.all(self.txn).get(&id)?.filter(|copy| copy.stage == Stage::Waiting);
        let Some(FileCopy { message, .. }) = copy else { return Ok(None) };
        let queued = upload
            .and_then(|()| self.enqueue_messages(&message.conversation, vec![message.clone()]));
        let refusal = match queued {
            Ok(_) => None,
            Err(error @ (Error::NoSuchGroup(_) | Error::TooLarge { .. } | Error::File(_))) => {
                Some(error)
            }
            Err(error) if error.is_final() || error.code() == Some(ErrorCode::BadRequest) => {
                Some(error)
            }
            Err(error) => return Err(error),
        };
        if let Some(refusal) = &refusal {
            self.notify(Event::Undelivered { message, reason: refusal.to_string() })?;
        }
        self.spend_copy(id).map(|()| refusal)
    }

    pub(crate) fn spend_copy(&self, id: MessageId) -> Result<()> {
        let copies = COPIES.all(self.txn);
        let Some(copy) = copies.get(&id)? else { return Ok(()) };
        Ok(copies.put(&id, &FileCopy { stage: Stage::Spent, ..copy })?)
    }

    /// Deletes a little of a copy that is no longer needed, and says whether there was one.
    pub(crate) fn shrink_spent_copy(&self) -> Result<bool> {
        let is_spent = |copy: &FileCopy| match copy.stage {
            Stage::Growing { at } => at.plus(COPY_PATIENCE) < self.now,
            Stage::Waiting => false,
            Stage::Spent => true,
        };
        let copies = COPIES.all(self.txn);
        let Some(copy) = copies.values()?.into_iter().find(is_spent) else { return Ok(false) };
        let (id, parts) = (copy.message.id, copy.parts.saturating_sub(PARTS_DELETED_AT_ONCE));
        PARTS.series(self.txn, &id).delete(parts..copy.parts)?;
        match parts {
            0 => copies.delete(&id)?,
            _ => copies.put(&id, &FileCopy { parts, stage: Stage::Spent, ..copy })?,
        }
        Ok(true)
    }
}
