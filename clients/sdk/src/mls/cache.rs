//! Keeps a few groups in memory between transactions. Decoding one costs more than using it.

use std::{
    collections::VecDeque,
    sync::{Mutex, MutexGuard, PoisonError},
};

use openmls::prelude::MlsGroup;

use super::Slot;
use crate::store::Stamp;

const GROUPS: usize = 16;

/// A group is of use only while its slot still bears the stamp that it was kept with. So one that
/// another process has moved on, or whose transaction was rolled back, is loaded afresh.
#[derive(Default)]
pub(crate) struct GroupCache(Mutex<VecDeque<(Slot, Stamp, MlsGroup)>>);

impl GroupCache {
    pub(super) fn take(&self, slot: Slot, stamp: Stamp) -> Option<MlsGroup> {
        let mut groups = self.lock();
        let index = groups.iter().position(|(kept, ..)| *kept == slot)?;
        groups.remove(index).filter(|(_, kept, _)| *kept == stamp).map(|(.., group)| group)
    }

    pub(super) fn put(&self, slot: Slot, stamp: Stamp, group: MlsGroup) {
        let mut groups = self.lock();
        groups.retain(|(kept, ..)| *kept != slot);
        groups.truncate(GROUPS - 1);
        groups.push_front((slot, stamp, group));
    }

    fn lock(&self) -> MutexGuard<'_, VecDeque<(Slot, Stamp, MlsGroup)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
