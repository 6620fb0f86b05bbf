//! All mesh interfaces as one medium: sealing datagrams, and choosing where they leave.

use std::net::Ipv4Addr;
use std::time::Duration;

use bytes::Bytes;

use super::{Envelope, Node, Output, Reception, pieces};
use crate::node::arp::Mac;
use crate::node::events::{Event, kind};
use crate::node::host::Interface;
use crate::node::ip;
use crate::node::services::sessions::SEAL_LEN;
use crate::protocols::Descriptor;
use crate::routing::link::{ANY_INTERFACE, Medium};
use crate::routing::stack::{TUNNEL_HEADER_LEN, TunnelFrame};
use crate::routing::{Addr, Message, Time, secs, wire};

pub(super) const IP_AND_UDP: usize = 28;
/// Ethernet's, which every radio can carry.
pub(crate) const STANDARD_MTU: usize = 1500;
/// The kernel's limits for one segmented send.
const MAX_SEGMENTS: usize = 64;
const MAX_BATCH_BYTES: usize = 65_000;
/// After a neighbour has broadcast only to its subnet's address, we broadcast there too for this
/// long.
const SUBNET_MEMORY: Duration = secs(60);
/// A manetd that broadcasts to both addresses sends the two copies well within this time.
const TWIN_GAP: Duration = secs(5);

/// One mesh interface, called a port as on a bridge.
#[derive(Default)]
pub(super) struct Port {
    pub link: Interface,
    pub medium: Medium,
    /// The hardware address that the neighbours have been told.
    pub announced_mac: Option<Mac>,
    /// Where the protocol's broadcasts must go as well, and until when.
    pub subnet_broadcast: Option<(Addr, Time)>,
}

/// Tunnel frames of one size and DSCP for one neighbour.
pub(super) struct Batch {
    to: Option<Addr>,
    tos: u8,
    segment: usize,
    bytes: Vec<u8>,
}

/// What an interface needs for a packet of the standard size to cross it encrypted, in one frame.
pub(crate) fn mtu_for_full_packets(protocol: &Descriptor) -> usize {
    IP_AND_UDP + SEAL_LEN + TUNNEL_HEADER_LEN + protocol.max_header + STANDARD_MTU
}

impl Batch {
    /// Only the last datagram of a batch may be shorter than the others.
    fn has_room_for(&self, length: usize) -> bool {
        let used = self.bytes.len();
        length <= self.segment
            && used.is_multiple_of(self.segment)
            && used + length <= MAX_BATCH_BYTES.min(MAX_SEGMENTS * self.segment)
    }
}

impl Node {
    pub(super) fn port(&self, interface: u32) -> Option<&Port> {
        self.ports.iter().find(|port| port.link.index == interface)
    }

    /// The first port stands in for a neighbour that has not been heard.
    pub(super) fn port_to(&self, neighbour: Addr) -> Option<&Port> {
        self.peers.interface_of(neighbour).map_or(self.ports.first(), |index| self.port(index))
    }

    /// For an interface that the link layer has named.
    pub(super) fn port_for(&self, neighbour: Addr, interface: u32) -> Option<&Port> {
        if interface == ANY_INTERFACE { self.port_to(neighbour) } else { self.port(interface) }
    }

    pub(super) fn mtu(&self) -> usize {
        self.ports.iter().map(|port| self.mtu_of(port)).min().unwrap_or(STANDARD_MTU)
    }

    /// A node with the standard MTU could not receive a larger frame, nor pass a larger packet on whole.
    pub(super) fn mtu_of(&self, port: &Port) -> usize {
        let is_standard = self.services.sessions.as_ref().is_some_and(|it| it.has_standard_mtu);
        port.link.mtu.min(if is_standard { STANDARD_MTU } else { MAX_BATCH_BYTES })
    }

    /// The most that fits in one datagram on every interface.
    pub(super) fn max_datagram(&self) -> usize {
        self.room_to(None)
    }

    fn room_to(&self, neighbour: Option<Addr>) -> usize {
        let port = neighbour.and_then(|it| self.port(self.peers.interface_of(it)?));
        port.map_or_else(|| self.mtu(), |it| self.mtu_of(it))
            - IP_AND_UDP
            - self.services.seal_len()
    }

    /// One piece, if the datagram fits as it is.
    pub(super) fn in_pieces(&mut self, to: Option<Addr>, datagram: Vec<u8>) -> Vec<Vec<u8>> {
        match self.room_to(to) {
            room if datagram.len() <= room => vec![datagram],
            room => pieces::split(self.stack.new_packet_id(), &datagram, room),
        }
    }

    /// Some implementations of AODV, such as ns-3's, use only their subnet's broadcast address.
    pub(super) fn broadcast_heard(&mut self, reception: &Reception) {
        let Some(peer) = self.peers.get_mut(reception.from) else { return };
        let (now, to) = (self.now, Ipv4Addr::from(reception.to));
        if to.is_broadcast() {
            peer.broadcast_to_all = Some(now);
        }
        let uses_both = peer.broadcast_to_all.is_some_and(|then| now - then < TWIN_GAP);
        let port = self.ports.iter_mut().find(|port| port.link.index == reception.interface);
        if let Some(port) = port.filter(|_| !uses_both)
            && port.link.addresses.iter().any(|net| net.broadcast() == to)
        {
            port.subnet_broadcast = Some((reception.to, now + SUBNET_MEMORY));
        }
    }

