//! One node's view of the medium: what it is receiving, its NAV, and its back-off counter.
//!
//! All that a frame will do to a listener is worked out when the frame starts, and corrected if it
//! later collides. Bystanders therefore need no event, which is what makes the simulator fast.

use std::hint::select_unpredictable as select;

use super::timing::{DIFS, EIFS, SLOT};
use crate::sim::events::{NEVER, Nanos};
use crate::sim::radio::Signal;

/// How much stronger a frame must be to survive a later one: ns-2's CPThresh_.
const CAPTURE_RATIO: f32 = 10.0;
pub(super) const NOBODY: u32 = u32::MAX;

/// A frame on the air.
pub(super) struct Arrival {
    pub sender: u32,
    pub addressee: u32,
    pub start: Nanos,
    pub end: Nanos,
    /// Until when others who decode it keep quiet.
    pub reserved: Nanos,
}

#[derive(Clone, Default)]
#[repr(align(64))]
pub(super) struct Carrier {
    rx_end: Nanos,
    /// Until when the frame being received keeps this node quiet: its duration field, or EIFS.
    hold: Nanos,
    /// The same for all earlier frames.
    nav: Nanos,
    /// Nothing can be decoded before this: the end of its own frame, or never if it is switched off.
    deaf_until: Nanos,
    /// When the back-off starts or resumes counting; never, if there is none or it is suspended.
    counts_from: Nanos,
    pub sensing_time: Nanos,
    power: f32,
    /// Who sends the frame being received, as long as it is intact.
    from: u32,
    slots: u32,
    /// The low bits of that frame's start.
    rx_start: u32,
}

impl Carrier {
    pub fn new() -> Self {
        Self { counts_from: NEVER, from: NOBODY, ..Self::default() }
    }

    #[inline(always)]
    pub fn is_receiving(&self, now: Nanos) -> bool {
        now < self.rx_end
    }

    #[inline(always)]
    pub fn is_counting(&self) -> bool {
        self.counts_from != NEVER
    }

    /// The sender that it will decode and the end of its NAV, if nothing disturbs this frame.
    #[inline(always)]
    fn prospect(&self, frame: &Arrival, signal: Signal, is_strong: bool) -> (u32, Nanos) {
        let decodable = is_strong & (self.deaf_until <= frame.start);
        let reserved = select(signal.node == frame.addressee, frame.end, frame.reserved);
        select(decodable, (frame.sender, reserved), (NOBODY, frame.end + EIFS))
    }

    /// A frame starts while none is being received. [`Carrier::freeze`] must follow.
    #[inline(always)]
    pub fn sense(&mut self, frame: &Arrival, signal: Signal, is_strong: bool) {
        self.sensing_time += frame.end - frame.start;
        self.nav = self.nav.max(self.hold);
        (self.from, self.hold) = self.prospect(frame, signal, is_strong);
        (self.rx_end, self.rx_start, self.power) = (frame.end, frame.start as u32, signal.power);
    }

    /// The same while another is. Returns how much longer the medium is sensed.
    #[inline(always)]
    pub fn overlap(&mut self, frame: &Arrival, signal: Signal, is_strong: bool) -> Nanos {
        let survives = self.power >= CAPTURE_RATIO * signal.power;
        let longer = frame.end.saturating_sub(self.rx_end);
        self.sensing_time += longer;
        // Of two frames sent in the same slot, the nearer arrives first.
        if self.rx_start == frame.start as u32 && signal.power >= CAPTURE_RATIO * self.power {
            self.nav = self.nav.max(self.rx_end + EIFS);
            (self.from, self.hold) = self.prospect(frame, signal, is_strong);
            (self.rx_end, self.power) = (frame.end, signal.power);
            return longer;
        }
        let outlasts = !survives & (frame.end > self.rx_end);
        self.nav = self.nav.max(select(survives, frame.end + EIFS, 0));
        self.rx_end = select(outlasts, frame.end, self.rx_end);
        self.power = f32::from_bits(select(outlasts, signal.power.to_bits(), self.power.to_bits()));
        (self.from, self.hold) =
            select(survives, (self.from, self.hold), (NOBODY, self.rx_end + EIFS));
        longer
    }

    /// Counts the slots that have passed, and waits for the medium again. A back-off that ends at
    /// this very instant runs on: that is how two nodes come to collide. True if it may now
    /// end sooner than was thought, as when a collision cancels a reservation.
    #[inline(always)]
    pub fn freeze(&mut self, now: Nanos) -> bool {
        let passed = now.saturating_sub(self.counts_from) / SLOT;
        if (now >= self.counts_from) & (passed >= u64::from(self.slots)) {
            return false;
        }
        let end = self.backoff_end();
        self.slots -= passed as u32;
        self.counts_from = self.nav.max(self.hold) + DIFS;
        self.backoff_end() < end
    }

    fn spoil(&mut self) {
        (self.from, self.hold) = (NOBODY, self.rx_end + EIFS);
    }

    pub fn has_received(&self, sender: usize, now: Nanos) -> bool {
        (self.from as usize == sender) & (self.rx_end == now)
    }

    pub fn is_idle(&self, now: Nanos) -> bool {
        self.nav.max(self.hold) <= now
    }

    /// This node sends until `end`, which ruins whatever it was receiving.
    pub fn transmit(&mut self, now: Nanos, end: Nanos) {
        self.deaf_until = self.deaf_until.max(end);
        if self.is_receiving(now) {
            self.spoil();
        }
        if self.is_counting() {
            self.freeze(now);
            self.counts_from = NEVER;
        }
    }

    pub fn switch(&mut self, on: bool) {
        if !on {
            (self.deaf_until, self.from) = (NEVER, NOBODY);
        } else if self.deaf_until == NEVER {
            self.deaf_until = 0;
        }
    }

    /// Sets the counter, suspended.
    pub fn load_backoff(&mut self, slots: u32) {
        (self.slots, self.counts_from) = (slots, NEVER);
    }

    pub fn resume_backoff(&mut self, now: Nanos) {
        self.counts_from = now.max(self.nav).max(self.hold) + DIFS;
    }

    /// When the back-off ends if the medium stays quiet.
    pub fn backoff_end(&self) -> Nanos {
        self.counts_from.saturating_add(u64::from(self.slots) * SLOT)
    }
}
