//! Neighbours whose datagrams are of another version, so that `status` can name them.

use std::time::Duration;

use crate::node::events::other_version;
use crate::routing::{Addr, Map, Time, secs};

/// Anyone in range can claim a version, so only so many are named.
const MOST_NAMED: usize = 8;
const MEMORY: Duration = secs(300);

/// Each with its version, and when it was last heard.
#[derive(Default)]
pub(super) struct OtherVersions(Map<Addr, (u8, Time)>);

impl OtherVersions {
    pub fn heard(&mut self, now: Time, neighbour: Addr, version: u8) {
        self.0.retain(|_, (_, heard_at)| now < *heard_at + MEMORY);
        if self.0.len() < MOST_NAMED || self.0.contains_key(&neighbour) {
            self.0.insert(neighbour, (version, now));
        }
    }

    /// It has sent a datagram of our own version.
    pub fn forget(&mut self, neighbour: Addr) {
        self.0.shift_remove(&neighbour);
    }

    pub fn warnings(&self, now: Time) -> impl Iterator<Item = String> {
        let recent = self.0.iter().filter(move |(_, (_, heard_at))| now < *heard_at + MEMORY);
        recent.map(|(from, &(version, _))| format!("ignoring {from}: {}", other_version(version)))
    }
}
