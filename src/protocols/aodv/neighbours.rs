//! What is known of each neighbour's link.

use std::time::Duration;

use bytes::Bytes;

use super::request::Received;
use crate::routing::{Addr, Map, NeighbourInfo, RateLimit, Time, secs};

pub(super) const MAX_NEIGHBOURS: usize = 512;
/// A neighbour is forgotten after this much silence, unless it is blacklisted.
const MEMORY: Duration = secs(30);

#[derive(Debug)]
pub(super) struct Neighbour {
    pub heard: Time,
    pub new_requests: RateLimit,
    /// When its hellos will be overdue.
    pub hello_due: Option<Time>,
    /// Until when unicasts are taken to reach it.
    pub confirmed_until: Time,
    /// Blacklisted because it left a reply unacknowledged.
    pub deaf_until: Time,
    /// When its link was last lost while it carried data.
    pub broke: Option<Time>,
    /// Blacklisted because its link was lost.
    pub lost_until: Time,
    /// Blacklisted, and routed around, because its link is lossy or keeps breaking.
    pub unreliable_until: Time,
    pub quality: Option<f32>,
    /// When next to look for ways around it, and how often that has been tried.
    pub detour: Option<(Time, u8)>,
    pub unacknowledged: Option<Unacknowledged>,
    /// Its requests that wait for a probe's answer.
    pub parked: Vec<Parked>,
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
pub(super) struct Parked {
    pub received: Received,
    pub not_before: Time,
    pub expires: Time,
}

impl Neighbour {
    pub fn is_unreliable(&self, now: Time) -> bool {
        now < self.unreliable_until
    }

    pub fn is_blacklisted(&self, now: Time) -> bool {
        now < self.blacklisted_until()
    }

    pub fn is_confirmed(&self, now: Time) -> bool {
        now < self.confirmed_until
    }

    fn blacklisted_until(&self) -> Time {
        self.deaf_until.max(self.lost_until).max(self.unreliable_until)
    }

    fn forgotten_at(&self) -> Time {
        (self.heard + MEMORY).max(self.blacklisted_until())
    }

    fn deadline(&self, now: Time) -> Time {
        let parked = self
            .parked
            .iter()
            .map(|parked| if now < parked.not_before { parked.not_before } else { parked.expires });
        let acknowledgement = self.unacknowledged.as_ref().map(|waiting| waiting.due);
        let timers = [self.hello_due, acknowledgement, self.detour.map(|(due, _)| due)];
        timers.into_iter().flatten().chain(parked).fold(self.forgotten_at(), Time::min)
    }
}

#[derive(Debug)]
pub(super) struct Neighbours {
    known: Map<Addr, Neighbour>,
    requests_per_second: u32,
    due: Time,
}

impl Neighbours {
    pub fn new(requests_per_second: u32) -> Self {
        Self { known: Map::default(), requests_per_second, due: Time::NEVER }
    }

    pub fn len(&self) -> usize {
        self.known.len()
    }

    pub fn get(&self, address: Addr) -> Option<&Neighbour> {
        self.known.get(&address)
    }

    /// The record of a neighbour, made if need be. Whoever sets a timer in it calls `wake_at`.
    pub fn entry(&mut self, now: Time, address: Addr) -> &mut Neighbour {
        if self.known.len() >= MAX_NEIGHBOURS && !self.known.contains_key(&address) {
            self.known.sort_by_cached_key(|_, each| std::cmp::Reverse(each.heard));
            self.known.truncate(MAX_NEIGHBOURS * 3 / 4);
        }
        self.known.entry(address).or_insert_with(|| {
            self.due = self.due.min(now + MEMORY);
            Neighbour {
                heard: now,
                new_requests: RateLimit::per_second(self.requests_per_second),
                hello_due: None,
                confirmed_until: Time::ZERO,
                deaf_until: Time::ZERO,
                broke: None,
                lost_until: Time::ZERO,
                unreliable_until: Time::ZERO,
                quality: None,
                detour: None,
                unacknowledged: None,
                parked: Vec::new(),
            }
        })
    }

    pub fn wake_at(&mut self, time: Time) {
        self.due = self.due.min(time);
    }

    pub fn deadline(&self) -> Time {
        self.due
    }

    /// Those that may have a timer to serve. Call `tidy` when that is done.
    pub fn needing_attention(&self, now: Time) -> Vec<Addr> {
        let needy = |each: &Neighbour| each.deadline(now) <= now || !each.parked.is_empty();
        self.known.iter().filter(|(_, each)| needy(each)).map(|(&address, _)| address).collect()
    }

    pub fn tidy(&mut self, now: Time) {
        self.known.retain(|_, each| now < each.forgotten_at());
        self.due = self.known.values().map(|each| each.deadline(now)).fold(Time::NEVER, Time::min);
    }

    pub fn describe(&self, now: Time) -> Vec<NeighbourInfo> {
        let row = |(&address, each): (&Addr, &Neighbour)| {
            let state = if now < each.lost_until && !each.is_confirmed(now) {
                "lost"
            } else if now < each.deaf_until {
                "one-way"
            } else if each.is_blacklisted(now) {
                "held"
            } else {
                "up"
            };
            let info = NeighbourInfo::new(address, now - each.heard);
            NeighbourInfo { state: state.into(), quality: each.quality, ..info }
        };
        self.known.iter().map(row).collect()
    }
}
