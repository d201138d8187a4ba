//! `check-key`, `safety-number` and `accept-key`.

use qpc_sdk::Client;

use crate::{
    args::Consent,
    failure::{Failure, Result},
    output::{self, Item, Output},
};

pub(super) async fn check(client: &Client, out: Output, name: &str, history: bool) -> Result {
    client.sync().await?;
    if !history {
        return out.print(Item::proved(&client.check_key(name).await?));
    }
    let versions = client.key_history(name).await?;
    versions.iter().try_for_each(|version| out.print(Item::version(version)))?;
    if let Some(false_one) = versions.iter().find(|version| !version.is_sound) {
        return Err(Failure::Unverified(format!(
            "the owner of {} did not sign version {}, so the key directory has forged it; warn them by another route, and tell the server's operator",
            false_one.account.address, false_one.account.version
        )));
    }
    Ok(client.check_key(name).await.map(drop)?)
}

pub(super) async fn safety_number(
    client: &Client,
    out: Output,
    name: &str,
    compare: Option<String>,
) -> Result {
    let theirs = compare.map(|text| text.replace(char::is_whitespace, ""));
    if theirs
        .as_ref()
        .is_some_and(|digits| digits.len() != 60 || !digits.bytes().all(|it| it.is_ascii_digit()))
    {
        return Err(Failure::usage("a safety number has 60 digits; give all of them, in quotes"));
    }
    client.sync().await?;
    let address = client.check_key(name).await?.address;
    let number = client.safety_number(name).await?;
    match theirs {
        None => out.print(Item::safety_number(&address, &number)),
        Some(digits) if digits == number.digits() => {
            out.print(Item::numbers_match(&address, &number))
        }
        Some(_) => Err(Failure::Unverified(format!(
            "that is not your safety number with {address}, which is {number}; if neither of you has just rotated a key, one of you holds a false one, so send nothing private"
        ))),
    }
}

pub(super) async fn accept(
    client: &Client,
    out: Output,
    name: &str,
    fingerprint: Option<String>,
    consent: Consent,
) -> Result {
    let expected = fingerprint.map(|text| text.trim().to_ascii_lowercase());
    let check = |shown: &str| match &expected {
        Some(expected) if expected != shown => Err(Failure::Unverified(format!(
            "the key directory shows the key {shown}, not that one; nothing is accepted, so check the fingerprint with its owner"
        ))),
        _ => Ok(()),
    };
    let Some(change) = client.key_change(name).await? else {
        let account = client.check_key(name).await?;
        check(&account.fingerprint)?;
        output::complain("note", "this key is the one that is pinned already");
        return out.print(Item::proved(&account));
    };
    check(&change.fingerprint)?;
    Consent { yes: consent.yes || expected.is_some() }.ask(&format!(
        "{} now has the key {}, which the old key did not sign, so it may be someone else's; ask them by another route whether `qpc whoami` shows that fingerprint, or whether your safety number is {}",
        change.address, change.fingerprint, change.safety_number
    ))?;
    out.print(Item::proved(&client.accept_key(&change).await?))
}
