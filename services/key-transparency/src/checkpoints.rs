//! Ties a client's checkpoint to those that it has heard from others, and to the witnesses'.

use qpc_runtime::Fault;
use qpc_wire::{WireError, limits::CHECKPOINTS_PER_CALL, pb};
use sqlx::PgConnection;

use crate::{cosignature::Witnesses, log, lookup::Reader};

pub(crate) async fn link(
    reader: &Reader,
    witnesses: &Witnesses,
    request: &pb::GetCheckpointsRequest,
) -> Result<pb::GetCheckpointsResponse, Fault> {
    let sizes = &request.earlier_sizes;
    if sizes.len() > CHECKPOINTS_PER_CALL || sizes.iter().any(|&size| size > request.size) {
        let limit = format!("a call names up to {CHECKPOINTS_PER_CALL} sizes, none above its own");
        return Err(WireError::bad_request(limit).into());
    }
    let (mut snapshot, head, _turn) = reader.snapshots.take().await?;
    // Where the client is ahead of this log, no proof leads to it.
    let own = Some(request.size).filter(|&size| size <= head.epoch.cast_unsigned());
    let mut response =
        pb::GetCheckpointsResponse { keys: Some(head.public()?), ..Default::default() };
    for &size in sizes {
        response.earlier.push(match log::checkpoint(&mut snapshot, size).await? {
            Some(note) => linked(&mut snapshot, note, size, own).await?,
            None => pb::LinkedCheckpoint::default(),
        });
    }
    if request.wants_cosigned {
        for one in witnesses.cosignatures(&mut snapshot).await? {
            let note = [one.checkpoint, one.line.into_bytes()].concat();
            response
                .cosigned
                .push(linked(&mut snapshot, note, one.size.cast_unsigned(), own).await?);
        }
    }
    Ok(response)
}

async fn linked(
    snapshot: &mut PgConnection,
    note: Vec<u8>,
    size: u64,
    own: Option<u64>,
) -> Result<pb::LinkedCheckpoint, Fault> {
    let proof = match own.filter(|&own| own != size) {
        Some(own) => log::consistency(snapshot, size.min(own), size.max(own)).await?,
        None => Vec::new(),
    };
    Ok(pb::LinkedCheckpoint { checkpoint: note.into(), consistency_proof: log::to_bytes(&proof) })
}
