//! The route cache: whole paths from this node, each also a route to every node on it.

use std::cmp::Reverse;
use std::time::Duration;

use wide::u8x16;

use super::config::Config;
use super::path::{Path, link_position, position, signature};
use crate::routing::{Addr, Time};

/// The tag of a free slot.
const EMPTY: u8 = 255;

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
    pub fn promote(&mut self, now: Time, destination: Addr) -> Option<Path> {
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
    /// A digest of each path's first hop, or [`EMPTY`]. Paths that differ in it have nothing in
    /// common, so checking an overheard route reads little more than these few bytes.
    tags: Vec<u8>,
    keys: Vec<Key>,
    paths: Vec<Path>,
    capacity: usize,
    victim: usize,
}

/// The slots that have this tag or are free, in order. Sixteen are compared at once.
fn slots_with(tags: &[u8], tag: u8) -> impl Iterator<Item = usize> {
    let (mut chunks, mut start, mut found) = (tags.chunks(16), 0, 0u32);
    std::iter::from_fn(move || {
        while found == 0 {
            let chunk = chunks.next()?;
            let padded = || std::array::from_fn(|at| chunk.get(at).copied().unwrap_or(0));
            let lanes = u8x16::from_array(chunk.try_into().unwrap_or_else(|_| padded()));
            let matches = lanes.simd_eq(u8x16::splat(tag)) | lanes.simd_eq(u8x16::splat(EMPTY));
            (start, found) = (start + 16, matches.to_bitmask() & ((1 << chunk.len()) - 1));
        }
        let slot = start - 16 + found.trailing_zeros() as usize;
        found &= found - 1;
        Some(slot)
    })
}

impl Slots {
    fn new(capacity: usize) -> Self {
        Self { tags: Vec::new(), keys: Vec::new(), paths: Vec::new(), capacity, victim: 0 }
    }

    /// Returns true if the path may be new.
    fn add(&mut self, now: Time, until: Time, path: &[Addr]) -> bool {
        let (tag, mut chosen) = ((path[1].0 % 255) as u8, None);
        for slot in slots_with(&self.tags, tag) {
            let known = &self.paths[slot];
            if !known.iter().zip(path).all(|(a, b)| a == b) {
                continue;
            }
            if known.len() < path.len() {
                chosen = Some(slot);
                break;
            }
            let known_until = &mut self.keys[slot].until;
            if known.len() == path.len() {
                let had_lapsed = *known_until <= now;
                *known_until = until.max(*known_until);
                return had_lapsed;
            } else if *known_until >= until {
                return false;
            }
        }
        let slot = chosen.unwrap_or_else(|| self.make_room(now, until));
        self.tags[slot] = tag;
        self.keys[slot] = Key { signature: signature(&path[1..]), until };
        self.paths[slot] = Path::from_slice(path);
        true
    }

    fn make_room(&mut self, now: Time, until: Time) -> usize {
        if until < Time::NEVER
            && let Some(lapsed) = self.keys.iter().position(|key| key.until <= now)
        {
            return lapsed;
        } else if self.keys.len() < self.capacity {
            self.tags.push(EMPTY);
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
            (self.tags[slot], self.keys[slot]) = (EMPTY, Key::default());
            self.paths[slot].clear();
        } else {
            self.paths[slot].truncate(hops + 1);
            self.keys[slot].signature = signature(&self.paths[slot][1..]);
        }
    }
}
