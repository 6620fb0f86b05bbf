use std::collections::VecDeque;
use std::hash::Hash;
use std::time::Duration;

use super::{Set, Time};

/// Remembers which floods or packets have been seen. When full, it forgets the oldest.
#[derive(Debug)]
pub(crate) struct DuplicateCache<K> {
    seen: Set<K>,
    by_age: VecDeque<(Time, K)>,
    lifetime: Duration,
    capacity: usize,
}

impl<K: Copy + Eq + Hash> DuplicateCache<K> {
    pub fn new(lifetime: Duration, capacity: usize) -> Self {
        Self { seen: Set::default(), by_age: VecDeque::new(), lifetime, capacity }
    }

    /// Records `key`, and says whether this is its first sighting within the lifetime.
    pub fn is_new(&mut self, now: Time, key: K) -> bool {
        self.forget_old(now);
        let new = self.seen.insert(key);
        if new {
            self.by_age.push_back((now + self.lifetime, key));
        }
        new
    }

    /// Whether `key` has been seen within the lifetime. Does not record it.
    pub fn contains(&mut self, now: Time, key: &K) -> bool {
        self.forget_old(now);
        self.seen.contains(key)
    }

    fn forget_old(&mut self, now: Time) {
        while let Some(&(expiry, oldest)) = self.by_age.front()
            && (expiry <= now || self.by_age.len() > self.capacity)
        {
            self.by_age.pop_front();
            self.seen.swap_remove(&oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::secs;

    #[test]
    fn keys_are_forgotten_by_age_and_by_number() {
        let mut cache = DuplicateCache::new(secs(5), 2);
        assert!(cache.is_new(Time::ZERO, 1));
        assert!(!cache.is_new(Time::ZERO + secs(4), 1));
        let later = Time::ZERO + secs(5);
        assert!([1, 2, 3, 4, 1].into_iter().all(|key| cache.is_new(later, key)));
    }
}
