//! ARP between daemons: probes and their answers, and keeping hardware addresses up to date.
//!
//! The kernel's entries for neighbours are never written. A reply to one of our requests updates them,
//! which leaves an administrator's permanent entries alone. On an interface without ARP, such as a
//! WireGuard tunnel, probes are datagrams that the neighbour's daemon answers.

use super::send::IP_AND_UDP;
use super::{Node, Output};
use crate::node::arp::{self, Arp, Kind, Mac};
use crate::node::events::{Event, kind};
use crate::routing::link::{Medium, Probe, ProbeFrame};
use crate::routing::stack::ARP_RETRY;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, RateLimit, millis};

/// The first byte of a probe's datagram. Any further bytes are padding.
const REQUEST: u8 = 0;
const REPLY: u8 = 1;
const FILLER: u8 = 2;

/// The ARP exchanges with one neighbour.
pub(super) struct Probing {
    /// Its link was lost, perhaps because it has a new hardware address.
    mac_in_doubt: bool,
    /// Limits the requests for its hardware address that waiting packets make us send.
    resolutions: RateLimit,
    /// Limits the ARP that the neighbour's own frames make us send.
    responses: RateLimit,
}

impl Default for Probing {
    fn default() -> Self {
        let responses = RateLimit::new(millis(10), 20);
        let resolutions = RateLimit::new(ARP_RETRY, 1);
        Self { mac_in_doubt: false, resolutions, responses }
    }
}

impl Node {
    pub(super) fn probe(&mut self, probe: Probe) {
        let neighbour = probe.neighbour;
        let Some(port) = self.port_for(neighbour, probe.interface) else { return };
        let (interface, has_arp) = (port.link.index, port.link.mac.is_some());
        for (frame, length) in probe.frames(self.mtu_of(port)) {
            let (arp, datagram) = match frame {
                ProbeFrame::Filler => (Kind::Filler, FILLER),
                ProbeFrame::Request => (Kind::Probe, REQUEST),
                ProbeFrame::UrgentRequest => (Kind::UrgentProbe, REQUEST),
            };
            if has_arp {
                self.ask(interface, neighbour, arp, length);
            } else {
                self.send_probe(interface, neighbour, datagram, length);
            }
        }
    }

    /// `length` is that of the IP packet, if it is to be padded.
    fn send_probe(&mut self, interface: u32, neighbour: Addr, kind: u8, length: usize) {
        let mut datagram = wire::encode(WireId::Probe, &kind);
        let room = length.saturating_sub(IP_AND_UDP + self.services.seal_len());
        datagram.resize(datagram.len().max(room), 0);
        self.send_on(Some(interface), kind::PROBE, Some(neighbour), datagram);
    }

    pub(super) fn probe_heard(&mut self, from: Addr, interface: u32, body: &[u8]) {
        match body.first() {
            Some(&REQUEST) => self.send_probe(interface, from, REPLY, 0),
            Some(&REPLY) => self.stack.probe_answered(self.now, from, interface),
            _ => {}
        }
    }

    /// Asks for a neighbour's hardware address.
    pub(super) fn resolve(&mut self, neighbour: Addr) {
        let Some(peer) = self.peers.get_mut(neighbour) else { return };
        if peer.probing.resolutions.allow(self.now) {
            let interface = peer.interface;
            self.ask(interface, neighbour, Kind::Probe, 0);
        }
    }

    pub(super) fn arp_heard(&mut self, interface: u32, arp: Arp) {
        let neighbour = arp.sender;
        if let Some(peer) = self.peers.get_mut(neighbour) {
            peer.set_mac(interface, Some(arp.sender_mac));
            peer.heard_at = self.now;
            if arp.kind == Kind::UrgentProbe
                && arp.target == self.address
                && peer.probing.responses.allow(self.now)
            {
                self.send_arp(interface, Kind::DaemonReply, neighbour, arp.sender_mac, 0);
            }
        }
        if arp.is_reply() {
            self.stack.probe_answered(self.now, neighbour, interface);
        }
    }

    /// After a genuine datagram, whose frame came from `mac` if that is known.
    pub(super) fn check_mac(&mut self, neighbour: Addr, interface: u32, mac: Option<Mac>) {
        let Some(peer) = self.peers.get_mut(neighbour) else { return };
        let changed =
            mac.is_some_and(|new| peer.set_mac(interface, Some(new)).is_some_and(|old| old != new));
        if (changed || std::mem::take(&mut peer.probing.mac_in_doubt))
            && peer.probing.responses.allow(self.now)
        {
            self.ask(interface, neighbour, Kind::Probe, 0);
        }
    }

    /// Forgets a lost neighbour's hardware address, so that the next ARP request is broadcast. On a
    /// radio its next frame shows the address anyway.
    pub(super) fn doubt_mac(&mut self, neighbour: Addr) {
        if self.port_to(neighbour).is_some_and(|port| port.medium != Medium::Radio)
            && let Some(peer) = self.peers.get_mut(neighbour)
        {
            peer.set_mac(peer.interface, None);
            // In kernel mode the stack's next probe does the asking.
            peer.probing.mac_in_doubt = !self.settings.kernel_forwards();
        }
    }

    /// Sends an ARP announcement (RFC 5227, 2.3) where neighbours may know another hardware address.
    pub(super) fn announce_macs(&mut self) {
        for index in 0..self.ports.len() {
            let port = &mut self.ports[index];
            if std::mem::replace(&mut port.announced_mac, port.link.mac) != port.link.mac {
                let interface = port.link.index;
                self.send_arp(interface, Kind::Probe, self.address, arp::BROADCAST, 0);
            }
        }
    }

    /// By unicast, if the neighbour's hardware address is known. The frame is padded to `length`.
    fn ask(&mut self, interface: u32, neighbour: Addr, kind: Kind, length: usize) {
        let mac = self.peers.get(neighbour).and_then(|peer| peer.mac_on(interface));
        self.send_arp(interface, kind, neighbour, mac.unwrap_or(arp::BROADCAST), length);
    }

    fn send_arp(&mut self, interface: u32, kind: Kind, target: Addr, to: Mac, length: usize) {
        let Some(port) = self.port(interface) else { return };
        let Some(sender_mac) = port.link.mac else { return };
        let mut bytes = Arp { kind, sender: self.address, sender_mac, target }.encode(to);
        bytes.resize(bytes.len().max(length), 0);
        self.tell(Event::Sent(kind::PROBE, bytes.len()));
        self.put(Output::Arp { interface, to, bytes });
    }
}
