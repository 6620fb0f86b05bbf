//! When a node that holds packets floods a route error for their destination.

use std::time::Duration;

use crate::routing::{Addr, Map, PendingQueue, RateLimit, Time, millis, secs};

const FIRST_WAIT: Duration = millis(250);
const LONGEST_WAIT: Duration = secs(1);
const CAPACITY: usize = 4096;

pub(super) struct Searches {
    /// The next try for each destination, and the wait after it.
    tries: Map<Addr, (Time, Duration)>,
    due: Option<Time>,
    repairs: RateLimit,
    /// For destinations never heard of, apart so that absent hosts cannot hold up repairs.
    enquiries: RateLimit,
}

impl Searches {
    pub fn new() -> Self {
        Self {
            tries: Map::default(),
            due: None,
            repairs: RateLimit::per_second(32),
            enquiries: RateLimit::new(millis(500), 4),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
    }

    pub fn begin(&mut self, now: Time, destination: Addr) {
        if self.tries.len() < CAPACITY && !self.tries.contains_key(&destination) {
            self.tries.insert(destination, (now, FIRST_WAIT));
            self.due = Some(now);
        }
    }

    /// Ends the searches for which no packet waits, and lists those due for a try.
    pub fn take_due(&mut self, now: Time, pending: &PendingQueue) -> Vec<Addr> {
        let mut due = Vec::new();
        if self.due.is_some_and(|at| at <= now) {
            self.tries.retain(|&destination, _| pending.is_waiting_for(destination));
            for (&destination, (next, wait)) in &mut self.tries {
                if *next <= now {
                    (*next, *wait) = (now + *wait, LONGEST_WAIT.min(2 * *wait));
                    due.push(destination);
                }
            }
            self.due = self.tries.values().map(|&(next, _)| next).min();
        }
        due
    }

    pub fn allow(&mut self, now: Time, was_known: bool) -> bool {
        if was_known { self.repairs.allow(now) } else { self.enquiries.allow(now) }
    }
}
