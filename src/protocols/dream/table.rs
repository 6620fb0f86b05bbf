//! The location table.

use std::time::Duration;

use indexmap::map::Entry as Slot;

use super::wire::{Location, Motion};
use crate::routing::{Addr, Context, Map, Position, Sequence, Time, millis, secs};

pub(super) const MAX_LOCATIONS: usize = 8192;
/// How many entries are drawn to find the one that makes way.
const EVICTION_DRAWS: usize = 8;
/// Sequence numbers start at random. Two that are further apart than this come from different runs
/// of a node.
const SAME_RUN: u32 = 1 << 16;
/// An age does not include time spent in queues, so only a larger difference overrules the sequence
/// numbers.
const AGE_ERROR: Duration = secs(10);

pub(super) struct Entry {
    pub sequence: u32,
    pub motion: Option<Motion>,
    received: Time,
    age_when_received: Duration,
    learnt_from: Addr,
    /// For a neighbour, where this node was when it last heard it.
    pub heard_from: Option<Position>,
    /// How often this update has been heard.
    pub copies: u8,
    pub reverse_path: Option<ReversePath>,
    /// Packets sent into the cone came back, so they now take the reverse path from here.
    pub detour: bool,
    /// Data has gone to it.
    pub used: bool,
    /// When this node's data for it is next to carry locations.
    pub carry_due: Time,
}

/// The neighbour by which a node's location update came. Parameters and `manetd routes` call it a
/// reverse path.
#[derive(Clone, Copy)]
pub(super) struct ReversePath {
    pub via: Addr,
    pub cost: u8,
    pub sequence: u32,
}

impl Entry {
    pub fn age(&self, now: Time) -> Duration {
        self.age_when_received + (now - self.received)
    }

    pub fn location(&self, node: Addr, now: Time) -> Location {
        Location {
            node,
            sequence: self.sequence,
            age_ms: in_millis(self.age(now)),
            motion: self.motion,
        }
    }

    fn is_superseded_by(&self, location: &Location, now: Time) -> bool {
        let (ahead, age) =
            (location.sequence.ahead_of(self.sequence), millis(location.age_ms.into()));
        match ahead {
            0 => false,
            _ if ahead.unsigned_abs() > SAME_RUN => age < self.age(now),
            1.. => true,
            _ => age + AGE_ERROR < self.age(now),
        }
    }

    /// Takes a reverse path that is newer, or as new and cheaper. So reverse paths cannot loop.
    pub fn offer(&mut self, reverse_path: ReversePath) {
        let is_better = self.reverse_path.is_none_or(|old| {
            old.sequence != reverse_path.sequence || reverse_path.cost < old.cost
        });
        if is_better {
            self.reverse_path = Some(reverse_path);
        }
    }
}

pub(super) fn in_millis(age: Duration) -> u32 {
    age.as_millis().try_into().unwrap_or(u32::MAX)
}

pub(super) struct Table {
    entries: Map<Addr, Entry>,
    lifetime: Duration,
}

impl Table {
    pub fn new(lifetime: Duration) -> Self {
        Self { entries: Map::default(), lifetime }
    }

    pub fn get(&self, node: Addr) -> Option<&Entry> {
        self.entries.get(&node)
    }

    pub fn get_mut(&mut self, node: Addr) -> Option<&mut Entry> {
        self.entries.get_mut(&node)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Addr, &Entry)> {
        self.entries.iter().map(|(&node, entry)| (node, entry))
    }

    /// Records what `learnt_from` passed on. Returns the entry, unless it holds something newer.
    pub fn learn(
        &mut self,
        cx: &mut Context<'_>,
        learnt_from: Addr,
        location: &Location,
    ) -> Option<&mut Entry> {
        let (now, age) = (cx.now(), millis(location.age_ms.into()));
        if age >= self.lifetime {
            return None;
        }
        if self.entries.len() >= MAX_LOCATIONS && !self.entries.contains_key(&location.node) {
            self.evict(cx);
        }
        let fresh = Entry {
            sequence: location.sequence,
            motion: location.motion,
            received: now,
            age_when_received: age,
            learnt_from,
            heard_from: None,
            copies: 0,
            reverse_path: None,
            detour: false,
            used: false,
            carry_due: Time::ZERO,
        };
        match self.entries.entry(location.node) {
            Slot::Vacant(slot) => Some(slot.insert(fresh)),
            Slot::Occupied(slot) => {
                let entry = slot.into_mut();
                if entry.is_superseded_by(location, now) {
                    *entry = Entry {
                        heard_from: entry.heard_from,
                        reverse_path: entry.reverse_path,
                        detour: entry.detour,
                        used: entry.used,
                        ..fresh
                    };
                }
                (entry.sequence == location.sequence).then_some(entry)
            }
        }
    }

    /// Evicts one of a few random entries: an unused one, from the neighbour that has the most
    /// among them. A neighbour that fills the table thus loses its own entries.
    fn evict(&mut self, cx: &mut Context<'_>) {
        let draws = [(); EVICTION_DRAWS].map(|()| cx.rng().below(MAX_LOCATIONS as u64) as usize);
        let worth = |&index: &usize| {
            let Entry { used, learnt_from, received, .. } = self.entries[index];
            let rivals =
                draws.iter().filter(|&&other| self.entries[other].learnt_from != learnt_from);
            (used, rivals.count(), received)
        };
        if let Some(index) = draws.into_iter().min_by_key(worth) {
            self.entries.swap_remove_index(index);
        }
    }

    pub fn expire(&mut self, now: Time) {
        self.entries.retain(|_, entry| entry.age(now) < self.lifetime);
    }
}
