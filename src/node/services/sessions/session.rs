//! Which datagrams of one run of a neighbour are still good.

use std::time::Duration;

use super::sealed::SenderKey;
use crate::routing::stack::Window;
use crate::routing::{Time, secs};

/// A datagram that a later one has overtaken is good for one to two times this long.
pub(super) const REORDERING: Duration = secs(1);

/// Two clocks differ in rate by less than one part in this many. NTP slews by no more.
const DRIFT: u32 = 2000;

/// How many datagrams from just before a handshake may still be admitted.
const BACKLOG: u32 = 1024;

pub(super) struct Session {
    /// `None` after the secrets have changed.
    pub key: Option<SenderKey>,
    /// By our clock, the earliest at which the neighbour's can have shown these seconds.
    pub proof: (Time, u32),
    pub heard_at: Time,
    /// For unicasts, then broadcasts.
    pub counters: [Counters; 2],
}

impl Session {
    /// Whether a datagram from before the handshake is at most 2 s older than that, and was surely
    /// sealed after `began`. An earlier run of this node cannot have received it then.
    pub fn was_just_missed(&self, seconds: u32, began: Time) -> bool {
        let older = secs(1) + secs(self.proof.1.saturating_sub(seconds).into());
        older <= 2 * REORDERING && began + older < self.proof.0
    }

    /// At most how long ago a datagram with these `seconds` was sealed. One from the future counts as
    /// old too, since our own clock has then stood still, as it does while the host sleeps.
    pub fn age(&self, now: Time, seconds: u32) -> Duration {
        let (ours, theirs) =
            (now - self.proof.0, secs(seconds.saturating_sub(self.proof.1).into()));
        ours.abs_diff(theirs) + ours / DRIFT + secs(1)
    }
}

pub(super) struct Counters {
    /// The neighbour's counter at the first handshake.
    pub start: u32,
    seen: Window<64>,
    /// This counter and those before it are too old.
    floor: u32,
    /// The next floor and the one after, each with the time at which it takes effect.
    coming: [(Time, u32); 2],
}

impl Counters {
    pub fn after(start: u32) -> Self {
        let floor = start.saturating_sub(BACKLOG);
        Self { start, seen: Window::after(floor), floor, coming: [(Time::ZERO, floor); 2] }
    }

    /// False if the counter has been seen, or was overtaken too long ago.
    pub fn admit(&mut self, now: Time, counter: u32) -> bool {
        self.raise_floor(now);
        let is_fresh = counter > self.floor && self.seen.admit(counter);
        self.reached(now, counter);
        is_fresh
    }

    /// The neighbour is known to have counted this far.
    pub fn reached(&mut self, now: Time, counter: u32) {
        self.raise_floor(now);
        let [next, latest] = &mut self.coming;
        if counter > latest.1 {
            *latest = (now + REORDERING, counter);
        }
        if next.1 <= self.floor {
            *next = *latest;
        }
    }

    fn raise_floor(&mut self, now: Time) {
        for _ in 0..2 {
            if now >= self.coming[0].0 {
                (self.floor, self.coming[0]) = (self.coming[0].1, self.coming[1]);
            }
        }
    }
}
