//! The share of a neighbour's recent broadcasts that have arrived. Hellos and multicast frames both
//! count, and both link costs and the choice of multicast relays read it.

use std::time::Duration;

use crate::routing::{Time, secs};

/// A broadcast's weight halves in this time, or in as many hello intervals if those are longer than
/// a second. That follows a moving link.
const HALF_LIFE: Duration = secs(3);

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Broadcasts {
    received: f32,
    expected: f32,
    counted_at: Time,
}

impl Broadcasts {
    /// One has arrived, after `missed` others that did not.
    pub fn count(&mut self, now: Time, missed: u8) {
        let sent = 1.0 + f32::from(missed.min(15));
        let passed =
            (now - std::mem::replace(&mut self.counted_at, now)).min(secs(1).mul_f32(sent));
        let kept = libm::exp2f(-passed.div_duration_f32(HALF_LIFE));
        (self.received, self.expected) = (self.received * kept + 1.0, self.expected * kept + sent);
    }

    pub fn loss(&self) -> f32 {
        (self.expected - self.received) / self.expected.max(1.0)
    }

    /// Half a frame more is expected than was counted, so that a single lucky one proves little.
    pub fn proven_delivery(&self) -> f32 {
        self.received / (self.expected + 0.5)
    }
}
