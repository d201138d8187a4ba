use super::*;
use crate::DeviceKey;
use prost::Message;
use qpc_wire::pb;

fn first(key: &AccountKey) -> Record {
    Record::first(
        Address::from_canonical("alice@a.example").unwrap(),
        key,
        DeviceKey::generate().public(),
    )
}

#[test]
fn a_record_with_any_byte_changed_or_added_is_refused() {
    let record = first(&AccountKey::generate());
    assert_eq!(Record::parse(record.as_bytes()).as_ref(), Ok(&record));
    for at in 0..record.as_bytes().len() {
        let mut changed = record.as_bytes().to_vec();
        changed[at] ^= 1;
        assert!(Record::parse(&changed).is_err(), "byte {at}");
    }
    let with_unknown_field = [&record.as_bytes()[..], &[0x78, 1]].concat();
    assert_eq!(Record::parse(&with_unknown_field), Err(RecordError::Malformed));
}

#[test]
fn only_the_next_version_by_the_same_key_follows() {
    let key = AccountKey::generate();
    let (one, rival) = (first(&key), first(&key));
    let two = one.next(&key, vec![]);
    assert!(two.follows(&one));
    assert!(!two.follows(&rival));
    assert!(!two.next(&key, vec![]).follows(&one));
    assert!(!one.next(&AccountKey::generate(), vec![]).follows(&one));
}

#[test]
fn a_branch_that_lacks_a_revocation_never_upholds_it() {
    let (key, other) = (AccountKey::generate(), || DeviceKey::generate().public());
    let before = first(&key);
    let revoking = before.next(&key, vec![other()]);
    let (mut true_line, mut branch) = (revoking.clone(), before.clone());
    for _ in 0..MAX_REVOKED + 2 {
        true_line = true_line.next(&key, vec![other()]);
        branch = branch.next(&key, vec![before.devices()[0], other()]);
        assert!(true_line.upholds(&revoking) && !branch.upholds(&revoking));
    }
}

#[test]
fn a_device_listed_twice_is_refused() {
    let key = AccountKey::generate();
    let one = first(&key);
    let two = one.next(&key, vec![one.devices()[0]; 2]);
    assert_eq!(Record::parse(two.as_bytes()), Err(RecordError::Malformed));
}

#[test]
fn a_revoked_device_is_remembered_within_the_size_limit_and_cannot_be_listed_again() {
    let key = AccountKey::generate();
    let mut record = first(&key);
    let mut gone = Vec::new();
    for _ in 0..=MAX_REVOKED {
        gone.push(record.devices()[0]);
        record = record.next(&key, vec![DeviceKey::generate().public()]);
    }
    assert_eq!(Record::parse(record.as_bytes()).unwrap().revoked(), &gone[1..]);
    let back = record.next(&key, vec![record.devices()[0], gone[7]]);
    assert_eq!(Record::parse(back.as_bytes()), Err(RecordError::Malformed));
}

#[test]
fn a_rotation_chains_from_every_key_that_it_remembers_and_from_no_other() {
    let mut key = AccountKey::generate();
    let mut line = vec![first(&key)];
    for _ in 0..=MAX_SUCCESSIONS {
        let (last, next) = (line.last().unwrap(), AccountKey::generate());
        let rotated = Record::parse(last.rotated(&key, &next).as_bytes()).unwrap();
        assert!(rotated.follows(last) && !rotated.has_keys_of(last));
        assert!(!rotated.next(&key, vec![]).follows(&rotated));
        line.push(rotated);
        key = next;
    }
    let last = line.last().unwrap();
    let chains: Vec<_> =
        line.iter().map(|earlier| last.descends_from(earlier.account_key())).collect();
    assert_eq!(chains, [vec![false], vec![true; MAX_SUCCESSIONS + 1]].concat());
    assert!(!line[1].descends_from(last.account_key()));
}

#[test]
fn nobody_claims_to_succeed_a_key_that_did_not_sign_for_them() {
    let (key, next, thief) =
        (AccountKey::generate(), AccountKey::generate(), AccountKey::generate());
    let rotated = first(&key).rotated(&key, &next);
    // The true succession, under another key.
    let borrowed = rotated.next(&thief, vec![]);
    let unsigned = first(&key).rotated(&thief, &next);
    let mut body = unsigned.body.clone();
    body.successions[0].key = key.public();
    let mut moved = rotated.body.clone();
    moved.address = Address::from_canonical("bob@a.example").unwrap();
    for forged in [borrowed, body.sign(&next), moved.sign(&next)] {
        assert_eq!(Record::parse(forged.as_bytes()), Err(RecordError::BadSignature));
    }
}

#[test]
fn a_tombstone_keeps_the_old_keys_and_only_a_fresh_start_comes_after_it() {
    let (key, newcomer, device) =
        (AccountKey::generate(), AccountKey::generate(), DeviceKey::generate().public());
    let alive = first(&key).with_recovery_key(&key, Some(device));
    let tombstone = Record::parse(alive.burned(&key).as_bytes()).unwrap();
    assert!(tombstone.follows(&alive) && tombstone.is_burned());
    assert_eq!((tombstone.revoked(), tombstone.recovery_key()), (alive.devices(), None));
    assert!(!tombstone.next(&key, vec![]).follows(&tombstone));

    let fresh = Record::parse(tombstone.restarted(&newcomer, device).as_bytes()).unwrap();
    assert!(fresh.restarts(&tombstone) && !fresh.follows(&tombstone));
    assert!(!fresh.descends_from(key.public()));
    assert!(!alive.restarted(&newcomer, device).restarts(&alive));
    assert!(!tombstone.restarted(&key, device).restarts(&tombstone));
}

#[test]
fn the_largest_record_fits_and_one_with_no_new_field_keeps_format_1() {
    let format = |record: &Record| {
        let signed = pb::SignedRecord::decode(&record.as_bytes()[..]).unwrap();
        pb::AccountRecord::decode(signed.record).unwrap().format
    };
    let keys = |range: std::ops::Range<u8>, tag| {
        range.map(|byte| PublicKey([[byte, tag]; 16].concat().try_into().unwrap())).collect()
    };
    let domain = [&"a".repeat(62)[..]; 4].join(".");
    let address = Address::from_canonical(&format!("{}@{domain}", "山".repeat(64))).unwrap();
    let mut key = AccountKey::generate();
    let mut record = Record::first(address, &key, PublicKey([255; 32]))
        .next(&key, keys(0..200, 1))
        .next(&key, keys(0..100, 2));
    assert_eq!(format(&record), 1);
    for _ in 0..MAX_SUCCESSIONS {
        let next = AccountKey::generate();
        record = record.rotated(&key, &next).with_recovery_key(&next, Some(key.public()));
        key = next;
    }
    assert_eq!((format(&record), Record::parse(record.as_bytes()).as_ref()), (2, Ok(&record)));
}

#[test]
fn a_record_overrules_an_older_key_and_any_branch_from_it_but_not_what_may_follow_it() {
    let [old, new, thief] = [(); 3].map(|()| AccountKey::generate());
    let record = first(&old).rotated(&old, &new);
    let [old, new, thief] = [old, new, thief].map(|key| key.public());
    assert_eq!(record.keys(), [old, new]);
    for (line, is_overruled) in [
        (&[old][..], true),
        (&[old, thief], true),
        (&[old, new], false),
        (&[old, new, thief], false),
        (&[thief], false),
    ] {
        assert_eq!(record.overrules(line), is_overruled);
    }
}
