//! One epoch: which records enter it, and the transaction that commits it with its checkpoint.

use std::collections::{BTreeMap, HashMap};

use akd::storage::types::ValueState;
use anyhow::anyhow;
use qpc_identity::Record;
use qpc_proof::Leaf;
use qpc_runtime::{Fault, database::PgPool};
use qpc_wire::{ErrorCode, WireError};

use crate::{
    head::Turn,
    keys::Keys,
    log,
    records::{self, Latest},
    snapshot, tree,
};

#[derive(Debug, PartialEq)]
pub(crate) enum Verdict {
    /// It enters this epoch.
    Added,
    /// The same bytes are in this epoch or an earlier one.
    Present,
    /// An epoch takes one version of an address, so it is judged again for the next.
    Deferred,
    Refused(WireError),
}

/// A verdict for each of `batch`, once it is durable. If none is added, no epoch is made.
pub(crate) async fn commit(
    pool: &PgPool,
    keys: &Keys,
    batch: &[&Record],
) -> Result<Vec<Verdict>, Fault> {
    let mut turn = Turn::take(pool, keys).await?;
    snapshot::check_noticed(&turn.head)?;
    let wanted: Vec<_> = batch
        .iter()
        .map(|record| Latest {
            address: address(record),
            max_version: record.version(),
            max_epoch: u64::MAX,
        })
        .collect();
    let verdicts = judge(batch, &records::latest(&mut turn.transaction, &wanted).await?);
    let added: Vec<_> = std::iter::zip(batch, &verdicts)
        .filter_map(|(&record, verdict)| (*verdict == Verdict::Added).then_some(record))
        .collect();
    if added.is_empty() {
        turn.transaction.rollback().await?;
        return Ok(verdicts);
    }
    let entries: Vec<_> =
        added.iter().map(|record| (record.address().as_str(), &record.as_bytes()[..])).collect();
    add(turn, keys, &entries).await.map(|()| verdicts)
}

/// Commits the next epoch, in which each label gets that value as its next version.
pub(crate) async fn add(
    Turn { transaction, head, signer }: Turn,
    keys: &Keys,
    entries: &[(&str, &[u8])],
) -> Result<(), Fault> {
    let generation = head.noticed.cast_unsigned();
    let (mut transaction, epoch, growth) = tree::insert(transaction, head, keys, entries).await?;
    let leaf =
        Leaf { epoch: epoch.epoch(), directory_root: epoch.hash(), vrf_key: keys.vrf_public };
    log::append(&mut transaction, (&signer, generation), &leaf, &growth).await?;
    Ok(transaction.commit().await?)
}

/// `published` holds, for each record, its address's latest version up to the record's own.
///
/// Only the version right after the latest is added, which keeps akd's count of an address's
/// versions equal to the version in its record.
fn judge(batch: &[&Record], published: &[ValueState]) -> Vec<Verdict> {
    let published: BTreeMap<_, _> =
        published.iter().map(|state| ((&state.username[..], state.version), state)).collect();
    let mut added = HashMap::new();
    let mut verdicts = Vec::with_capacity(batch.len());
    for &record in batch {
        let address = address(record);
        let nearest = published.range((address, 1)..=(address, record.version())).next_back();
        let verdict = match added.get(address) {
            Some(&first) if first == record => Verdict::Present,
            Some(_) => Verdict::Deferred,
            None => judge_one(record, nearest.map(|(_, &state)| state)),
        };
        if verdict == Verdict::Added {
            added.insert(address, record);
        }
        verdicts.push(verdict);
    }
    verdicts
}

fn judge_one(record: &Record, nearest: Option<&ValueState>) -> Verdict {
    let version = record.version();
    let stale = |reason: &str| {
        let message = format!("version {version} of the account record {reason}");
        Verdict::Refused(WireError::new(ErrorCode::Stale, message))
    };
    match nearest {
        None if version == 1 => Verdict::Added,
        None => stale("comes before version 1 is published"),
        Some(state) if state.value[..] == record.as_bytes()[..] => Verdict::Present,
        Some(state) if state.version == version => stale("is already published, and differs"),
        Some(state) => match Record::parse(&state.value) {
            Ok(latest)
                if record.follows(&latest) || record.restarts(&latest) || record.ends(&latest) =>
            {
                Verdict::Added
            }
            Ok(_) => stale(&format!("does not follow the published version {}", state.version)),
            Err(error) => {
                let fault = Fault::from(anyhow!("a published record cannot be read: {error}"));
                Verdict::Refused(fault.into_wire())
            }
        },
    }
}

fn address(record: &Record) -> &[u8] {
    record.address().as_str().as_bytes()
}

#[cfg(test)]
mod tests {
    use akd::{AkdValue, NodeLabel};
    use qpc_identity::{AccountKey, Address, DeviceKey};

    use super::{Verdict::*, *};

    fn versions(name: &str) -> [Record; 3] {
        let (key, address) = (AccountKey::generate(), Address::from_canonical(name).unwrap());
        let one = Record::first(address, &key, DeviceKey::generate().public());
        let two = one.next(&key, vec![]);
        let three = two.next(&key, vec![]);
        [one, two, three]
    }

    fn published(record: &Record) -> ValueState {
        ValueState {
            username: record.address().as_str().into(),
            version: record.version(),
            value: AkdValue(record.as_bytes().to_vec()),
            epoch: record.version(),
            label: NodeLabel::root(),
        }
    }

    #[test]
    fn an_epoch_takes_one_version_of_an_address_and_defers_the_others() {
        let ([one, two, _], [rival, ..]) = (versions("ann@a.example"), versions("ann@a.example"));
        assert_eq!(judge(&[&one, &two, &one, &rival], &[]), [Added, Deferred, Present, Deferred]);
    }

    #[test]
    fn a_refused_record_holds_up_no_other() {
        let ([one, two, three], [rival, rival_two, _]) =
            (versions("ann@a.example"), versions("ann@a.example"));
        let [bob, bob_two, _] = versions("bob@a.example");
        let verdicts =
            judge(&[&three, &rival, &rival_two, &bob_two, &one, &two, &bob], &[published(&one)]);
        for verdict in &verdicts[..4] {
            assert!(matches!(verdict, Refused(error) if error.code() == ErrorCode::Stale));
        }
        assert_eq!(verdicts[4..], [Present, Added, Added]);
    }
}
