//! The parsers of what other devices encrypt.

use prost::Message as _;
use qpc_fuzz::fuzz;
use qpc_identity::Address;
use qpc_wire::pb;

use super::{content, list::List};
use crate::Conversation;

#[test]
fn content_that_is_accepted_comes_back_whole_with_a_time_that_can_be_shown() {
    let from = Address::from_canonical("alice@a.example").unwrap();
    let conversation = Conversation::Direct(from.clone());
    let body = Some(pb::content::Body::Text("héllo".into()));
    let sample = pb::Content {
        id: vec![1; 16].into(),
        sent_at_ms: 1 << 40,
        body,
        sequence: 3,
        checkpoint: Some(pb::ShortCheckpoint { size: 9, ..Default::default() }),
        padding: vec![0; 4].into(),
    };
    fuzz("content", &[sample.encode_to_vec()], |bytes| {
        let Some((message, sequence, checkpoint)) =
            content::decode(bytes, &conversation, from.clone())
        else {
            return false;
        };
        assert!((0..253_402_300_800_000).contains(&message.sent_at.millis()));
        let again = content::decode(
            &content::encode(&message, sequence, checkpoint.clone()),
            &conversation,
            from.clone(),
        );
        assert_eq!(again, Some((message, sequence, checkpoint)));
        true
    });
}

#[test]
fn a_list_that_is_accepted_comes_back_whole() {
    let (address, key) = ("bob@a.example".to_owned(), bytes::Bytes::from(vec![2; 32]));
    let charter = pb::Charter {
        version: 2,
        admins: vec![pb::Admin { address: address.clone(), last_revoked: key.clone() }],
        state_hash: key.clone(),
        settings_hash: key.clone(),
        signer: address.clone(),
        signer_key: key.clone(),
        signature: vec![3; 64].into(),
    };
    let sample = pb::ConversationList {
        groups: vec![pb::ListedGroup { channel: vec![1; 16].into(), charter: Some(charter) }],
        pins: vec![pb::PinnedKey { address: address.clone(), account_key: key, version: 4 }],
        blocks: vec![pb::Block { address, changes: 1 }],
        ..Default::default()
    };
    fuzz("conversation-list", &[sample.encode_to_vec()], |bytes| {
        let Some(list) = List::decode(bytes) else { return false };
        assert!(List::decode(&content::pad(list.encode())) == Some(list));
        true
    });
}
