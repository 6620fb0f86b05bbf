//! Copies of packets that have been sent. Linux never gives back a frame that failed, so these are
//! all that can be sent another way once a link is found broken.

use std::collections::VecDeque;

use crate::routing::{Addr, Packet};

#[derive(Debug)]
pub(super) struct Copies {
    limit: usize,
    /// Each with its next hop, oldest first.
    packets: VecDeque<(Addr, Packet)>,
}

impl Copies {
    pub fn new(limit: usize) -> Self {
        Self { limit, packets: VecDeque::new() }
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

    pub fn forget(&mut self, next_hop: Addr) {
        self.packets.retain(|(hop, _)| *hop != next_hop);
    }

    pub fn take(&mut self, next_hop: Addr) -> Vec<Packet> {
        let kept = self.packets.iter().filter(|(hop, _)| *hop == next_hop);
        let taken = kept.map(|(_, packet)| packet.clone()).collect();
        self.forget(next_hop);
        taken
    }
}
