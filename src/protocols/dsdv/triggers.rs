use std::collections::BTreeSet;

use crate::routing::{Addr, Map, Time};

/// At most one timer per destination, each of which asks for a triggered update.
#[derive(Debug, Default)]
pub(super) struct Triggers {
    by_time: BTreeSet<(Time, Addr)>,
    times: Map<Addr, Time>,
}

impl Triggers {
    pub fn set(&mut self, destination: Addr, at: Time) {
        if let Some(old) = self.times.insert(destination, at) {
            self.by_time.remove(&(old, destination));
        }
        self.by_time.insert((at, destination));
    }

    pub fn deadline(&self) -> Option<Time> {
        self.by_time.first().map(|&(at, _)| at)
    }

    /// Takes the first timer, if it is due by `time`.
    pub fn pop(&mut self, time: Time) -> Option<Addr> {
        self.deadline().filter(|&at| at <= time)?;
        let (_, destination) = self.by_time.pop_first()?;
        self.times.swap_remove(&destination);
        Some(destination)
    }
}
