//! Input from the mesh: datagrams, which are authenticated before they are parsed, and what the
//! flow monitors see.

use std::net::IpAddr;

use bytes::Bytes;
use etherparse::IpNumber;

use super::Router;
use crate::daemon::control::report;
use crate::linux::flow_monitor::Seen;
use crate::linux::udp::Received;
use crate::node::arp::Mac;
use crate::node::ip;
use crate::node::services::announcements::Metric;
use crate::node::services::sessions::{Endpoints, Verdict};
use crate::node::services::topology::Sender;
use crate::protocols::Forwarding;
use crate::routing::link::Arrival;
use crate::routing::stack::TunnelFrame;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, Event, Rejection, Time, multicast};

/// System calls on one descriptor before the others get their turn.
pub(super) const READ_BUDGET: usize = 32;

impl Router {
    pub(super) fn read_sockets(&mut self) {
        let mut buffer = std::mem::take(&mut self.buffer);
        for port in 0..self.interfaces.ports.len() {
            for socket in 0..self.interfaces.ports[port].sockets.len() {
                for _ in 0..READ_BUDGET {
                    let source = &self.interfaces.ports[port].sockets[socket];
                    let Some(received) = source.receive(&mut buffer) else { break };
                    let (now, number) = (self.log.now(), source.port);
                    let datagrams = buffer[..received.length].chunks(received.segment.max(1));
                    for datagram in datagrams.chain((received.length == 0).then_some(&[][..])) {
                        self.sender = received.from;
                        self.datagram(now, port, number, &received, datagram);
                        self.carry_out();
                    }
                }
            }
        }
        self.buffer = buffer;
    }

    /// `index` is the interface's place in `interfaces.ports`, and `port` the UDP port.
    fn datagram(
        &mut self,
        now: Time,
        index: usize,
        port: u16,
        received: &Received,
        datagram: &[u8],
    ) {
        let Received { from, broadcast, ttl, .. } = *received;
        if !from.is_host() || self.plan.is_own(from) {
            return self.rejected(Rejection::Malformed);
        }
        let interface = self.interfaces.ports[index].link.index;
        let arrival = Arrival { interface, broadcast, fresh: true };
        let route = Endpoints { from, to: (!broadcast).then_some(self.address), port };
        let bytes = match self
            .interfaces
            .auth
            .as_mut()
            .map_or(Verdict::Genuine(datagram), |auth| auth.open(now, route, datagram))
        {
            Verdict::Genuine(bytes) => bytes,
            Verdict::Forged => {
                return self.reject("unauthenticated", "it has no key, or not one of ours");
            }
            Verdict::Replayed if self.interfaces.ports.len() > 1 && broadcast => {
                // Two interfaces that hear one sender both get its broadcasts.
                return self.stack.heard_on(now, from, Arrival { fresh: false, ..arrival });
            }
            Verdict::Replayed => {
                return self.reject("replayed", "a datagram was repeated");
            }
            Verdict::Early => return self.log.count("before_handshake"),
            Verdict::Handshake(reply) => {
                return reply
                    .into_iter()
                    .for_each(|reply| self.interfaces.send(report::CHALLENGE, Some(from), &reply));
            }
        };
        let is = |id| port == wire::PORT && bytes.starts_with(&wire::header(id));
        let is_tunnel = is(WireId::TunnelData) || is(WireId::TunnelAck);
        let mac = if is_tunnel { None } else { self.interfaces.ports[index].source_of(from) };
        self.heard(now, from, arrival, mac);
        if broadcast {
            self.interfaces.broadcast_heard(now, received);
        }
        if is_tunnel {
            return match TunnelFrame::decode(bytes) {
                _ if self.config.protocol.forwarding == Forwarding::Kernel => {
                    self.reject(
                        "other_forwarding",
                        "it forwards through the tunnel, and this node through the kernel",
                    );
                }
                Some(frame) => self.stack.tunnel_frame(now, from, broadcast, frame),
                None => self.rejected(Rejection::Malformed),
            };
        }
        if port == wire::PORT && multicast::is_frame(bytes) {
            if self.multicast.is_on() {
                self.stack.multicast_frame(now, from, bytes);
            }
            return;
        }
        let Some(peer) = self.interfaces.peers.get_mut(from) else { return };
        self.log.count("message_received");
        if !peer.messages.allow(now) {
            self.reject("flood", "it sends far too many messages");
        } else if is(WireId::Announcements) {
            self.announcements_datagram(now, from, broadcast, bytes)
                .unwrap_or_else(|why| self.rejected(why));
        } else if is(WireId::Probe) {
            self.probe_heard(now, from, interface, &bytes[wire::HEADER_LEN..]);
        } else if is(WireId::Challenge) {
            self.reject("keyed", "it uses a key, and this node has none");
        } else if port == self.config.protocol.descriptor.port {
            self.stack.handle(now, Event::Message { from, ttl, broadcast, bytes });
        } else if port == wire::PORT {
            self.rejected(
                wire::body(WireId::Announcements, bytes).err().unwrap_or(Rejection::Malformed),
            );
        } else {
            self.reject(
                "other_protocol",
                format_args!("it runs another protocol, on UDP port {port}"),
            );
        }
    }

