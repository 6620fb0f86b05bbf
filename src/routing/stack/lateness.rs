//! Until when a packet is worth sending on. After an outage, a robot must not be handed a burst of
//! old commands. The first packet of a flow is never late, since it may have to wait for a search.

use std::time::Duration;

use crate::routing::{Addr, Map, Time, secs};

/// A packet begins a new flow if its destination has had none from here for this long.
const PAUSE: Duration = secs(30);
const MAX_DESTINATIONS: usize = 4096;

/// When each destination was last sent to, other than by a route that the kernel still has.
#[derive(Default)]
pub(super) struct LastSent(Map<Addr, Time>);

impl LastSent {
    /// Returns whether this is the first packet after a pause.
    pub fn note(&mut self, destination: Addr, at: Time) -> bool {
        if self.0.len() >= MAX_DESTINATIONS && !self.0.contains_key(&destination) {
            self.0.swap_remove_index(at.as_nanos() as usize % MAX_DESTINATIONS);
        }
        let last = self.0.get(&destination).copied();
        self.0.insert(destination, last.map_or(at, |last| last.max(at)));
        last.is_none_or(|last| last + PAUSE < at)
    }
}
