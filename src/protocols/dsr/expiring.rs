//! Two bounded caches that need no timer.

use std::hash::Hash;
use std::time::Duration;

use crate::routing::{Map, Time};

/// A map whose entries lapse. Each insertion clears a few that have, or evicts one if it must.
pub(super) struct Expiring<K, V> {
    entries: Map<K, (Time, V)>,
    capacity: usize,
    cursor: usize,
}

impl<K: Copy + Eq + Hash, V> Expiring<K, V> {
    pub fn new(capacity: usize) -> Self {
        Self { entries: Map::default(), capacity, cursor: 0 }
    }

    pub fn get(&self, now: Time, key: K) -> Option<&V> {
        self.entries.get(&key).filter(|(until, _)| now < *until).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, now: Time, key: K) -> Option<&mut V> {
        self.renew(now, key, now)
    }

    /// An entry, made to last at least `until`.
    pub fn renew(&mut self, now: Time, key: K, until: Time) -> Option<&mut V> {
        let entry = self.entries.get_mut(&key).filter(|entry| now < entry.0)?;
        entry.0 = entry.0.max(until);
        Some(&mut entry.1)
    }

    /// As [`Expiring::renew`], but makes the entry if there is none.
    pub fn renew_or(&mut self, now: Time, key: K, until: Time, make: impl FnOnce() -> V) -> &mut V {
        match self.entries.get_full(&key) {
            Some((index, _, entry)) if now < entry.0 => {
                let entry = &mut self.entries[index];
                entry.0 = entry.0.max(until);
                &mut entry.1
            }
            _ => self.insert(now, key, until, make()),
        }
    }

    pub fn insert(&mut self, now: Time, key: K, until: Time, value: V) -> &mut V {
        for _ in 0..2 {
            self.cursor = if self.cursor + 1 < self.entries.len() { self.cursor + 1 } else { 0 };
            let full = self.entries.len() >= self.capacity && !self.entries.contains_key(&key);
            if self.entries.get_index(self.cursor).is_some_and(|(_, entry)| full || entry.0 <= now)
            {
                self.entries.swap_remove_index(self.cursor);
            }
        }
        let (index, _) = self.entries.insert_full(key, (until, value));
        &mut self.entries[index].1
    }

    pub fn remove(&mut self, key: K) {
        self.entries.swap_remove(&key);
    }

    pub fn retain(&mut self, now: Time, mut keep: impl FnMut(K, &V) -> bool) {
        self.entries.retain(|&key, (until, value)| now < *until && keep(key, value));
    }

    pub fn iter(&self, now: Time) -> impl Iterator<Item = (K, &V)> {
        let live = self.entries.iter().filter(move |(_, (until, _))| now < *until);
        live.map(|(&key, (_, value))| (key, value))
    }
}

/// Fingerprints of work done lately, one to a slot. It may forget early, which only costs time.
#[derive(Default)]
pub(super) struct Recent {
    slots: Vec<(u64, Time)>,
}

impl Recent {
    const BITS: u32 = 7;

    pub fn is_new(&mut self, now: Time, fingerprint: u64, lifetime: Duration) -> bool {
        if self.slots.is_empty() {
            self.slots.resize(1 << Self::BITS, (0, Time::ZERO));
        }
        let slot = &mut self.slots[(fingerprint >> (64 - Self::BITS)) as usize];
        let new = slot.0 != fingerprint || slot.1 <= now;
        if new {
            *slot = (fingerprint, now + lifetime);
        }
        new
    }
}