    fn announcements_datagram(
        &mut self,
        now: Time,
        from: Addr,
        broadcast: bool,
        bytes: &[u8],
    ) -> Result<(), Rejection> {
        let (cost, lossy) = self.stack.hop_cost(now, from);
        let link = Metric { cost, lossy, mtu: self.interfaces.mtu() as u16 };
        if let Some(peer) = self.interfaces.peers.get_mut(from) {
            self.announcements.receive(now, bytes, link, &mut peer.new_origins)?;
        }
        let sender = Sender { address: from, cost: link.cost, is_lossy: lossy };
        self.topology.receive(now, sender, bytes)?;
        if broadcast { Ok(()) } else { self.transit_datagram(now, from, bytes) }
    }

    fn heard(&mut self, now: Time, from: Addr, arrival: Arrival, mac: Option<Mac>) {
        if self.interfaces.peers.heard(now, from, arrival) {
            self.announcements.first_neighbour_heard(now);
        }
        self.check_mac(now, from, arrival.interface, mac);
        self.stack.heard_on(now, from, arrival);
        if self.stack.wants_observation(now, from, arrival.interface) {
            self.observe(now, from, arrival.interface);
        }
    }

    /// Counts the datagram being handled as ignored. The first of its kind from each sender is
    /// logged.
    pub(super) fn reject(&self, kind: &'static str, why: impl std::fmt::Display) {
        self.log.reject(kind, self.sender, why);
    }

    pub(super) fn rejected(&self, why: Rejection) {
        let (kind, why) = match why {
            Rejection::Malformed => ("malformed", "it sent a malformed datagram".into()),
            Rejection::OtherProtocol(id) => {
                ("other_protocol", format!("it runs another protocol (wire id {id})"))
            }
            Rejection::OtherVersion(it) => ("other_version", format!("it uses wire version {it}")),
            Rejection::TableFull => ("table_full", "it offers more than there is room for".into()),
        };
        self.reject(kind, why);
    }

    pub(super) fn read_flow_monitors(&mut self) {
        for port in 0..self.interfaces.ports.len() {
            let mut left = false;
            for _ in 0..4 * READ_BUDGET {
                let Some(seen) = self.interfaces.ports[port].flow_monitor.next() else { break };
                if let Some(seen) = seen {
                    left |= matches!(seen, Seen::Sent { .. });
                    self.on_seen(self.log.now(), self.interfaces.ports[port].link.index, seen);
                }
            }
            if left {
                self.read_capture(port);
            }
        }
        self.carry_out();
    }

    fn read_capture(&mut self, port: usize) {
        let mut buffer = std::mem::take(&mut self.buffer);
        for _ in 0..8 * READ_BUDGET {
            let capture = self.interfaces.ports[port].capture.as_ref();
            let Some(copy) = capture.and_then(|capture| capture.next(&mut buffer)) else { break };
            if let Some(bytes) = copy
                && let Some(header) = ip::header(bytes)
                && let (IpAddr::V4(source), IpAddr::V4(destination)) =
                    (header.source, header.destination)
            {
                let exit = self.exit_node(source.into(), destination.into());
                let packet = self.packet(&header, exit, Bytes::copy_from_slice(bytes));
                self.stack.kernel_sent(self.log.now(), &packet);
            }
        }
        self.buffer = buffer;
    }

    fn on_seen(&mut self, now: Time, interface: u32, seen: Seen) {
        match seen {
            Seen::Arp(arp) => self.arp_heard(now, interface, arp),
            Seen::Asked(neighbour) => {
                if self.interfaces.peers.interface_of(neighbour) == Some(interface) {
                    self.stack.arp_asked(now, neighbour);
                }
            }
            Seen::Sent { source, destination, protocol } => {
                let until = self.busy_flows.seen(now, source, destination, true);
                self.note_use(
                    IpAddr::V4(source.into()),
                    IpAddr::V4(destination.into()),
                    protocol.into(),
                );
                let destination = self.exit_node(source, destination);
                match self.entry_node(source) {
                    own if own == self.address => {
                        self.stack.flow_seen(now, own, destination, None, until)
                    }
                    _ => {
                        if IpNumber(protocol) != IpNumber::ICMP {
                            self.relay_check.forwarded(now);
                        }
                        self.stack.route_used(now, destination, until);
                    }
                }
            }
            Seen::Received { source, destination, .. }
                if self.relay_check.is_own_flow(now, [source.into(), destination.into()]) => {}
            Seen::Received { source, destination, from } => {
                let until = self.busy_flows.seen(now, source, destination, false);
                let destination = self.exit_node(source, destination);
                if self.plan.is_in_mesh(destination) || self.next_hops.contains_key(&destination) {
                    let previous_hop =
                        from.and_then(|mac| self.interfaces.peers.with_mac(interface, mac));
                    if let Some(neighbour) = previous_hop {
                        let arrival = Arrival { interface, broadcast: false, fresh: false };
                        self.stack.heard_on(now, neighbour, arrival);
                    }
                    self.stack.flow_seen(now, source, destination, previous_hop, until);
                }
            }
            Seen::DuplicateAddress { from, packet } => {
                self.own_address_heard(now, interface, from, &packet)
            }
        }
    }
}
