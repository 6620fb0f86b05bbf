//! Copies of packets that have been sent. Linux never gives back a frame that failed, so these are
//! all that can be sent another way once a link is found broken.

use std::collections::VecDeque;

use crate::routing::{Addr, Map, Packet};

#[derive(Debug)]
pub(super) struct Copies {
    limit: usize,
    /// Each with its next hop, oldest first.
    packets: VecDeque<(Addr, Packet)>,
    /// For each next hop, the last packet that seems to have arrived, until the next reading of the
    /// driver's counters bears that out.
    presumed: Map<Addr, Packet>,
}

impl Copies {
    pub fn new(limit: usize) -> Self {
        Self { limit, packets: VecDeque::new(), presumed: Map::default() }
    }

    pub fn keep(&mut self, next_hop: Addr, packet: Packet) {
        // A packet that we sent ourselves is also captured as it leaves, and must be kept only
        // once.
        if self.packets.iter().all(|(hop, kept)| *hop != next_hop || kept.payload != packet.payload)
        {
            self.packets.push_back((next_hop, packet));
        }
        if self.packets.len() > self.limit {
            self.packets.pop_front();
        }
    }

    /// What was sent seems to have arrived.
    pub fn confirm(&mut self, next_hop: Addr) {
        self.presumed.swap_remove(&next_hop);
        if let Some(last) = self.take(next_hop).pop().filter(|_| self.presumed.len() < self.limit) {
            self.presumed.insert(next_hop, last);
        }
    }

    pub fn count(&self, next_hop: Addr) -> usize {
        self.packets.iter().filter(|(hop, _)| *hop == next_hop).count()
    }

    /// Something has failed. If no packet is in doubt, it was the one presumed to have arrived.
    pub fn take(&mut self, next_hop: Addr) -> Vec<Packet> {
        let presumed = self.presumed.swap_remove(&next_hop);
        let kept = self.packets.iter().filter(|(hop, _)| *hop == next_hop);
        let taken = Vec::from_iter(kept.map(|(_, packet)| packet.clone()));
        self.packets.retain(|(hop, _)| *hop != next_hop);
        if taken.is_empty() { Vec::from_iter(presumed) } else { taken }
    }
}
