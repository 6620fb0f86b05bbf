//! The route cache: whole paths from this node, each also a route to every node on it.

use std::cmp::Reverse;
use std::time::Duration;

use super::config::Config;
use super::path::{Path, link_position, position, signature};
use crate::routing::{Addr, Time};

/// Passing traffic has a tier of its own, so that it cannot evict the routes that were asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tier {
    Primary,
    Secondary,
}

pub(super) struct RouteCache {
    tiers: [Slots; 2],
    lifetime: Duration,
    version: u64,
}

impl RouteCache {
    pub fn new(config: &Config) -> Self {
        let tiers = [config.primary_cache, config.secondary_cache].map(Slots::new);
        Self { tiers, lifetime: config.cache_lifetime, version: 0 }
    }

    /// Changes whenever a route is gained, so that a search need not be repeated until then.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn add(&mut self, now: Time, tier: Tier, path: &[Addr]) {
        let until = if self.lifetime.is_zero() { Time::NEVER } else { now + self.lifetime };
        if path.len() > 1 && self.tiers[tier as usize].add(now, until, path) {
            self.version += 1;
        }
    }

    /// The shortest route that passes through none of `avoid`; of equals, the freshest.
    pub fn find(&self, now: Time, destination: Addr, avoid: &[Addr]) -> Option<&[Addr]> {
        let (tier, slot, hops) = self.locate(now, destination, avoid)?;
        Some(&self.tiers[tier].paths[slot][..=hops])
    }

    /// The shortest route, which is about to be used and so moves to the primary tier.
    pub fn claim(&mut self, now: Time, destination: Addr) -> Option<Path> {
        let (tier, slot, hops) = self.locate(now, destination, &[])?;
        let route = Path::from_slice(&self.tiers[tier].paths[slot][..=hops]);
        if tier == Tier::Secondary as usize {
            let [primary, secondary] = &mut self.tiers;
            primary.add(now, secondary.keys[slot].until, &secondary.paths[slot]);
            secondary.truncate(slot, 0);
        }
        Some(route)
    }

    /// Cuts every path short where it goes from `from` to `to`.
    pub fn remove_link(&mut self, from: Addr, to: Addr) {
        let end = signature(&[to]);
        for slots in &mut self.tiers {
            for slot in 0..slots.keys.len() {
                if slots.keys[slot].signature & end != 0
                    && let Some(hops) = link_position(&slots.paths[slot], from, to)
                {
                    slots.truncate(slot, hops);
                }
            }
        }
    }

    pub fn paths(&self, now: Time) -> impl Iterator<Item = &Path> {
        let all = self.tiers.iter().flat_map(|slots| slots.keys.iter().zip(&slots.paths));
        all.filter(move |(key, _)| now < key.until).map(|(_, path)| path)
    }

    /// The tier, the slot and the hop count.
    fn locate(&self, now: Time, goal: Addr, avoid: &[Addr]) -> Option<(usize, usize, usize)> {
        let wanted = signature(&[goal]);
        let (mut best, mut best_rank) = (None, (usize::MAX, Reverse(Time::ZERO)));
        for (tier, slots) in self.tiers.iter().enumerate() {
            for (slot, key) in slots.keys.iter().enumerate() {
                if key.signature & wanted != 0
                    && now < key.until
                    && let Some(hops @ 1..) = position(&slots.paths[slot], goal)
                    && (hops, Reverse(key.until)) < best_rank
                    && !slots.paths[slot][..=hops].iter().any(|node| avoid.contains(node))
                {
                    (best, best_rank) = (Some((tier, slot, hops)), (hops, Reverse(key.until)));
                }
            }
        }
        best
    }
}

/// What a scan needs of a path, kept apart from it so that the scan touches little memory.
#[derive(Clone, Copy, Default)]
struct Key {
    /// Of all nodes but the first, which is always this one.
    signature: u64,
    until: Time,
}

/// A fixed number of paths, replaced in turn when none is free.
struct Slots {
    keys: Vec<Key>,
    paths: Vec<Path>,
    capacity: usize,
    victim: usize,
}

impl Slots {
    fn new(capacity: usize) -> Self {
        Self { keys: Vec::new(), paths: Vec::new(), capacity, victim: 0 }
    }

    /// Says whether the path may be news.
    fn add(&mut self, now: Time, until: Time, path: &[Addr]) -> bool {
        let new = Key { signature: signature(&path[1..]), until };
        let mut free = None;
        for (slot, key) in self.keys.iter().enumerate() {
            if key.until <= now {
                free = Some(slot);
                break;
            }
            let shared = key.signature & new.signature;
            if shared == new.signature && self.paths[slot].starts_with(path) {
                if self.paths[slot].len() == path.len() {
                    self.keys[slot].until = key.until.max(until);
                    return false;
                } else if key.until >= until {
                    return false;
                }
            } else if shared == key.signature && path.starts_with(&self.paths[slot]) {
                free = Some(slot);
                break;
            }
        }
        let slot = free.unwrap_or_else(|| self.make_room());
        self.keys[slot] = new;
        self.paths[slot] = Path::from_slice(path);
        true
    }

    fn make_room(&mut self) -> usize {
        if self.keys.len() < self.capacity {
            self.keys.push(Key::default());
            self.paths.push(Path::new());
            return self.keys.len() - 1;
        }
        let slot = self.victim;
        self.victim = (slot + 1) % self.capacity;
        slot
    }

    fn truncate(&mut self, slot: usize, hops: usize) {
        if hops == 0 {
            self.keys[slot] = Key::default();
        } else {
            self.paths[slot].truncate(hops + 1);
            self.keys[slot].signature = signature(&self.paths[slot][1..]);
        }
    }
}