    pub(super) fn send_message(&mut self, Message { kind, to, ttl, bytes, .. }: Message) {
        let (port, mut bytes) = (self.settings.protocol.descriptor.port, Vec::from(bytes));
        self.seal(kind, to, port, &mut bytes, 0);
        self.transmit(None, port, Envelope { to, ttl, tos: None }, bytes.len(), bytes);
    }

    /// A datagram that is not the protocol's.
    pub(super) fn send(&mut self, kind: &'static str, to: Option<Addr>, bytes: Vec<u8>) {
        self.send_on(None, kind, to, bytes);
    }

    /// The interface need not be the one in use.
    pub(super) fn send_on(
        &mut self,
        interface: Option<u32>,
        kind: &'static str,
        to: Option<Addr>,
        mut bytes: Vec<u8>,
    ) {
        self.seal(kind, to, wire::PORT, &mut bytes, 0);
        self.transmit(
            interface,
            wire::PORT,
            Envelope { to, ttl: 1, tos: None },
            bytes.len(),
            bytes,
        );
    }

    /// Finishes and counts the datagram that begins at `start`.
    pub(super) fn seal(
        &mut self,
        kind: &'static str,
        to: Option<Addr>,
        port: u16,
        bytes: &mut Vec<u8>,
        start: usize,
    ) {
        self.services.seal(self.now, to, port, bytes, start);
        self.tell(Event::Sent(kind, IP_AND_UDP + bytes.len() - start));
    }

    /// Data waits for the end of the round, so that a burst costs one system call.
    pub(super) fn send_frame(&mut self, to: Option<Addr>, frame: &TunnelFrame) {
        let (kind, tos) = match frame {
            TunnelFrame::Data { packet, .. } => {
                (kind::DATA, ip::header(&packet.payload).map_or(0, |header| header.dscp))
            }
            TunnelFrame::Ping { .. } => (kind::PING, 0),
            TunnelFrame::Ack(_) => {
                let mut bytes = Vec::with_capacity(frame.encoded_len() + SEAL_LEN);
                frame.encode(&mut bytes);
                let port = to.and_then(|to| self.port(self.peers.get(to)?.tunnels_on));
                return self.send_on(port.map(|it| it.link.index), kind::ACK, to, bytes);
            }
        };
        if frame.encoded_len() <= self.room_to(to) {
            return self.add_to_batch(kind, to, tos, frame.encoded_len(), |it| frame.encode(it));
        }
        let mut whole = Vec::new();
        frame.encode(&mut whole);
        for piece in self.in_pieces(to, whole) {
            self.add_to_batch(kind, to, tos, piece.len(), |it| it.extend(piece));
        }
    }

    fn add_to_batch(
        &mut self,
        kind: &'static str,
        to: Option<Addr>,
        tos: u8,
        length: usize,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        let length = length + self.services.seal_len();
        let open = self.batches.iter().position(|batch| batch.to == to);
        let mut batch = match open.map(|index| self.batches.swap_remove(index)) {
            Some(batch) if batch.tos == tos && batch.has_room_for(length) => batch,
            full => {
                // The next is likely to be as large.
                let bytes = Vec::with_capacity(full.as_ref().map_or(0, |it| it.bytes.len()));
                full.into_iter().for_each(|full| self.send_batch(full));
                Batch { to, tos, segment: length, bytes }
            }
        };
        let start = batch.bytes.len();
        write(&mut batch.bytes);
        self.seal(kind, to, wire::PORT, &mut batch.bytes, start);
        self.batches.push(batch);
    }

    pub(super) fn send_batches(&mut self) {
        while let Some(batch) = self.batches.pop() {
            self.send_batch(batch);
        }
    }

    fn send_batch(&mut self, Batch { to, tos, segment, bytes }: Batch) {
        self.transmit(None, wire::PORT, Envelope { to, ttl: 1, tos: Some(tos) }, segment, bytes);
    }

    fn transmit(
        &mut self,
        on: Option<u32>,
        port: u16,
        envelope: Envelope,
        segment: usize,
        bytes: Vec<u8>,
    ) {
        // A neighbour whose interface has closed is sought on all.
        let known = || self.port(self.peers.interface_of(envelope.to?)?).map(|it| it.link.index);
        let (only, bytes) = (on.or_else(known), Bytes::from(bytes));
        let is_protocols_broadcast =
            envelope.to.is_none() && port == self.settings.protocol.descriptor.port;
        for each in self.ports.iter().filter(|it| only.is_none_or(|only| only == it.link.index)) {
            let twin = (each.subnet_broadcast)
                .filter(|&(_, until)| is_protocols_broadcast && self.now < until)
                .map(|(subnet, _)| Envelope { to: Some(subnet), ..envelope });
            for envelope in [envelope].into_iter().chain(twin) {
                let (interface, bytes) = (each.link.index, bytes.clone());
                let output = Output::Datagrams { interface, port, envelope, bytes, segment };
                self.outputs.push_back(output);
            }
        }
    }
}
