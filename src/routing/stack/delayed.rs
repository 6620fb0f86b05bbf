//! Messages that are delayed for jitter.

use std::collections::VecDeque;

use crate::routing::{Message, Time};

const MAX_MESSAGES: usize = 1024;
/// After two duplicates, one more relay would cover less than a tenth more area (Ni and others,
/// 1999).
const ENOUGH_DUPLICATES: u8 = 2;

#[derive(Default)]
pub(super) struct Delayed {
    /// When the first is due.
    next: Option<Time>,
    /// Soonest first.
    waiting: VecDeque<Waiting>,
}

struct Waiting {
    due: Time,
    /// Its flood, if duplicates can cancel it.
    flood: Option<u64>,
    duplicates: u8,
    message: Message,
}

impl Delayed {
    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        self.next
    }

    pub fn push(&mut self, now: Time, flood: Option<u64>, message: Message) {
        if self.waiting.len() < MAX_MESSAGES {
            let due = now + message.delay;
            let place = self.waiting.partition_point(|other| other.due <= due);
            self.waiting.insert(place, Waiting { due, flood, duplicates: 0, message });
            self.next = self.waiting.front().map(|first| first.due);
        }
    }

    pub fn pop(&mut self, now: Time) -> Option<Message> {
        let due = self.waiting.pop_front_if(|first| first.due <= now);
        self.next = self.waiting.front().map(|first| first.due);
        due.map(|waiting| waiting.message)
    }

    pub fn duplicate_heard(&mut self, flood: u64) {
        self.waiting.retain_mut(|waiting| {
            waiting.duplicates += u8::from(waiting.flood == Some(flood));
            waiting.duplicates < ENOUGH_DUPLICATES
        });
    }
}
