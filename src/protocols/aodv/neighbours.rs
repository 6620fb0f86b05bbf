//! AODV's timers and queues for each neighbour. The state of the link is in the link layer.

use std::time::Duration;

use bytes::Bytes;

use super::request::Received;
use crate::routing::{Addr, Map, RateLimit, Time, secs};

const MAX_NEIGHBOURS: usize = 512;
/// A neighbour's entry is removed after this much silence.
pub(super) const MEMORY: Duration = secs(30);

#[derive(Debug)]
pub(super) struct NeighbourState {
    used: Time,
    pub new_requests: RateLimit,
    /// When its hellos will be overdue, and for how long it may be silent.
    pub hello_due: Option<(Time, Duration)>,
    /// When next to look for ways around it, and how often that has been tried.
    pub detour: Option<(Time, u8)>,
    pub unacknowledged: Option<Unacknowledged>,
    /// Its requests that are delayed, or wait for a probe's answer.
    pub deferred: Vec<Deferred>,
}

/// An acknowledgement does not say which reply it is for, so they are counted.
#[derive(Debug)]
pub(super) struct Unacknowledged {
    pub replies: Vec<Bytes>,
    pub missing: usize,
    pub resent: u8,
    pub due: Time,
}

#[derive(Debug)]
pub(super) struct Deferred {
    pub received: Received,
    pub needs_proof: bool,
    pub not_before: Time,
    pub expires: Time,
}

impl NeighbourState {
    fn forgotten_at(&self) -> Time {
        self.used + MEMORY
    }

    fn deadline(&self, now: Time) -> Time {
        let deferred = self.deferred.iter().map(|deferred| {
            if now < deferred.not_before { deferred.not_before } else { deferred.expires }
        });
        let timers = [
            self.hello_due.map(|(due, _)| due),
            self.unacknowledged.as_ref().map(|waiting| waiting.due),
            self.detour.map(|(due, _)| due),
        ];
        timers.into_iter().flatten().chain(deferred).fold(self.forgotten_at(), Time::min)
    }
}

#[derive(Debug)]
pub(super) struct Neighbours {
    known: Map<Addr, NeighbourState>,
    requests_per_second: u32,
    due: Time,
}

impl Neighbours {
    pub fn new(requests_per_second: u32) -> Self {
        Self { known: Map::default(), requests_per_second, due: Time::NEVER }
    }

    pub fn get_mut(&mut self, address: Addr) -> Option<&mut NeighbourState> {
        self.known.get_mut(&address)
    }

    /// Finds or adds a neighbour. After setting one of its timers, call `wake_at`.
    pub fn entry(&mut self, now: Time, address: Addr) -> &mut NeighbourState {
        if self.known.len() >= MAX_NEIGHBOURS && !self.known.contains_key(&address) {
            self.known.sort_by_cached_key(|_, each| std::cmp::Reverse(each.used));
            self.known.truncate(MAX_NEIGHBOURS * 3 / 4);
        }
        let state = self.known.entry(address).or_insert_with(|| {
            self.due = self.due.min(now + MEMORY);
            NeighbourState {
                used: now,
                new_requests: RateLimit::per_second(self.requests_per_second),
                hello_due: None,
                detour: None,
                unacknowledged: None,
                deferred: Vec::new(),
            }
        });
        state.used = now;
        state
    }

    pub fn wake_at(&mut self, time: Time) {
        self.due = self.due.min(time);
    }

    pub fn deadline(&self) -> Time {
        self.due
    }

    /// Those that may have a timer to serve. Call `tidy` when that is done.
    pub fn needing_attention(&self, now: Time) -> Vec<Addr> {
        let needy = |each: &NeighbourState| each.deadline(now) <= now || !each.deferred.is_empty();
        self.known.iter().filter(|(_, each)| needy(each)).map(|(&address, _)| address).collect()
    }

    pub fn tidy(&mut self, now: Time) {
        self.known.retain(|_, each| now < each.forgotten_at());
        self.due = self.known.values().map(|each| each.deadline(now)).fold(Time::NEVER, Time::min);
    }
}
