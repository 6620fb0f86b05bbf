//! Packet accounting: each data packet ends as delivered, dropped or still in flight.
//!
//! A packet's payload is a reference-counted number. So the count shows whether any copy is left in
//! a queue or a protocol, and a packet that vanishes shows as `unaccounted`.

use std::collections::VecDeque;

use bytes::Bytes;

use super::events::Nanos;
use crate::routing::{DropReason, Packet};
use crate::scenario::metrics::{Delivery, Tally};

const UNACCOUNTED: &str = "unaccounted";

/// Every reason under which a run can count a drop.
pub(crate) fn drop_reasons() -> impl Iterator<Item = &'static str> {
    DropReason::ALL.map(DropReason::name).into_iter().chain([UNACCOUNTED])
}

#[derive(Default)]
pub(super) struct PacketAccounting {
    /// From the oldest packet that still has a copy somewhere.
    open: VecDeque<Entry>,
    first: u64,
    /// Packets that were sent earlier are left out of the results.
    pub counts_from: Nanos,
}

/// What a packet holds.
#[derive(Clone, Copy)]
pub(super) struct Payload {
    pub flow: usize,
    pub content: Content,
    pub size: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Content {
    Datagram,
    Segment(u64),
    Ack(u64),
}

impl Payload {
    /// TCP's SYNs and acknowledgements count as neither sent nor delivered.
    pub fn is_data(self) -> bool {
        self.size > 0
    }
}

struct Entry {
    copies: Bytes,
    payload: Payload,
    /// Where it was last dropped, or else last seen.
    node: usize,
    sent_at: Nanos,
    way: Way,
    fate: Fate,
}

/// What lay between a packet's ends when it was sent.
#[derive(Clone, Copy)]
pub(super) struct Way {
    pub shortest: Option<u32>,
    /// There was a path, over radios that were on.
    pub is_connected: bool,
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
    pub is_data: bool,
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
        payload: Payload,
        way: Way,
        node: usize,
        tally: &mut Tally,
    ) -> Bytes {
        while let Some(settled) = self.open.pop_front_if(|entry| entry.copies.is_unique()) {
            self.first += 1;
            settled.count(self.counts_from, tally);
        }
        let copies = Bytes::copy_from_slice(&(self.first + self.open.len() as u64).to_le_bytes());
        if payload.is_data() {
            tally.send(payload.flow, now as f64 / 1e9);
            *tally.connected.get_or_insert(0) += u64::from(way.is_connected);
        }
        self.open.push_back(Entry {
            copies: copies.clone(),
            payload,
            node,
            sent_at: now,
            way,
            fate: Fate::Unknown,
        });
        copies
    }

    /// `None` for a repeat. `shortest_now` is asked if there was no path when the packet was sent.
    pub fn deliver(
        &mut self,
        now: Nanos,
        packet: &Packet,
        hops: u32,
        shortest_now: impl FnOnce() -> Option<u32>,
        tally: &mut Tally,
    ) -> Option<Payload> {
        let entry = self.entry(packet);
        let first = std::mem::replace(&mut entry.fate, Fate::Delivered) != Fate::Delivered;
        let Entry { payload, sent_at, way, .. } = *entry;
        if first && payload.is_data() && sent_at >= self.counts_from {
            tally.connected_delivered += u64::from(way.is_connected);
            let (sent_s, delay_s) = (sent_at as f64 / 1e9, (now - sent_at) as f64 / 1e9);
            tally.deliver(Delivery {
                flow: payload.flow,
                sent_s,
                delay_s,
                payload: payload.size,
                hops,
                // Nodes move while it travels, and a fading signal may carry beyond its usual reach.
                shortest: Some(way.shortest.or_else(shortest_now).unwrap_or(hops).min(hops)),
            });
        }
        first.then_some(payload)
    }

    /// The last reason given stands.
    pub fn drop(&mut self, node: usize, packet: &Packet, reason: DropReason) {
        self.entry(packet).drop(node, reason);
    }

    pub fn arrive(&mut self, node: usize, packet: &Packet) {
        let entry = self.entry(packet);
        if entry.fate == Fate::Unknown {
            entry.node = node;
        }
    }

    /// `crash` destroys what `node` holds. Returns the numbers of the packets that are lost so: those
    /// with no other copy, and those that had come this far and left only a spare one behind.
    pub fn drop_in_crash(&mut self, node: usize, crash: impl FnOnce()) -> Vec<u64> {
        let numbered = (self.first..).zip(&mut self.open);
        let mut lost = Vec::from_iter(numbered.filter(|(_, entry)| !entry.copies.is_unique()));
        crash();
        lost.retain(|(_, entry)| match entry.fate {
            Fate::Unknown => entry.copies.is_unique() || entry.node == node,
            Fate::Dropped(_) => entry.copies.is_unique(),
            Fate::Delivered => false,
        });
        lost.iter_mut().for_each(|(_, entry)| entry.drop(node, DropReason::NodeDown));
        lost.into_iter().map(|(number, _)| number).collect()
    }

    pub fn payload(&mut self, packet: &Packet) -> Payload {
        self.entry(packet).payload
    }

    pub fn close(&mut self, tally: &mut Tally) {
        self.open.drain(..).for_each(|entry| entry.count(self.counts_from, tally));
    }

    fn entry(&mut self, packet: &Packet) -> &mut Entry {
        &mut self.open[(number_of(packet) - self.first) as usize]
    }
}

impl Entry {
    fn drop(&mut self, node: usize, reason: DropReason) {
        if self.fate != Fate::Delivered {
            (self.fate, self.node) = (Fate::Dropped(reason), node);
        }
    }

    fn count(self, counts_from: Nanos, tally: &mut Tally) {
        let reason = match self.fate {
            _ if !self.payload.is_data() || self.sent_at < counts_from => return,
            Fate::Delivered => return,
            _ if !self.copies.is_unique() => return tally.in_flight += 1,
            Fate::Dropped(reason) => reason.name(),
            Fate::Unknown => UNACCOUNTED,
        };
        *tally.drops.entry(reason).or_default() += 1;
        tally.breakdown.nodes[self.node].dropped += 1;
    }
}
