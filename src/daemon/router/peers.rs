//! Behind which interface each neighbour is. The protocols see one medium, and never need to know.

use std::time::Duration;

use crate::daemon::kernel::sniffer::Mac;
use crate::daemon::random;
use crate::routing::{Addr, Map, RateLimit, Time, millis, secs};

const MAX_PEERS: usize = 1024;
/// Datagrams heard only on another interface before a neighbour is moved there.
const MISSES_BEFORE_MOVING: u8 = 3;
/// Far above what any protocol sends, and low enough that a flood cannot take all our time.
const MESSAGES_PER_SECOND: u32 = 2000;
/// After this much silence, the next neighbour is news.
const LONELY: Duration = secs(60);

#[derive(Default)]
pub(super) struct Peers {
    peers: Map<Addr, Peer>,
    last_heard: Option<Time>,
}

pub(super) struct Peer {
    pub interface: u32,
    pub mac: Option<Mac>,
    /// Where else it has been heard, and how often since it last was on `interface`.
    other: Option<(u32, u8)>,
    /// When it last broadcast to 255.255.255.255, which shows that it listens there too.
    pub broadcast_to_all: Option<Time>,
    pub messages: RateLimit,
    pub new_origins: RateLimit,
}

#[derive(PartialEq)]
pub(super) enum News {
    None,
    /// The first neighbour for a long time.
    Company,
    /// Routes through it must follow it to another interface.
    Moved,
}

impl Peers {
    pub fn get(&self, address: Addr) -> Option<&Peer> {
        self.peers.get(&address)
    }

    pub fn get_mut(&mut self, address: Addr) -> Option<&mut Peer> {
        self.peers.get_mut(&address)
    }

    pub fn with_mac(&self, mac: Mac) -> Option<Addr> {
        self.peers.iter().find(|(_, peer)| peer.mac == Some(mac)).map(|(&address, _)| address)
    }

    pub fn heard(&mut self, now: Time, address: Addr, interface: u32) -> News {
        let lonely = self.last_heard.replace(now).is_none_or(|last| now - last > LONELY);
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&address) {
            self.peers.swap_remove_index(random() as usize % MAX_PEERS);
        }
        let peer = self.peers.entry(address).or_insert_with(|| Peer {
            interface,
            mac: None,
            other: None,
            broadcast_to_all: None,
            messages: RateLimit::per_second(MESSAGES_PER_SECOND),
            new_origins: RateLimit::new(millis(200), 256),
        });
        let misses = peer.other.map_or(0, |(_, misses)| misses);
        peer.other = if peer.interface == interface {
            peer.other.map(|(other, _)| (other, 0))
        } else {
            Some((interface, misses + 1))
        };
        if peer.interface != interface && misses + 1 >= MISSES_BEFORE_MOVING && peer.move_over() {
            return News::Moved;
        }
        if lonely { News::Company } else { News::None }
    }

    /// A broadcast has come a second time, as it does when two interfaces hear its sender. Anyone
    /// can repeat one, so this moves nobody.
    pub fn heard_again(&mut self, address: Addr, interface: u32) {
        match self.peers.get_mut(&address) {
            Some(peer) if peer.interface == interface => {
                peer.other = peer.other.map(|(other, _)| (other, 0));
            }
            Some(peer) => peer.other = peer.other.or(Some((interface, 0))),
            None => {}
        }
    }

    /// False if the neighbour has been heard nowhere else.
    pub fn try_other_interface(&mut self, address: Addr) -> bool {
        self.peers.get_mut(&address).is_some_and(Peer::move_over)
    }

    /// So that it is asked for by broadcast, in case it comes back with other hardware.
    pub fn forget_mac(&mut self, address: Addr) {
        if let Some(peer) = self.peers.get_mut(&address) {
            peer.mac = None;
        }
    }

    /// Returns the neighbours that have no other way to be reached.
    pub fn interface_closed(&mut self, interface: u32) -> Vec<Addr> {
        let orphans = self.peers.extract_if(.., |_, peer| {
            peer.other.take_if(|(other, _)| *other == interface);
            peer.interface == interface && !peer.move_over()
        });
        orphans.map(|(address, _)| address).collect()
    }
}

impl Peer {
    fn move_over(&mut self) -> bool {
        self.other.take().map(|(other, _)| (self.interface, self.mac) = (other, None)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_fresh_datagrams_move_a_neighbour_to_another_interface() {
        let (mut peers, neighbour) = (Peers::default(), Addr::of_node(1));
        peers.heard(Time::ZERO, neighbour, 1);
        (0..10).for_each(|_| peers.heard_again(neighbour, 2));
        assert_eq!(peers.get(neighbour).unwrap().interface, 1);
        let moved = [(); 3].map(|()| peers.heard(Time::ZERO, neighbour, 2) == News::Moved);
        assert_eq!(moved, [false, false, true]);
    }
}
