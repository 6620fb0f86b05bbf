//! In kernel mode, sends on the packets that the protocol has found a next hop for. They may have
//! to wait for that neighbour's hardware address, or for it to grant a route to their prefix.

use std::net::IpAddr;

use super::{Node, Output};
use crate::node::ip;
use crate::node::services::transit::{Egress, LONGEST_WAIT, MAX_HELD};
use crate::routing::{Addr, DropReason, Packet, Time};

pub(super) struct Held {
    pub next_hop: Addr,
    pub until: Time,
    packet: Packet,
}

impl Node {
    pub(super) fn send_packet(&mut self, next_hop: Addr, packet: Packet) {
        if !self.try_sending(next_hop, &packet, self.held.len() < MAX_HELD) {
            self.held.push_back(Held { next_hop, until: self.now + LONGEST_WAIT, packet });
        }
    }

    pub(super) fn send_held(&mut self) {
        let (mut held, now) = (std::mem::take(&mut self.held), self.now);
        held.retain(|each| {
            if now > each.packet.late_at {
                self.dropped(DropReason::Late);
                return false;
            }
            !self.try_sending(each.next_hop, &each.packet, now < each.until)
        });
        self.held = held;
    }

    /// Drops the packets held for a lost neighbour. The stack has copies of those that are worth
    /// rerouting.
    pub(super) fn drop_held(&mut self, lost: Addr) {
        self.held.retain(|each| each.next_hop != lost);
    }

    /// False if the packet is to wait.
    fn try_sending(&mut self, mut next_hop: Addr, packet: &Packet, may_wait: bool) -> bool {
        let is_for_prefix =
            |it: &ip::Header| it.destination != IpAddr::V4(packet.destination.into());
        if let Some(header) = ip::header(&packet.payload).filter(is_for_prefix) {
            match self.services.egress_to(packet.destination, header.source, header.destination) {
                Egress::Plain(granter) => next_hop = granter,
                Egress::Pending if may_wait => return false,
                _ => {
                    self.encapsulate(packet.destination, &packet.payload);
                    return true;
                }
            }
        }
        let Some(link) = self.port_to(next_hop).map(|port| &port.link) else {
            self.dropped(DropReason::LinkBroken);
            return true;
        };
        let (interface, peer) =
            (link.index, self.peers.get(next_hop).filter(|_| link.mac.is_some()));
        match peer.map(|peer| peer.mac_on(interface)) {
            Some(None) if may_wait => {
                self.resolve(next_hop);
                return false;
            }
            Some(None) => self.dropped(DropReason::Arp),
            mac => {
                let (mac, packet) = (mac.flatten(), packet.payload.clone());
                self.put(Output::Forward { interface, next_hop, mac, packet })
            }
        }
        true
    }
}
