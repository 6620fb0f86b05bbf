//! How much multicast a node may send, going by what its channel can carry.

use std::time::Duration;

use crate::routing::link::Links;
use crate::routing::relays::{LOWEST_BROADCAST_RATE, airtime};
use crate::routing::{Time, secs};

/// In kbit/s: what takes two fifths of a channel of 1 Mb/s if nobody repeats it. No faster channel
/// gets less.
const ON_THE_SLOWEST: f32 = 400.0;
const TYPICAL_LENGTH: usize = 1200;
const REVIEW_GAP: Duration = secs(1);
/// The weight of each of this node's packets in the mean number of their copies.
const GAIN: f32 = 1.0 / 32.0;

#[derive(Clone)]
pub(in crate::routing) struct Limit {
    /// How many neighbours repeat a packet of this node's.
    copies: f32,
    /// What the channel has been found to carry, in kbit/s. Its broadcast rate may be unknown, and some
    /// drivers ignore the one that they are given.
    found: f32,
    /// Whether a packet has been refused since the last review.
    has_refused: bool,
    /// For how long our frames have stood in the interface since the last review.
    waited: Duration,
    reviewed_at: Time,
}

impl Default for Limit {
    fn default() -> Self {
        Self {
            copies: 2.0,
            found: ON_THE_SLOWEST,
            has_refused: false,
            waited: Duration::ZERO,
            reviewed_at: Time::ZERO,
        }
    }
}

impl Limit {
    /// The most that any origin is allowed on this channel, in kbit/s.
    pub fn ceiling(links: &Links, broadcast_rate: f32) -> f32 {
        let [slowest, ours] =
            [LOWEST_BROADCAST_RATE, broadcast_rate].map(|rate| airtime(rate, TYPICAL_LENGTH));
        match links.config().multicast_rate {
            0 => ON_THE_SLOWEST * slowest.div_duration_f32(ours) / links.slowness(),
            set => set as f32,
        }
    }

    /// What this node may send, in kbit/s. Each copy that it hears stands for another that it does not.
    pub fn own(&self, links: &Links, ceiling: f32) -> f32 {
        match links.config().multicast_rate {
            0 => {
                self.found.min(ceiling / (1.0 + 2.0 * self.copies)).max(ON_THE_SLOWEST.min(ceiling))
            }
            _ => ceiling,
        }
    }

    /// A packet has been held to the limit `rate`. That rises while it is reached and our frames leave
    /// promptly, and falls when they do not.
    pub fn offered(&mut self, now: Time, rate: f32, is_admitted: bool) {
        self.copies *= if is_admitted { 1.0 - GAIN } else { 1.0 };
        self.has_refused |= !is_admitted;
        let span = now - self.reviewed_at;
        if span < REVIEW_GAP {
            return;
        } else if 2 * self.waited > span {
            self.found = rate / 2.0;
        } else if self.has_refused && 4 * self.waited < span {
            self.found = rate * 1.5;
        }
        (self.waited, self.reviewed_at, self.has_refused) = (Duration::ZERO, now, false);
    }

    pub fn copy_heard(&mut self) {
        self.copies += GAIN;
    }

    pub fn waited(&mut self, span: Duration) {
        self.waited += span;
    }
}
