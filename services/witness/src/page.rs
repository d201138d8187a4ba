//! Reads a page of a directory's epochs.

use anyhow::{Context as _, Result, ensure};
use axum::http::StatusCode;
use prost::{
    Message,
    encoding::{DecodeContext, decode_key, skip_field},
};
use qpc_proof::LogKey;
use qpc_runtime::{config::Party, http::Client};
use qpc_wire::{limits::EPOCHS_PER_PAGE, pb};

/// A page ends with the epoch that passes 1 MiB, and no proof over 4 MiB is taken.
const PAGE_BYTES: usize = 6 << 20;

/// At least one epoch, from `first` on.
pub(crate) async fn fetch(
    client: &Client,
    log: &Party<LogKey>,
    first: u64,
) -> Result<Vec<pb::AuditedEpoch>> {
    let reply = client.get(&log.url, &format!("v1/directory/epochs/{first}"), PAGE_BYTES).await?;
    ensure!(reply.status == StatusCode::OK, "it answers {}", reply.summary());
    decode(&reply.body).context("its answer is not a page of epochs")
}

/// An empty epoch takes two bytes on the wire and dozens in memory, so they are counted first.
fn decode(page: &[u8]) -> Option<Vec<pb::AuditedEpoch>> {
    let mut rest = page;
    for _ in 0..EPOCHS_PER_PAGE {
        if let Ok((tag, wire_type)) = decode_key(&mut rest) {
            skip_field(wire_type, tag, &mut rest, DecodeContext::default()).ok()?;
        }
    }
    let page = rest.is_empty().then(|| pb::GetEpochsResponse::decode(page).ok())??;
    Some(page.epochs).filter(|epochs| !epochs.is_empty())
}

#[cfg(test)]
mod fuzz {
    use super::*;

    #[test]
    fn a_page_has_1_to_256_epochs() {
        let page = |count| {
            pb::GetEpochsResponse { epochs: vec![Default::default(); count] }.encode_to_vec()
        };
        assert_eq!(
            [0, 1, 256, 257].map(|count| decode(&page(count)).is_some()),
            [false, true, true, false]
        );
        qpc_fuzz::fuzz("epochs", &[page(2), page(256)], |bytes| {
            decode(bytes).map(|epochs| assert!((1..=256).contains(&epochs.len()))).is_some()
        });
    }
}
