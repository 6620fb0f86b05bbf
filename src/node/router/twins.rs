//! Finds a neighbour that has both this node's hardware address and its IP address, as two boards
//! from one factory do under `--join`. Its broadcasts look like our own, which some bridges echo.

use std::hash::BuildHasher;
use std::time::Duration;

use rustc_hash::FxBuildHasher;

use crate::routing::{DuplicateCache, Time, secs};

/// An echo comes back within this time.
const ECHO_TIME: Duration = secs(1);
const MEMORY: Duration = secs(60);
const MAX_REMEMBERED: usize = 4096;

#[derive(Default)]
pub(super) struct Twins {
    /// From the first such frame on: when that came, and the hashes of our own recent broadcasts.
    sent: Option<(Time, DuplicateCache<u64>)>,
    proven: Option<(u32, Time)>,
}

impl Twins {
    pub fn broadcast<'a>(&mut self, now: Time, datagrams: impl Iterator<Item = &'a [u8]>) {
        if let Some((_, sent)) = &mut self.sent {
            datagrams.for_each(|it| _ = sent.is_new(now, FxBuildHasher.hash_one(it)));
        }
    }

    /// One of the daemon's datagrams has come from our own two addresses. True if it is not ours.
    pub fn heard(&mut self, now: Time, interface: u32, datagram: &[u8]) -> bool {
        let new = || (now, DuplicateCache::new(10 * ECHO_TIME, MAX_REMEMBERED));
        let (since, sent) = self.sent.get_or_insert_with(new);
        let is_foreign =
            now > *since + ECHO_TIME && !sent.contains(now, &FxBuildHasher.hash_one(datagram));
        self.proven = is_foreign.then_some((interface, now)).or(self.proven);
        is_foreign
    }

    pub fn is_on(&self, now: Time, interface: u32) -> bool {
        self.proven.is_some_and(|(on, at)| on == interface && now < at + MEMORY)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_echo_is_no_twin() {
        let (mut twins, later) = (Twins::default(), Time::ZERO + secs(2));
        assert!(!twins.heard(Time::ZERO, 1, b"either"));
        twins.broadcast(later, [&b"ours"[..]].into_iter());
        assert!(!twins.heard(later, 1, b"ours") && !twins.is_on(later, 1));
        assert!(twins.heard(later, 1, b"theirs") && twins.is_on(later, 1));
    }
}
