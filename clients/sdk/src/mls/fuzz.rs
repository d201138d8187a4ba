//! The parsers of what other members put into a group.

use qpc_fuzz::{fuzz, fuzz_slow};
use qpc_identity::{AccountKey, Record};
use qpc_wire::ChannelId;

use super::*;
use crate::{
    Durability, Timestamp,
    store::{Cipher, Txn, memory::MemoryStorage},
};

const CHANNEL: ChannelId = ChannelId([7; 16]);

fn person(name: &str) -> (Identity, Record) {
    let address = Address::from_canonical(&format!("{name}@a.example")).unwrap();
    let me = Identity { address: address.clone(), key: DeviceKey::from_bytes(&[1; 32]).unwrap() };
    let record =
        Record::first(address, &AccountKey::from_bytes(&[2; 32]).unwrap(), me.key.public());
    (me, record)
}

#[test]
fn a_state_that_is_accepted_has_an_admin_and_comes_back_whole() {
    let ((alice, hers), (bob, his)) = (person("alice"), person("bob"));
    let direct = GroupState::of(&[hers, his]);
    let mut group = GroupState { era: 5, ..direct.clone() };
    for _ in 0..2 {
        group.sign_charter(&alice, CHANNEL, [(alice.address.clone(), None)].into(), [3; 32]);
    }
    group.sign_farewell(&bob, CHANNEL);
    fuzz("group-state", &[direct.encode(), group.encode()], |bytes| {
        let Some(state) = GroupState::decode(bytes) else { return false };
        assert_eq!(GroupState::decode(&state.encode()).as_ref(), Some(&state));
        match state.charter() {
            None => assert!(state.accounts.len() <= 2),
            Some(last) => {
                assert!(
                    state.accounts.is_empty() || state.members().any(|one| state.is_admin(one))
                );
                assert!(group.charters.contains(last) || !last.is_signed(CHANNEL));
            }
        }
        true
    });
}

#[test]
fn no_edit_of_a_farewell_signs_for_anything_else() {
    let (bob, his) = person("bob");
    let mut state = GroupState::of(&[his]);
    state.sign_farewell(&bob, CHANNEL);
    let signed = &state.accounts[&bob.address];
    fuzz_slow(
        "farewell",
        &[prost::Message::encode_to_vec(&signed.encode(&bob.address))],
        |bytes| {
            let Some((address, account)) = Account::decode(bytes) else { return false };
            assert_eq!(
                account.has_signed_off(CHANNEL, &address),
                (&address, &account.left, account.since)
                    == (&bob.address, &signed.left, signed.since)
            );
            true
        },
    );
}

#[test]
fn settings_that_are_accepted_have_a_name_fit_to_show() {
    let encoded = |name: &str| {
        prost::Message::encode_to_vec(&qpc_wire::pb::GroupSettings {
            name: name.into(),
            ..Default::default()
        })
    };
    fuzz("group-settings", &[encoded("team"), encoded("Café 🐦")], |bytes| {
        let Some(Settings { name, .. }) = Settings::parse(bytes.into()) else { return false };
        assert!(!name.contains(char::is_control) && name.chars().count() <= 100);
        assert_eq!(Settings::canonical_name(&name).unwrap(), name);
        true
    });
}

#[test]
fn no_edit_of_a_note_opens() {
    let (me, _) = person("alice");
    let note = Settings::new("team").unwrap().seal(CHANNEL, me.key.public()).unwrap();
    fuzz_slow("settings-note", &[&note], |bytes| {
        let opens = Settings::open(CHANNEL, &me.key.to_x25519(), bytes).is_some();
        assert_eq!(opens, bytes == note);
        opens
    });
}

#[test]
fn no_edit_of_a_key_package_is_used() {
    let (me, cipher) = (person("alice").0, Cipher::new(&qpc_keyring::Key::generate()));
    let generate =
        |txn: &Txn<'_>| key_package::generate(txn, &me, Timestamp::from_seconds(9), false);
    let (_, package) =
        Txn::run(&mut MemoryStorage::default(), &cipher, Durability::Ordered, generate).unwrap();
    fuzz_slow("key-package", &[&package.body], |bytes| {
        let is_used = key_package::check(bytes, Timestamp::default()).is_some();
        assert_eq!(is_used, bytes == package.body);
        is_used
    });
}
