//! How to address each neighbour: the interface that the link layer has chosen, and hardware addresses.

use std::time::Duration;

use smallvec::SmallVec;

use super::probes::Probing;
use crate::node::arp::Mac;
use crate::routing::{Addr, Map, RateLimit, Time, secs};

const MAX_PEERS: usize = 1024;
/// Far above what any protocol sends, and low enough that a flood cannot take all our time.
const MESSAGES_PER_SECOND: u32 = 2000;
/// Between searches for neighbours to forget.
const SWEEP_GAP: Duration = secs(60);
/// Longer than any protocol keeps a route through a silent neighbour.
const FORGOTTEN_AFTER: Duration = secs(900);

#[derive(Default)]
pub(super) struct Peers {
    peers: Map<Addr, Peer>,
    next_sweep: Time,
}

pub(super) struct Peer {
    pub interface: u32,
    /// Where its last frame of the tunnel came. It may have left `interface` before we see it fail.
    pub tunnels_on: u32,
    macs: SmallVec<[(u32, Mac); 2]>,
    pub heard_at: Time,
    pub probing: Probing,
    /// When it last broadcast to 255.255.255.255, which shows that it listens there too.
    pub broadcast_to_all: Option<Time>,
    pub messages: RateLimit,
}

impl Peer {
    pub fn mac_on(&self, interface: u32) -> Option<Mac> {
        self.macs.iter().find(|(on, _)| *on == interface).map(|&(_, mac)| mac)
    }

    /// Returns the address that was known before.
    pub fn set_mac(&mut self, interface: u32, mac: Option<Mac>) -> Option<Mac> {
        let before = self.mac_on(interface);
        self.macs.retain(|(on, _)| *on != interface);
        self.macs.extend(mac.map(|mac| (interface, mac)));
        before
    }
}

impl Peers {
    pub fn len(&self) -> usize {
        self.peers.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Addr, &Peer)> {
        self.peers.iter().map(|(&address, peer)| (address, peer))
    }

    pub fn get(&self, address: Addr) -> Option<&Peer> {
        self.peers.get(&address)
    }

    pub fn get_mut(&mut self, address: Addr) -> Option<&mut Peer> {
        self.peers.get_mut(&address)
    }

    pub fn interface_of(&self, address: Addr) -> Option<u32> {
        self.get(address).map(|peer| peer.interface)
    }

    /// A node that has changed its address is known by the new one.
    pub fn with_mac(&self, interface: u32, mac: Mac) -> Option<Addr> {
        let owners = self.peers.iter().filter(|(_, peer)| peer.mac_on(interface) == Some(mac));
        owners.max_by_key(|(_, peer)| peer.heard_at).map(|(&address, _)| address)
    }

    pub fn heard(&mut self, now: Time, address: Addr, interface: u32) {
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_GAP;
            self.peers.retain(|_, peer| now < peer.heard_at + FORGOTTEN_AFTER);
        }
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&address) {
            let oldest = (0..MAX_PEERS).min_by_key(|&index| self.peers[index].heard_at);
            self.peers.swap_remove_index(oldest.unwrap_or(0));
        }
        let peer = self.peers.entry(address).or_insert_with(|| Peer {
            interface,
            tunnels_on: interface,
            macs: SmallVec::new(),
            heard_at: now,
            probing: Probing::default(),
            broadcast_to_all: None,
            messages: RateLimit::per_second(MESSAGES_PER_SECOND),
        });
        peer.heard_at = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_neighbour_s_old_address_is_not_used_and_then_forgotten() {
        let mut peers = Peers::default();
        for (second, address) in [(1, Addr(1)), (2, Addr(2))] {
            peers.heard(Time::ZERO + secs(second), address, 7);
            peers.get_mut(address).unwrap().set_mac(7, Some([2; 6]));
        }
        assert_eq!((peers.with_mac(7, [2; 6]), peers.len()), (Some(Addr(2)), 2));
        peers.heard(Time::ZERO + secs(1000), Addr(2), 7);
        assert!(peers.get(Addr(1)).is_none());
    }
}
