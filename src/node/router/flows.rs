//! What the node learns from the frames and packets that the kernel handles without it.

use std::net::IpAddr;

use bytes::Bytes;
use etherparse::IpNumber;

use super::{FlowFilter, Node, Seen};
use crate::node::arp::Mac;
use crate::node::ip;
use crate::routing::link::Arrival;
use crate::routing::stack::Flow;
use crate::routing::{Addr, Time, wire};

impl Node {
    pub fn flow_filter(&self) -> FlowFilter<'_> {
        let sent = self.settings.kernel_forwards();
        FlowFilter {
            own: self.address,
            sent,
            received: sent && self.stack.interests().route_use,
            copies: sent && self.stack.keeps_copies(),
            control_ports: [wire::PORT, self.settings.protocol.descriptor.port],
            muted: self.stack.busy_flows.muted(),
        }
    }

    pub fn seen(&mut self, now: Time, interface: u32, seen: Seen) {
        self.now = now;
        match seen {
            Seen::Arp(arp) => self.arp_heard(interface, arp),
            Seen::Asked(neighbour) => {
                if self.peers.interface_of(neighbour) == Some(interface) {
                    self.stack.arp_asked(now, neighbour);
                }
            }
            Seen::Sent { source, destination, protocol } => {
                self.packet_left(source, destination, protocol.into())
            }
            Seen::Received { source, destination, .. }
                if self.relay_check.is_own_flow(now, [source.into(), destination.into()]) => {}
            Seen::Received { source, destination, from } => {
                self.packet_arrived(source, destination, interface, from)
            }
            Seen::DuplicateAddress { from, packet } => {
                self.own_address_heard(interface, from, &packet)
            }
        }
    }

    fn own_address_heard(&mut self, interface: u32, from: Option<Mac>, packet: &[u8]) {
        let (own, datagram) =
            (self.port(interface).and_then(|it| it.link.mac), ip::udp_payload(packet));
        let is_control = ip::udp_port(packet).is_some_and(|it| it == wire::PORT);
        // Two of our own interfaces may well hear each other.
        if self.ports.iter().all(|port| port.link.mac != from) {
            self.services.own_address_heard(self.now, own < from, datagram);
        } else if let Some(datagram) = datagram.filter(|_| is_control && own == from)
            && self.twins.heard(self.now, interface, datagram)
        {
            // Nothing is left to break the tie. If both move, they move to different addresses.
            self.services.own_address_heard(self.now, self.entropy.bits() & 1 == 0, Some(datagram));
        }
    }

    fn packet_left(&mut self, source: Addr, destination: Addr, protocol: IpNumber) {
        let (now, ends) = (self.now, [source, destination].map(|end| IpAddr::V4(end.into())));
        self.services.note_use(now, ends[0], ends[1], protocol);
        let exit = self.services.exit_node(source, destination);
        let entered_here = self.entry_node(source) == self.address;
        if !entered_here && protocol != IpNumber::ICMP {
            self.relay_check.forwarded(now);
        }
        self.stack.packet_left(now, Flow { source, destination, exit }, entered_here);
    }

    fn packet_arrived(
        &mut self,
        source: Addr,
        destination: Addr,
        interface: u32,
        from: Option<Mac>,
    ) {
        let (now, exit) = (self.now, self.services.exit_node(source, destination));
        if destination != self.address {
            self.relay_check.packet_arrived();
        }
        if self.plan.is_in_mesh(exit) || self.services.next_hops.contains_key(&exit) {
            let previous_hop = from.and_then(|mac| self.peers.with_mac(interface, mac));
            if let Some(neighbour) = previous_hop {
                let arrival = Arrival { interface, broadcast: false, fresh: false };
                self.stack.heard_on(now, neighbour, arrival);
            }
            self.stack.packet_arrived(now, Flow { source, destination, exit }, previous_hop);
        } else {
            // It is none of the protocol's business, but must be muted too.
            self.stack.busy_flows.seen(now, source, destination, false);
        }
    }

    /// A copy of an IP packet that the kernel has sent, in case the link turns out to be broken.
    pub fn captured(&mut self, now: Time, bytes: &[u8]) {
        self.now = now;
        if let Some(header) = ip::header(bytes)
            && let (IpAddr::V4(source), IpAddr::V4(destination)) =
                (header.source, header.destination)
        {
            let exit = self.services.exit_node(source.into(), destination.into());
            let packet = self.packet(&header, exit, Bytes::copy_from_slice(bytes));
            self.stack.kernel_sent(now, &packet);
        }
    }
}
