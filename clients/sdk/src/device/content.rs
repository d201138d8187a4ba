//! The plaintext of a message, padded so that its length says little.

use prost::Message as _;
use qpc_identity::Address;
use qpc_wire::{MessageId, pb};

use crate::{Attachment, Conversation, Message, Timestamp};

const SMALLEST_CLASS: usize = 256;
const LARGE_STEP: usize = 64 * 1024;

/// The key of `Content.padding`, and its length in three bytes.
const PADDING_HEADER: usize = 4;

pub(super) fn encode(
    message: &Message,
    sequence: u64,
    checkpoint: Option<pb::ShortCheckpoint>,
) -> Vec<u8> {
    pad(unpadded(message, sequence, checkpoint))
}

pub(super) fn unpadded(
    message: &Message,
    sequence: u64,
    checkpoint: Option<pb::ShortCheckpoint>,
) -> Vec<u8> {
    // A file is a kind of its own, so that a release that knows none shows a gap, and not just the text.
    let body = Some(match &message.attachment {
        None => pb::content::Body::Text(message.text.clone()),
        Some(attachment) => pb::content::Body::File(attachment.encode(&message.text)),
    });
    pb::Content {
        id: message.id.into(),
        sent_at_ms: message.sent_at.millis(),
        body,
        sequence,
        checkpoint,
        ..Default::default()
    }
    .encode_to_vec()
}

/// Adds field 15 to an encoded message, with as many zeros as bring it up to a size class.
pub(super) fn pad(mut bytes: Vec<u8>) -> Vec<u8> {
    let class = size_class(bytes.len() + PADDING_HEADER);
    // The shortest encoding of the length could not reach every total; Protobuf allows a longer one.
    let zeros = class - bytes.len() - PADDING_HEADER;
    bytes.extend([15 << 3 | 2, zeros as u8 | 0x80, (zeros >> 7) as u8 | 0x80, (zeros >> 14) as u8]);
    bytes.resize(class, 0);
    bytes
}

/// The message, its sequence number and its sender's checkpoint.
///
/// `None` for content that is malformed, resent, or of a kind that a later release added.
pub(super) fn decode(
    plaintext: &[u8],
    conversation: &Conversation,
    from: Address,
) -> Option<(Message, u64, Option<pb::ShortCheckpoint>)> {
    let content = pb::Content::decode(plaintext).ok()?;
    let (attachment, text) = match content.body? {
        pb::content::Body::Text(text) => (None, text),
        pb::content::Body::Resent(_) => return None,
        pb::content::Body::File(file) => {
            Attachment::decode(file).map(|(it, text)| (Some(it.into()), text))?
        }
    };
    let id = MessageId::parse(&content.id).ok()?;
    let sent_at = Timestamp::from_millis(content.sent_at_ms);
    Some((
        Message {
            id,
            conversation: conversation.clone(),
            from,
            text,
            sent_at,
            from_revoked_device: false,
            attachment,
        },
        content.sequence,
        content.checkpoint,
    ))
}

/// Powers of two up to 64 KiB, and multiples of that from there.
pub(crate) fn size_class(size: usize) -> usize {
    if size <= LARGE_STEP {
        size.next_power_of_two().max(SMALLEST_CLASS)
    } else {
        size.next_multiple_of(LARGE_STEP)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_length_of_text_lands_on_a_size_class_and_comes_back_whole() {
        let from = Address::from_canonical("alice@a.example").unwrap();
        let conversation = Conversation::Direct(from.clone());
        let mut sizes = BTreeSet::new();
        for length in (1..900).chain(65_450..65_550) {
            let message = Message {
                id: MessageId([1; 16]),
                conversation: conversation.clone(),
                from: from.clone(),
                text: "x".repeat(length),
                sent_at: Timestamp::now(),
                from_revoked_device: false,
                attachment: None,
            };
            let bytes = encode(&message, 7, None);
            assert_eq!(decode(&bytes, &conversation, from.clone()), Some((message, 7, None)));
            sizes.insert(bytes.len());
        }
        assert_eq!(Vec::from_iter(sizes), [256, 512, 1024, 65_536, 131_072]);
    }
}
