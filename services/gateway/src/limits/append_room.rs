//! A limit on the appends in a gateway, which one source cannot use up.

use std::{collections::HashMap, sync::Mutex};

use qpc_wire::WireError;

use super::Source;
use crate::lock;

/// Those in a call count too, or a slow delivery service would gather any number.
const PLACES: usize = 16_384;

/// The last places go to each source only a few at a time.
const RESERVED: usize = 2048;
const RESERVED_PER_SOURCE: usize = 32;

#[derive(Default)]
pub(crate) struct AppendRoom(Mutex<Taken>);

#[derive(Default)]
struct Taken {
    all: usize,
    reserved: HashMap<Source, usize>,
}

/// Held until the append is answered.
pub(crate) struct Place<'a> {
    room: &'a AppendRoom,
    reserved_for: Option<Source>,
}

impl AppendRoom {
    pub(crate) fn enter(&self, source: Source) -> Result<Place<'_>, WireError> {
        let mut taken = lock(&self.0);
        let reserved_for = (taken.all >= PLACES - RESERVED).then_some(source);
        if reserved_for.is_some() {
            if taken.all == PLACES || taken.reserved.get(&source) == Some(&RESERVED_PER_SOURCE) {
                return Err(WireError::overloaded());
            }
            *taken.reserved.entry(source).or_default() += 1;
        }
        taken.all += 1;
        Ok(Place { room: self, reserved_for })
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut taken = lock(&self.room.0);
        taken.all -= 1;
        if let Some(source) = self.reserved_for
            && let Some(count @ 2..) = taken.reserved.remove(&source)
        {
            taken.reserved.insert(source, count - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::limits::numbered_source;

    #[test]
    fn a_source_that_takes_all_it_can_leaves_places_for_others_up_to_the_limit() {
        let room = AppendRoom::default();
        let take_all = |source| {
            Vec::from_iter(std::iter::from_fn(|| room.enter(numbered_source(source)).ok()))
        };
        let places = Vec::from_iter((0..100).map(take_all));
        assert_eq!(places[0].len(), PLACES - RESERVED + RESERVED_PER_SOURCE);
        assert_eq!(places[1].len(), RESERVED_PER_SOURCE);
        assert_eq!(places.iter().map(Vec::len).sum::<usize>(), PLACES);
        drop(places);
        let taken = lock(&room.0);
        assert!(taken.all == 0 && taken.reserved.is_empty());
    }
}
