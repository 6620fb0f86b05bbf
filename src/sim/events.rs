//! The event queue. An event is only a time, a kind and an index: the state is with its owner, who
//! ignores events that have become stale, so nothing is ever cancelled.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Nanoseconds of simulated time.
pub(super) type Nanos = u64;
pub(super) const NEVER: Nanos = u64::MAX;

/// Simultaneous events run in this order, and then by index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    FrameEnd,
    Respond,
    Timeout,
    Backoff,
    Switch,
    Positions,
    Arp,
    Stack,
    Flow,
}

const KINDS: [Kind; 9] = [
    Kind::FrameEnd,
    Kind::Respond,
    Kind::Timeout,
    Kind::Backoff,
    Kind::Switch,
    Kind::Positions,
    Kind::Arp,
    Kind::Stack,
    Kind::Flow,
];

#[derive(Default)]
pub(super) struct Events {
    /// The MAC's events are most of the work but few at a time, so they get a shallow heap of their own.
    soon: BinaryHeap<Reverse<u128>>,
    later: BinaryHeap<Reverse<u128>>,
}

impl Events {
    #[inline]
    pub fn push(&mut self, time: Nanos, kind: Kind, index: usize) {
        let key = Reverse(u128::from(time) << 64 | (kind as u128) << 32 | index as u128);
        if kind as u8 <= Kind::Backoff as u8 { self.soon.push(key) } else { self.later.push(key) }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<(Nanos, Kind, usize)> {
        let Reverse(key) =
            if self.soon.peek() > self.later.peek() { self.soon.pop() } else { self.later.pop() }?;
        Some(((key >> 64) as u64, KINDS[(key >> 32) as u32 as usize], key as u32 as usize))
    }
}
