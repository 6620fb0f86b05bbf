//! Which interface each neighbour is on. The protocols see only one medium.

use std::time::Duration;

use super::paths::{Arrival, Paths};
use super::probes::Probing;
use crate::linux::random;
use crate::node::arp::Mac;
use crate::routing::{Addr, Map, RateLimit, Time, millis, secs};

const MAX_PEERS: usize = 1024;
/// Far above what any protocol sends, and low enough that a flood cannot take all our time.
const MESSAGES_PER_SECOND: u32 = 2000;
/// After this much silence a node counts as isolated, and probes its address again with the next
/// neighbour.
const ISOLATED_AFTER: Duration = secs(60);

#[derive(Default)]
pub(super) struct Peers {
    peers: Map<Addr, Peer>,
    last_heard: Option<Time>,
}

pub(super) struct Peer {
    pub paths: Paths,
    pub probing: Probing,
    /// When it last broadcast to 255.255.255.255, which shows that it listens there too.
    pub broadcast_to_all: Option<Time>,
    pub messages: RateLimit,
    pub new_origins: RateLimit,
}

#[derive(PartialEq)]
pub(super) enum News {
    None,
    /// The first neighbour for a long time.
    FirstNeighbour,
    /// Routes through it must follow it to another interface.
    Moved,
}

impl Peers {
    pub fn len(&self) -> usize {
        self.peers.len()
    }

    pub fn get(&self, address: Addr) -> Option<&Peer> {
        self.peers.get(&address)
    }

    pub fn get_mut(&mut self, address: Addr) -> Option<&mut Peer> {
        self.peers.get_mut(&address)
    }

    pub fn interface_of(&self, address: Addr) -> Option<u32> {
        self.get(address).map(|peer| peer.paths.interface())
    }

    pub fn with_mac(&self, mac: Mac) -> Option<Addr> {
        self.peers.iter().find(|(_, peer)| peer.paths.has_mac(mac)).map(|(&address, _)| address)
    }

    pub fn heard(&mut self, now: Time, address: Addr, arrival: Arrival) -> News {
        let was_isolated = arrival.fresh
            && self.last_heard.replace(now).is_none_or(|last| now - last > ISOLATED_AFTER);
        if !self.peers.contains_key(&address) {
            if !arrival.fresh {
                return News::None;
            }
            if self.peers.len() >= MAX_PEERS {
                self.peers.swap_remove_index(random() as usize % MAX_PEERS);
            }
        }
        let peer = self.peers.entry(address).or_insert_with(|| Peer {
            paths: Paths::new(now, arrival),
            probing: Probing::default(),
            broadcast_to_all: None,
            messages: RateLimit::per_second(MESSAGES_PER_SECOND),
            new_origins: RateLimit::new(millis(200), 256),
        });
        if peer.paths.heard(now, arrival) {
            return News::Moved;
        }
        if was_isolated { News::FirstNeighbour } else { News::None }
    }

    /// False if the neighbour has been heard nowhere else.
    pub fn fail_over(&mut self, now: Time, address: Addr) -> bool {
        self.get_mut(address).is_some_and(|peer| peer.paths.fail_over(now))
    }

    /// Returns the neighbours that have no other way to be reached.
    pub fn interface_closed(&mut self, now: Time, interface: u32) -> Vec<Addr> {
        let orphans = self.peers.extract_if(.., |_, peer| !peer.paths.close(now, interface));
        orphans.map(|(address, _)| address).collect()
    }
}
