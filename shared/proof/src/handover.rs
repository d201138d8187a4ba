//! Follows a directory from one checkpoint key to the next.

use qpc_wire::{limits::KEY_HANDOVERS, pb};

use crate::LogKey;

/// The keys that have signed their way to the current one, oldest first, and then that one.
/// `None` if any of them is malformed or has not signed for the next.
pub fn key_line(keys: &pb::DirectoryKeys) -> Option<Vec<LogKey>> {
    if keys.handovers.len() > KEY_HANDOVERS {
        return None;
    }
    let texts = keys.handovers.iter().map(|one| &one.key).chain([&keys.checkpoint_key]);
    let line: Vec<_> = texts.map(|text| LogKey::parse(text)).collect::<Option<_>>()?;
    let mut steps = line.windows(2).zip(&keys.handovers);
    steps
        .all(|(pair, handover)| pair[0].hands_over_to(&pair[1], &handover.signature))
        .then_some(line)
}
