//! What the choice of relays for floods takes from the link table, and adds to it.

use super::Links;
use crate::routing::{Addr, Time};

/// A link with this airtime in µs or less carries unicasts at 12 Mb/s. What it loses of the broadcasts has
/// collided, and more relays would make that worse.
const STRONG: f32 = 1500.0;
/// Unless it delivers less than this, as where broadcasts go faster still.
const STRONG_AT_LEAST: f32 = 0.3;

impl Links {
    /// Whether every neighbour makes itself known, whatever else it sends.
    pub(in crate::routing) fn has_hellos(&self) -> bool {
        self.settings.sensing.has_hellos()
    }

    /// How many times slower than Wi-Fi the slowest air has proved to be.
    pub(in crate::routing) fn slowness(&self) -> f32 {
        self.interfaces.greatest_slowness()
    }

    /// A frame of a flood has arrived, after `missed` others that did not.
    pub(in crate::routing) fn flood_heard(&mut self, now: Time, from: Addr, missed: u8) {
        if let Some(index) = self.admit(from) {
            let neighbour = &mut self.table[index];
            neighbour.state.broadcasts.count(now, missed);
            neighbour.link.heard_at = now;
        }
    }

    /// The share of broadcasts that would cross a link if none collided.
    pub(in crate::routing) fn flood_delivery(&self, now: Time, address: Addr) -> Option<f32> {
        let link = self.get(address)?;
        let state = &link.state;
        if link.has_failed() || link.is_one_way(now) || (self.has_hellos() && !state.is_usable()) {
            return Some(0.0);
        }
        let delivery = state.broadcasts.proven_delivery().min(1.0 - state.recent_loss(now));
        let airtime = self.interfaces.airtime(&link.link, state.loss());
        let airtime = airtime.map(|it| it / self.interfaces.usual_pace(&link.link));
        let is_strong = airtime.is_some_and(|it| it <= STRONG)
            && link.link.airtime.is_distinct()
            && !link.is_suspect();
        Some(if is_strong && delivery >= STRONG_AT_LEAST { 1.0 } else { delivery })
    }
}
