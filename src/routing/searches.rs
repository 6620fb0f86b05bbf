use std::time::Duration;

use super::{Addr, Map, PendingQueue, Time, earliest};

/// The route discoveries in progress, each with the time of its next attempt.
#[derive(Debug, Default)]
pub(crate) struct Searches<S = ()> {
    open: Map<Addr, Search<S>>,
    /// The earliest attempt of any search. It may be too early, never too late.
    deadline: Option<Time>,
}

#[derive(Debug, Default)]
pub(crate) struct Search<S> {
    due: Time,
    pub attempts: u8,
    pub state: S,
}

impl<S: Default> Searches<S> {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    pub fn destinations(&self) -> Vec<Addr> {
        self.open.keys().copied().collect()
    }

    pub fn get(&self, destination: Addr) -> Option<&Search<S>> {
        self.open.get(&destination)
    }

    /// Sets the time of the next attempt, and starts the search if there is none.
    pub fn schedule(&mut self, destination: Addr, due: Time) -> &mut Search<S> {
        self.deadline = earliest([self.deadline, Some(due)]);
        let search = self.open.entry(destination).or_default();
        search.due = due;
        search
    }

    pub fn end(&mut self, destination: Addr) {
        self.open.swap_remove(&destination);
    }

    /// Ends the searches that no packet is waiting for.
    pub fn prune(&mut self, pending: &PendingQueue) {
        self.open.retain(|&destination, _| pending.is_waiting_for(destination));
    }

    /// The searches that are due, with their attempts so far. The caller must schedule each again.
    pub fn take_due(&mut self, now: Time, pending: &PendingQueue) -> Vec<(Addr, u8)> {
        if self.deadline.is_none_or(|deadline| now < deadline) {
            return Vec::new();
        }
        self.open.retain(|&to, search| now < search.due || pending.is_waiting_for(to));
        self.deadline = self.open.values().map(|search| search.due).filter(|&due| now < due).min();
        let due = self.open.iter().filter(|(_, search)| search.due <= now);
        due.map(|(&destination, search)| (destination, search.attempts)).collect()
    }

    /// As [`Searches::take_due`], but schedules each itself by the next of `waits`. The last repeats.
    pub fn retry(
        &mut self,
        now: Time,
        pending: &PendingQueue,
        waits: &[Duration],
    ) -> Vec<(Addr, u8)> {
        if self.deadline.is_some_and(|deadline| deadline <= now) {
            self.prune(pending);
        }
        let due = self.take_due(now, pending);
        for &(destination, attempts) in &due {
            let search = self.schedule(destination, now + waits[usize::from(attempts)]);
            search.attempts = (attempts + 1).min(waits.len() as u8 - 1);
        }
        due
    }
}
