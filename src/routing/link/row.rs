//! One row of the table: a neighbour on one interface.

use std::time::Duration;

use super::airtime::Airtime;
use super::{ANY_INTERFACE, Arrival, Medium};
use crate::routing::{Time, millis, secs};

/// The weight of one frame in the delivery ratio. Measured: twice this delivers the same.
const GAIN: f32 = 1.0 / 24.0;
/// The copies of one broadcast arrive on all interfaces within this time.
const SAME_BROADCAST: Duration = millis(200);
/// Broadcasts heard only on other interfaces, after which a wired link counts as silent. A radio
/// link may lose twice as many, since no broadcast is retried.
const MISSES_BEFORE_SILENT: u8 = 3;
/// A link that was left for its faults is held down, for twice as long each time.
const FIRST_HOLD_DOWN: Duration = secs(2);
const MAX_HOLD_DOWN: Duration = secs(256);
/// A sound radio link fails now and then too, when frames collide.
const MAX_RADIO_HOLD_DOWN: Duration = secs(8);

/// The share of recent frames that crossed a link and were answered.
#[derive(Clone, Copy, Debug)]
pub(super) struct Delivery(pub f32);

impl Default for Delivery {
    fn default() -> Self {
        Self(1.0)
    }
}

impl Delivery {
    pub fn count(&mut self, success: bool) {
        self.0 += GAIN * (f32::from(u8::from(success)) - self.0);
    }

    /// A frame that was counted as lost was only late.
    pub fn take_back_loss(&mut self) {
        self.0 = (self.0 / (1.0 - GAIN)).min(1.0);
    }
}

#[derive(Debug, Default)]
pub(super) struct Link {
    pub interface: u32,
    pub airtime: Airtime,
    pub delivery: Delivery,
    pub observed_at: Option<Time>,
    /// When the last series of probes on it ended.
    pub probed_at: Option<Time>,
    /// A series has been answered since it last failed.
    pub is_proven: bool,
    /// Its first measurement was so poor that it is to be repeated.
    pub is_doubted: bool,
    /// Whether a fresh datagram has come this way.
    pub is_genuine: bool,
    /// Until this time, data that we pass on to this neighbour arrives on this interface, over a
    /// link with this airtime.
    pub inflow: (Time, f32),
    pub heard_at: Time,
    /// Broadcasts heard elsewhere since anything was heard here, and when the last was counted.
    misses: (u8, Time),
    /// It has failed, and nothing has come this way since.
    has_failed: bool,
    hold_down: Duration,
    pub held_until: Time,
}

impl Link {
    pub fn new(interface: u32) -> Self {
        Self { interface, ..Self::default() }
    }

    /// A link whose interface has not been named is on any.
    pub fn is_on(&self, interface: u32) -> bool {
        [interface, ANY_INTERFACE].contains(&self.interface)
    }

    pub fn is_radio(&self) -> bool {
        self.airtime.medium == Medium::Radio
    }

    pub fn is_alive(&self) -> bool {
        !self.has_failed && self.misses.0 < MISSES_BEFORE_SILENT << u8::from(self.is_radio())
    }

    /// A datagram from the neighbour, on this interface or another of several.
    pub fn note(&mut self, now: Time, arrival: Arrival) {
        let (misses, counted_at) = self.misses;
        if arrival.interface == self.interface {
            if arrival.broadcast && !self.is_radio() {
                // The last miss may be this very broadcast, read elsewhere first.
                (1..misses.min(MISSES_BEFORE_SILENT)).for_each(|_| self.delivery.count(false));
                self.delivery.count(true);
            }
            self.heard(now, arrival);
        } else if arrival.broadcast && arrival.fresh && now - counted_at > SAME_BROADCAST {
            self.misses = (misses.saturating_add(1), now);
        }
    }

    pub fn heard(&mut self, now: Time, arrival: Arrival) {
        self.is_genuine |= arrival.fresh;
        (self.has_failed, self.misses, self.heard_at) = (false, (0, now), now);
    }

    pub fn fail(&mut self, now: Time) {
        (self.has_failed, self.is_proven, self.probed_at) = (true, false, None);
        self.hold_down(now);
    }

    pub fn hold_down(&mut self, now: Time) {
        let has_relapsed = now - self.held_until < 2 * MAX_HOLD_DOWN;
        let doubled = if has_relapsed { 2 * self.hold_down } else { Duration::ZERO };
        let longest = if self.is_radio() { MAX_RADIO_HOLD_DOWN } else { MAX_HOLD_DOWN };
        self.hold_down = doubled.clamp(FIRST_HOLD_DOWN, longest);
        self.held_until = now + self.hold_down;
    }
}
