//! The event queue. An event is only a time, a kind and an index: the state is with its owner, who
//! ignores events that have become stale, so nothing is ever cancelled.
//!
//! Nearly all events are due within milliseconds. They go on a timing wheel, which costs the same
//! however many there are; the rest wait in a heap.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Nanoseconds of simulated time.
pub(super) type Nanos = u64;
pub(super) const NEVER: Nanos = u64::MAX;

pub(super) fn nanos(seconds: f64) -> Nanos {
    crate::routing::Time::from_secs_f64(seconds).as_nanos()
}

/// Each spoke of the wheel stands for this long.
const SPOKE: Nanos = 1 << 12;
const SPOKES: usize = 64 * 64;
/// What is due within this time goes on the wheel.
pub(super) const SOON: Nanos = SPOKE * (SPOKES as Nanos - 1);
/// Ends every list. It is the place of an entry that is later than any other.
const END: u32 = 0;

/// Simultaneous events run in this order, and then by index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    WarmedUp,
    FrameEnd,
    Respond,
    Timeout,
    Backoff,
    Beacon,
    Presence,
    Switch,
    Positions,
    Arp,
    Stack,
    Connection,
    Multicast,
    Flow,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Event {
    time: Nanos,
    kind: Kind,
    index: u32,
}

impl Event {
    const LAST: Self = Self { time: NEVER, kind: Kind::Flow, index: u32::MAX };

    /// Orders events as their fields do, without branches.
    #[inline]
    fn key(self) -> u128 {
        u128::from(self.time) << 64 | (self.kind as u128) << 32 | u128::from(self.index)
    }
}

pub(super) struct Events {
    now: Nanos,
    /// Each spoke's first entry. Its list is in order.
    spokes: Box<[u32; SPOKES]>,
    /// A bit for each spoke that has entries, and one for each word of those that is not 0.
    occupied: [u64; SPOKES / 64],
    occupied_words: u64,
    /// Each with the place of the next in its list.
    entries: Vec<(Event, u32)>,
    /// The list of unused entries.
    unused: u32,
    later: BinaryHeap<Reverse<Event>>,
}

impl Default for Events {
    fn default() -> Self {
        Self {
            now: 0,
            spokes: Box::new([END; SPOKES]),
            occupied: [0; SPOKES / 64],
            occupied_words: 0,
            entries: vec![(Event::LAST, END)],
            unused: END,
            later: BinaryHeap::new(),
        }
    }
}

#[inline]
fn spoke_of(time: Nanos) -> usize {
    (time / SPOKE) as usize % SPOKES
}

impl Events {
    #[inline]
    pub fn push(&mut self, time: Nanos, kind: Kind, index: usize) {
        let event = Event { time, kind, index: index as u32 };
        if time.wrapping_sub(self.now) >= SOON {
            return self.later.push(Reverse(event));
        }
        let spoke = spoke_of(time);
        let (mut before, mut after) = (END, self.spokes[spoke]);
        while self.entries[after as usize].0.key() < event.key() {
            (before, after) = (after, self.entries[after as usize].1);
        }
        if self.unused == END {
            self.unused = self.entries.len() as u32;
            self.entries.push((Event::LAST, END));
        }
        let place = self.unused;
        self.unused = std::mem::replace(&mut self.entries[place as usize], (event, after)).1;
        match before {
            END => self.spokes[spoke] = place,
            _ => self.entries[before as usize].1 = place,
        }
        self.occupied[spoke / 64] |= 1 << (spoke % 64);
        self.occupied_words |= 1 << (spoke / 64);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<(Nanos, Kind, usize)> {
        let spoke = self.next_spoke();
        let place = self.spokes[spoke];
        let (mut event, next) = self.entries[place as usize];
        if place == END || self.later.peek().is_some_and(|later| later.0.key() < event.key()) {
            event = self.later.pop()?.0;
        } else {
            self.spokes[spoke] = next;
            self.entries[place as usize].1 = std::mem::replace(&mut self.unused, place);
            self.occupied[spoke / 64] ^= u64::from(next == END) << (spoke % 64);
            self.occupied_words ^= u64::from(self.occupied[spoke / 64] == 0) << (spoke / 64);
        }
        self.now = self.now.max(event.time);
        Some((event.time, event.kind, event.index as usize))
    }

    /// Probably the next to be popped.
    #[inline]
    pub fn peek(&self) -> Option<(Kind, usize)> {
        let soon = self.entries[self.spokes[self.next_spoke()] as usize].0;
        let later = self.later.peek().map_or(Event::LAST, |later| later.0);
        let event = if later.time < soon.time { later } else { soon };
        (event.time != NEVER).then_some((event.kind, event.index as usize))
    }

    /// The first from now on that has entries, or any if none has.
    #[inline]
    fn next_spoke(&self) -> usize {
        let (word, bit) = (spoke_of(self.now) / 64, spoke_of(self.now) % 64);
        let ahead = self.occupied[word] >> bit << bit;
        let skipped = self.occupied_words.rotate_right(word as u32 + 1).trailing_zeros() as usize;
        let next_word = (word + 1 + skipped) % 64;
        let (word, bits) = std::hint::select_unpredictable(
            ahead != 0,
            (word, ahead),
            (next_word, self.occupied[next_word]),
        );
        word * 64 + bits.trailing_zeros() as usize % 64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::Rng;

    #[test]
    fn events_come_out_as_from_a_heap() {
        let (mut rng, mut events, mut heap) = (Rng::new(1), Events::default(), BinaryHeap::new());
        let mut now = 0;
        for round in 0..40_000 {
            // Now fuller, now empty.
            for _ in 0..rng.below(if round % 2000 < 1000 { 4 } else { 2 }) {
                let span = [1, SPOKE, 100 * SPOKE, SOON, 3 * SOON][rng.below(5) as usize];
                let time = now + if rng.chance(0.2) { span - 1 } else { rng.below(span + 1) };
                let kind = [Kind::FrameEnd, Kind::Backoff, Kind::Flow][rng.below(3) as usize];
                let index = rng.below(3) as usize;
                events.push(time, kind, index);
                heap.push(Reverse((time, kind, index)));
            }
            let expected = heap.pop().map(|event| event.0);
            assert_eq!(events.pop(), expected);
            now = expected.map_or(now, |event| event.0);
        }
    }
}
