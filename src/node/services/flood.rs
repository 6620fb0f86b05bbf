//! Flooding: naming a node's items, telling repeats, and gathering what is to be sent into few datagrams.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, DuplicateCache, Rng, Time, millis, secs};

/// Items wait up to this long for others to share a datagram with.
const GATHERING: Duration = millis(100);
const MAX_WAITING_ITEMS: usize = 512;
const MAX_DATAGRAMS_AT_ONCE: usize = 4;

/// Identifies one run of a daemon. It is random, to tell a restart from a repeat, and a duplicate
/// address from our own message.
pub(super) type Instance = [u8; 4];

/// The start of every item, which also names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Stamp {
    pub origin: Addr,
    pub instance: Instance,
    pub sequence: u16,
}

pub(super) struct Flood<T> {
    id: WireId,
    /// That of this node's last item.
    pub own: Stamp,
    pub rng: Rng,
    seen: DuplicateCache<Stamp>,
    /// A later item of one run replaces an earlier one.
    waiting: BTreeMap<(Addr, Instance), T>,
    due: Option<Time>,
}

impl<T: Serialize> Flood<T> {
    pub fn new(id: WireId, origin: Addr, mut rng: Rng) -> Self {
        let own = Stamp { origin, instance: (rng.bits() as u32).to_be_bytes(), sequence: 0 };
        let seen = DuplicateCache::new(secs(20), 8192);
        Self { id, own, rng, seen, waiting: BTreeMap::new(), due: None }
    }

    pub fn next_stamp(&mut self) -> Stamp {
        self.own.sequence = self.own.sequence.wrapping_add(1);
        self.own
    }

    pub fn is_new(&mut self, now: Time, stamp: Stamp) -> bool {
        self.seen.is_new(now, stamp)
    }

    pub fn post(&mut self, now: Time, stamp: Stamp, item: T) {
        self.waiting.insert((stamp.origin, stamp.instance), item);
        if self.waiting.len() > MAX_WAITING_ITEMS {
            self.waiting.pop_last();
        }
        self.due.get_or_insert_with(|| now + self.rng.jittered(GATHERING));
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
    }

    /// Returns the datagrams to broadcast.
    pub fn tick(&mut self, now: Time, max_datagram: usize) -> Vec<Vec<u8>> {
        if self.due.is_none_or(|due| now < due) {
            return Vec::new();
        }
        let next = || {
            let (datagram, count) = wire::pack(self.id, max_datagram, self.waiting.values())?;
            (0..count).for_each(|_| _ = self.waiting.pop_first());
            Some(datagram)
        };
        let datagrams = std::iter::from_fn(next).take(MAX_DATAGRAMS_AT_ONCE).collect();
        self.due = (!self.waiting.is_empty()).then(|| now + GATHERING);
        datagrams
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_waits_and_what_leaves_at_once_are_bounded() {
        let mut flood = Flood::new(WireId::Addresses, Addr::of_node(0), Rng::new(1));
        for node in 0..2000 {
            flood.post(Time::ZERO, Stamp { origin: Addr::of_node(node), ..flood.own }, [0u8; 32]);
        }
        let sent = flood.tick(Time::ZERO + GATHERING, 323);
        assert_eq!(Vec::from_iter(sent.iter().map(Vec::len)), [323; MAX_DATAGRAMS_AT_ONCE]);
        assert_eq!(flood.waiting.len(), MAX_WAITING_ITEMS - 10 * MAX_DATAGRAMS_AT_ONCE);
    }
}
