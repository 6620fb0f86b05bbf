//! Cumulative acknowledgements, perhaps delayed (RFC 5681, 4.2).

use std::collections::BTreeSet;

use crate::sim::events::{NEVER, Nanos};

pub(in crate::sim) struct Receiver {
    expected: u64,
    /// No more than the sender's window.
    out_of_order: BTreeSet<u64>,
    ack_delay: Option<Nanos>,
    /// When a delayed acknowledgement is due.
    pub deadline: Nanos,
}

impl Receiver {
    pub fn new(ack_delay: Option<Nanos>) -> Self {
        Self { expected: 0, out_of_order: BTreeSet::new(), ack_delay, deadline: NEVER }
    }

    /// How many segments of data have arrived in order.
    pub fn in_order(&self) -> u64 {
        self.expected.saturating_sub(1)
    }

    /// Returns the acknowledgement to send now, if any.
    pub fn on_segment(&mut self, now: Nanos, segment: u64) -> Option<u64> {
        let is_routine = segment == self.expected && segment > 0 && self.out_of_order.is_empty();
        if segment == self.expected {
            self.expected += 1;
        } else if segment > self.expected {
            self.out_of_order.insert(segment);
        }
        while self.out_of_order.remove(&self.expected) {
            self.expected += 1;
        }
        if let Some(delay) = self.ack_delay.filter(|_| is_routine && self.deadline == NEVER) {
            self.deadline = now + delay;
            return None;
        }
        Some(self.acknowledge())
    }

    pub fn acknowledge(&mut self) -> u64 {
        self.deadline = NEVER;
        self.in_order()
    }
}
