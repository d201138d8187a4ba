//! Account records with their directory proofs, kept so that a restored server can be given them back.
//!
//! A device keeps its contacts' too. So a revocation holds again, and a lost account has its name
//! again, as soon as anyone who knew of it is back.

use std::collections::BTreeMap;

use prost::Message;
use qpc_identity::{Address, Record};
use qpc_wire::pb;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Device, contact::stored_record};
use crate::{Result, store::Table};

const KEPT: Table<(), Address, Kept> = Table::new("proof");

/// With a proof they fit in one small request.
const RECORD_BYTES: usize = 40 * 1024;

#[derive(Default, Serialize, Deserialize)]
struct Kept {
    /// The latest versions that this device has seen proved.
    records: BTreeMap<u64, ByteBuf>,
    /// The latest that a lookup has shown, and that lookup's encoded answer.
    proof: Option<(u64, ByteBuf)>,
}

impl Device<'_> {
    /// What gives the server back the account's last proved record, with as many before it as this
    /// device has in a row.
    pub(crate) fn republication(&self, address: &Address) -> Result<Option<pb::RepublishRequest>> {
        let Kept { records, proof } = KEPT.all(self.txn).get(address)?.unwrap_or_default();
        let Some((version, proof)) = proof else { return Ok(None) };
        let mut run = Vec::<Record>::new();
        for bytes in records.range(..=version).map(|(_, bytes)| bytes).rev() {
            let record = stored_record(bytes)?;
            if run.last().is_some_and(|later| !later.follows(&record)) {
                break;
            }
            run.push(record);
        }
        let records = run.iter().rev().map(|record| record.as_bytes().clone()).collect();
        Ok(Some(pb::RepublishRequest { records, proof: Message::decode(&proof[..]).ok() }))
    }

    /// Whether this account's latest record is known only from its history, or from the server's word.
    pub(crate) fn lacks_own_proof(&self) -> Result<bool> {
        let proof = KEPT.all(self.txn).get(&self.me.address)?.and_then(|kept| kept.proof);
        Ok(proof.map_or(0, |(version, _)| version) < self.held_version(&self.me.address)?.0)
    }

    /// `records` are of one account. `proof` is of the last.
    pub(super) fn keep_records(
        &self,
        records: &[Record],
        proof: Option<&pb::LookupResponse>,
    ) -> Result<()> {
        let Some(last) = records.last() else { return Ok(()) };
        let mut kept = KEPT.all(self.txn).get(last.address())?.unwrap_or_default();
        kept.records
            .extend(records.iter().map(|it| (it.version(), ByteBuf::from(&it.as_bytes()[..]))));
        while kept.records.values().map(|bytes| bytes.len()).sum::<usize>() > RECORD_BYTES {
            kept.records.pop_first();
        }
        if let Some(proof) =
            proof.filter(|_| kept.proof.as_ref().is_none_or(|it| it.0 < last.version()))
        {
            kept.proof = Some((last.version(), proof.encode_to_vec().into()));
        }
        Ok(KEPT.all(self.txn).put(last.address(), &kept)?)
    }
}
