use std::collections::BTreeSet;

use prost::Message;
use qpc_fuzz::{fuzz, fuzz_text};
use qpc_wire::pb;

use crate::{AccountKey, Address, Domain, Password, PublicKey, Record};

#[test]
fn a_typed_name_becomes_an_address_that_the_wire_takes() {
    let home: Domain = "home.example".parse().unwrap();
    let longest = "e\u{301}".repeat(64);
    let samples = [
        " Alice.B-2 ",
        "Bob@B.Example",
        "ＡＬ",
        "ΟΔΥΣΣΕΑΣ",
        "山田ﾀﾛｳ",
        "محمد",
        "प्रिया",
        "한",
        &longest,
    ];
    fuzz_text("address", &samples, |text| {
        let Ok(address) = Address::from_input(text, &home) else {
            assert!(Address::from_canonical(text).is_err());
            return false;
        };
        assert_eq!(Address::from_canonical(address.as_str()).as_ref(), Ok(&address));
        assert_eq!(Address::from_canonical(text).is_ok(), text == address.as_str());
        let (name, domain) = address.as_str().split_once('@').unwrap();
        assert_eq!(domain.parse(), Ok(address.domain()));
        assert!((1..=64).contains(&name.chars().count()));
        assert!(!name.contains(|c: char| c.is_whitespace() || c.is_control() || c.is_uppercase()));
        true
    });
}

#[test]
fn a_domain_is_bounded_lower_case_ascii() {
    let longest = [&"a".repeat(63)[..]; 4].join(".").split_off(2);
    fuzz_text("domain", &["Chat.Example-1.org", "localhost", &longest], |text| {
        let Ok(domain) = text.parse::<Domain>() else { return false };
        let name = domain.as_str();
        assert!(name.eq_ignore_ascii_case(text) && name.len() <= 253);
        assert!(name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.')));
        assert!(name.split('.').all(|label| (1..=63).contains(&label.len())));
        true
    });
}

#[test]
fn a_prepared_password_is_bounded_and_prepares_to_itself() {
    // The last two grow and shrink when they are normalised.
    let samples = [
        "two\u{a0}words 🦀".into(),
        "x".repeat(1024),
        "\u{958}".repeat(170),
        "e\u{301}".repeat(512),
    ];
    fuzz_text("password", &samples, |typed| {
        let Ok(password) = Password::new(typed) else { return false };
        let prepared = str::from_utf8(password.expose()).unwrap();
        assert!((1..=1024).contains(&prepared.len()) && !prepared.contains(char::is_control));
        assert_eq!(Password::new(prepared).as_ref(), Ok(&password));
        true
    });
}

fn records() -> (AccountKey, [Record; 3]) {
    let key = AccountKey::from_bytes(&[1; 32]).unwrap();
    let address = Address::from_canonical("zoë@a.example").unwrap();
    let old_key = AccountKey::from_bytes(&[5; 32]).unwrap();
    let rotated = Record::first(address.clone(), &old_key, PublicKey([2; 32]))
        .rotated(&old_key, &key)
        .with_recovery_key(&key, Some(PublicKey([6; 32])));
    let first = Record::first(address, &key, PublicKey([2; 32]));
    let second = first.next(&key, vec![PublicKey([3; 32]), PublicKey([4; 32])]);
    (key, [first, second, rotated])
}

#[test]
fn only_a_record_as_it_was_signed_is_read() {
    let (_, records) = records();
    fuzz("signed-record", &records.each_ref().map(Record::as_bytes), |bytes| {
        let signed = records.iter().find(|record| record.as_bytes() == bytes);
        assert_eq!(Record::parse(bytes).ok().as_ref(), signed);
        signed.is_some()
    });
}

#[test]
fn whatever_an_account_signs_is_refused_or_is_a_record_that_can_be_followed() {
    let (key, records) = records();
    let body = |record: Record| pb::SignedRecord::decode(&record.as_bytes()[..]).unwrap().record;
    fuzz("record", &records.map(body), |body| {
        let signature = key.sign_record(body).to_vec().into();
        let signed = pb::SignedRecord { record: body.to_vec().into(), signature }.encode_to_vec();
        let Ok(record) = Record::parse(&signed) else { return false };
        assert_eq!(Record::parse_checked(&signed).as_ref(), Ok(&record));
        assert_eq!((&record.as_bytes()[..], record.account_key()), (&signed[..], key.public()));
        assert!((1..=u32::MAX.into()).contains(&record.version()));
        let listed = [record.devices(), record.revoked()].concat();
        assert_eq!(listed.iter().collect::<BTreeSet<_>>().len(), listed.len());
        assert_eq!(record.next(&key, Vec::new()).follows(&record), !record.is_burned());
        true
    });
}
