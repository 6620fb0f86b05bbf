//! Packet accounting: each data packet ends as delivered, dropped or still in flight.
//!
//! A packet's payload is a reference-counted number. So the count shows whether any copy is left in
//! a queue or a protocol, and a packet that vanishes shows as `unaccounted`.

use std::collections::VecDeque;

use bytes::Bytes;

use super::events::Nanos;
use crate::routing::{DropReason, Packet};
use crate::scenario::metrics::Tally;

#[derive(Default)]
pub(super) struct PacketAccounting {
    /// From the oldest packet that still has a copy somewhere.
    open: VecDeque<Entry>,
    first: u64,
}

struct Entry {
    payload: Bytes,
    sent_at: Nanos,
    size: u32,
    shortest: Option<u32>,
    fate: Fate,
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Unknown,
    /// Unless another copy is delivered.
    Dropped(DropReason),
    Delivered,
}

/// The way that one packet took, for a replay.
#[derive(Clone, Debug)]
pub(crate) struct Journey {
    pub flow: usize,
    pub sent_at: f64,
    /// Who got a copy from whom, in order of time.
    pub hops: Vec<(u32, u32)>,
    pub delivered: bool,
}

/// Packets are numbered from 0 in the order in which they were sent.
pub(super) fn number_of(packet: &Packet) -> u64 {
    packet.payload.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

impl PacketAccounting {
    /// Returns the new packet's payload.
    pub fn open(
        &mut self,
        now: Nanos,
        size: u32,
        shortest: Option<u32>,
        tally: &mut Tally,
    ) -> Bytes {
        while let Some(settled) = self.open.pop_front_if(|entry| entry.payload.is_unique()) {
            self.first += 1;
            settled.count(tally);
        }
        let payload = Bytes::copy_from_slice(&tally.sent.to_le_bytes());
        tally.sent += 1;
        self.open.push_back(Entry {
            payload: payload.clone(),
            sent_at: now,
            size,
            shortest,
            fate: Fate::Unknown,
        });
        payload
    }

    /// False for a repeat.
    pub fn deliver(&mut self, now: Nanos, packet: &Packet, hops: u32, tally: &mut Tally) -> bool {
        let entry = self.entry(packet);
        let first = std::mem::replace(&mut entry.fate, Fate::Delivered) != Fate::Delivered;
        if first {
            tally.deliver((now - entry.sent_at) as f64 / 1e9, entry.size, hops, entry.shortest);
        }
        first
    }

    /// The last reason given stands.
    pub fn drop(&mut self, packet: &Packet, reason: DropReason) {
        let entry = self.entry(packet);
        if entry.fate != Fate::Delivered {
            entry.fate = Fate::Dropped(reason);
        }
    }

    pub fn close(&mut self, tally: &mut Tally) {
        self.open.drain(..).for_each(|entry| entry.count(tally));
    }

    fn entry(&mut self, packet: &Packet) -> &mut Entry {
        &mut self.open[(number_of(packet) - self.first) as usize]
    }
}

impl Entry {
    fn count(self, tally: &mut Tally) {
        match self.fate {
            Fate::Delivered => {}
            _ if !self.payload.is_unique() => tally.in_flight += 1,
            Fate::Dropped(reason) => *tally.drops.entry(reason.name()).or_default() += 1,
            Fate::Unknown => *tally.drops.entry("unaccounted").or_default() += 1,
        }
    }
}
