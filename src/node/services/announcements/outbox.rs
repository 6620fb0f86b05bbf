//! The items that are yet to be flooded, gathered into few datagrams.

use std::collections::BTreeMap;
use std::time::Duration;

use super::wire::{Instance, Item};
use crate::routing::wire::{WireId, header};
use crate::routing::{Addr, Rng, Time, millis};

/// Items wait up to this long for others to share a datagram with.
const GATHERING: Duration = millis(100);
pub(super) const MAX_WAITING_ITEMS: usize = 512;
pub(super) const MAX_DATAGRAMS_AT_ONCE: usize = 4;

#[derive(Default)]
pub(super) struct Outbox {
    /// Announcements come before address probes.
    items: BTreeMap<(bool, Addr, Instance), Item>,
    due: Option<Time>,
}

impl Outbox {
    pub fn post(&mut self, now: Time, item: Item, rng: &mut Rng) {
        let (Item::Announcement { stamp, .. } | Item::AddressProbe { stamp, .. }) = item;
        let is_probe = matches!(item, Item::AddressProbe { .. });
        self.items.insert((is_probe, stamp.origin, stamp.instance), item);
        if self.items.len() > MAX_WAITING_ITEMS {
            self.items.pop_last();
        }
        self.due.get_or_insert_with(|| now + rng.jittered(GATHERING));
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
    }

    pub fn pack(&mut self, now: Time, max_datagram: usize) -> Vec<Vec<u8>> {
        let mut datagrams: Vec<Vec<u8>> = Vec::new();
        while let Some(entry) = self.items.first_entry() {
            let (item, count) = (entry.get().encode(), datagrams.len());
            match datagrams.last_mut() {
                Some(last) if last.len() + item.len() <= max_datagram => last.extend(item),
                _ if count < MAX_DATAGRAMS_AT_ONCE => {
                    datagrams.push([&header(WireId::Announcements), &item[..]].concat());
                }
                _ => break,
            }
            entry.remove();
        }
        self.due = (!self.items.is_empty()).then(|| now + GATHERING);
        datagrams
    }
}
