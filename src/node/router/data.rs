//! Data packets that pass through the node: from the host, and back to it.
//!
//! To the protocol, a packet for an announced prefix is a packet for the node that owns the prefix.
//! In kernel mode, what cannot go there as plain IP travels inside UDP: IPv6, and whatever a next hop
//! has not granted a route for.

use std::net::{IpAddr, Ipv4Addr};

use bytes::{Bytes, BytesMut};
use etherparse::Icmpv4Type;

use super::{Envelope, Node, Output, Reception};
use crate::node::events::Event;
use crate::node::ip;
use crate::node::networks::is_default;
use crate::node::policy::host;
use crate::node::services::sessions::Endpoints;
use crate::node::services::transit::Egress;
use crate::routing::stack::TUNNEL_HEADER_LEN;
use crate::routing::wire::{self, WireId};
use crate::routing::{self, Addr, DropReason, Packet, Rejection, Time};

pub(crate) const ENCAPSULATION_PORT: u16 = wire::PORT + 1;
const ENCAPSULATION_TTL: u8 = 64;
pub(super) const IPV6_MIN_MTU: usize = 1280;
/// However long a protocol's header may get, IPv4 keeps at least this; the rest is fragmented.
const IPV4_MIN_MTU: usize = 552;
/// How many owners of a prefix get an ICMP error, where it is not known which one the packet passed.
const MAX_GUESSES: usize = 4;

impl Node {
    /// The largest packet that reaches another node whole.
    pub(super) fn node_mtu(&self) -> usize {
        if self.settings.kernel_forwards() {
            return self.mtu();
        }
        let headers = TUNNEL_HEADER_LEN + self.settings.protocol.descriptor.max_header;
        self.max_datagram().saturating_sub(headers).max(IPV4_MIN_MTU)
    }

    /// The same for a packet that is encapsulated or tunnelled along a path with this MTU.
    pub(super) fn inner_mtu(&self, path_mtu: u16) -> usize {
        let here = match self.settings.kernel_forwards() {
            true => self.max_datagram() - wire::HEADER_LEN,
            false => self.node_mtu(),
        };
        let narrowing = self.mtu().saturating_sub(path_mtu.into());
        here.saturating_sub(narrowing).max(IPV4_MIN_MTU.min(here))
    }

    /// It must take whatever an interface would, and the kernel turns IPv6 off on a smaller device.
    pub fn tun_mtu(&self) -> usize {
        let largest = self.ports.iter().map(|port| port.link.mtu).max();
        largest.unwrap_or(1500).clamp(IPV6_MIN_MTU, u16::MAX.into())
    }

    /// False for the packets of other nodes, which the kernel passes on.
    fn enters_here(&self, source: IpAddr) -> bool {
        let IpAddr::V4(source) = source else { return true };
        let source = Addr::from(source);
        !self.settings.kernel_forwards()
            || !self.plan.is_in_mesh(source)
            || self.plan.is_own(source)
            || self.services.clients.interface_of(source).is_some()
            // A LAN may be numbered within the mesh's subnet.
            || self.policy().offered().any(|lan| !is_default(lan) && lan.contains(&host(source)))
    }

    /// The same as far as can be told, with the LANs of other nodes counted in.
    fn is_from_another(&self, source: IpAddr) -> bool {
        let is_their_lan = || {
            let mut offers = self.services.announcements.offers();
            offers.any(|it| !is_default(it.prefix) && it.prefix.contains(&source))
                && !self.policy().offered().any(|own| !is_default(own) && own.contains(&source))
        };
        !self.enters_here(source) || (self.settings.kernel_forwards() && is_their_lan())
    }

    /// The node that the protocol should take for a packet's source.
    pub(super) fn entry_node(&self, source: Addr) -> Addr {
        if self.enters_here(host(source).addr()) { self.address } else { source }
    }

    /// A unicast IP packet has followed one of the routes that lead to the node.
    pub fn route(&mut self, now: Time, header: &ip::Header, mut bytes: Bytes) {
        self.now = now;
        if self.relay_check.claims(now, &bytes) {
            return;
        }
        let ip::Header { source, destination, protocol, .. } = *header;
        // A closed interface hands over these too, and they must not follow a default route.
        if destination == Ipv4Addr::BROADCAST
            || matches!(destination, IpAddr::V6(it) if it.is_unicast_link_local())
        {
            return self.dropped(DropReason::NoRoute);
        }
        if self.is_leaf() && self.is_from_another(source) {
            self.send_icmp(ip::UNREACHABLE, &bytes);
            return self.dropped(DropReason::NotRelayed);
        }
        // An ICMP error is no connection, and must not draw a route that leads away from its addressee.
        if ip::quoted(&bytes).is_none() {
            self.services.note_use(now, source, destination, protocol);
        }
        let kernel_forwards = self.settings.kernel_forwards();
        let exit = match (self.services.owner_of(source, destination), destination) {
            // A client that was last here has left.
            (Some((prefix, owner)), _)
                if self.services.would_return(prefix, source, destination)
                    || (owner == self.address && self.services.client(destination).is_some()) =>
            {
                return self.send_icmp(ip::UNREACHABLE, &bytes);
            }
            (Some((_, owner)), _)
                if kernel_forwards
                    && self.services.egress_to(owner, source, destination)
                        == Egress::Encapsulated =>
            {
                return self.encapsulate(owner, &bytes);
            }
            (Some((_, owner)), _) => owner,
            (None, IpAddr::V4(node)) if self.policy().is_routable(node.into()) => node.into(),
            (None, _) => return self.return_error(header, &bytes),
        };
        if !kernel_forwards {
            let mut packet = BytesMut::from(bytes);
            ip::clamp_mss(&mut packet, self.node_mtu());
            bytes = packet.freeze();
        }
        let packet = self.packet(header, exit, bytes);
        self.stack.handle(now, routing::Event::Packet(packet));
    }

    /// An IP packet as the protocol sees it, on its way to the node `exit`.
    pub(super) fn packet(&mut self, header: &ip::Header, exit: Addr, bytes: Bytes) -> Packet {
        let source = match header.source {
            IpAddr::V4(source) => self.entry_node(source.into()),
            IpAddr::V6(_) => self.address,
        };
        let (id, length) = (self.stack.new_packet_id(), bytes.len() as u16);
        Packet { ttl: header.ttl, ..Packet::new(source, exit, id, length, bytes) }
    }

    pub(super) fn encapsulate(&mut self, owner: Addr, packet: &[u8]) {
        let Some(header) = ip::header(packet) else { return self.dropped(DropReason::NoRoute) };
        let mut bytes = [&wire::header(WireId::Encapsulated), packet].concat();
        let offer = self.services.prefixes.lookup(header.destination);
        let mtu = self.inner_mtu(offer.map_or(u16::MAX, |offer| offer.metric.mtu));
        ip::clamp_mss(&mut bytes[wire::HEADER_LEN..], mtu);
        self.services.seal(self.now, Some(owner), ENCAPSULATION_PORT, &mut bytes, 0);
        // An owner outside the mesh's prefix has no route, and is only chosen as a neighbour.
        let port = self.port_to(owner).filter(|_| !self.policy().is_routable(owner));
        let envelope = Envelope { to: Some(owner), ttl: ENCAPSULATION_TTL, tos: Some(header.dscp) };
        self.put(Output::Encapsulated { interface: port.map(|it| it.link.index), envelope, bytes });
    }

    /// A datagram for [`ENCAPSULATION_PORT`], on any of the host's interfaces.
    pub fn decapsulate(&mut self, now: Time, reception: &Reception, datagram: &[u8]) {
        let Reception { from, interface, port, .. } = *reception;
        (self.now, self.sender) = (now, from);
        if self.port(interface).is_none() {
            return self
                .refuse("outside_mesh", "it sent an encapsulated packet from outside the mesh");
        }
        let ends = Endpoints { from, to: Some(self.address), port };
        let opened = self.services.sessions.as_mut().map(|it| it.verify(ends, datagram));
        let datagram = match &opened {
            Some(Err(mismatch)) => return self.tell(Event::mismatch(from, *mismatch)),
            Some(Ok(payload)) => payload,
            None => datagram,
        };
        match wire::body(WireId::Encapsulated, datagram) {
            Ok(packet) => self.deliver(packet.into(), None, from),
            Err(why) => self.tell(Event::rejected(from, why)),
        }
    }

    /// Gives the host a packet, if it is for this node or for a prefix that this node announces.
    pub(super) fn deliver(&mut self, mut packet: BytesMut, ttl: Option<u8>, source: Addr) {
        let Some(ip::Header { source: sender, destination, .. }) = ip::header(&packet) else {
            return self.tell(Event::rejected(self.sender, Rejection::Malformed));
        };
        // If a client has just moved on, the host passes its packet back to be sent after it.
        let is_for_client =
            !self.plan.clients.is_empty() && self.services.client(destination).is_some();
        if !self.policy().is_own(destination)
            && !is_for_client
            && !self.policy().offered().any(|it| {
                it.contains(&destination) && !self.policy().is_beaten_by_mesh(it, destination)
            })
        {
            if self.look_for_client(destination) {
                return self.dropped(DropReason::NoRoute);
            }
            self.services.announcements.correct(self.now);
            let why =
                format!("it sent a packet for {destination}, which this node does not announce");
            return self.tell(Event::refused("not_announced", source, why));
        }
        let ours = [wire::PORT, ENCAPSULATION_PORT, self.settings.protocol.descriptor.port];
        if ip::udp_port(&packet).is_some_and(|port| ours.contains(&port))
            && self.policy().is_local(destination)
        {
            // It would seem to have come from a neighbour.
            let why = "it sent a routing message as data";
            return self.tell(Event::refused("outside_mesh", source, why));
        }
        // One for a client may have come by way of that client's last node.
        if let (IpAddr::V4(sender), false) = (sender, is_for_client) {
            self.services.clients.seen_at(sender.into(), source);
        }
        ttl.into_iter().for_each(|ttl| ip::set_ttl(&mut packet, ttl));
        ip::clamp_mss(&mut packet, self.inner_mtu(u16::MAX));
        self.put(Output::Deliver(packet));
    }

    pub(super) fn given_up(&mut self, packet: &Packet, reason: DropReason) {
        self.dropped(reason);
        match reason {
            DropReason::NoRoute | DropReason::Timeout if packet.source == self.address => {
                self.send_icmp(ip::UNREACHABLE, &packet.payload);
            }
            DropReason::TtlExpired => self.send_icmp(ip::EXPIRED, &packet.payload),
            _ => {}
        }
    }

    /// Sends an ICMP error, but only into the mesh or a local network, so that a forged source
    /// cannot aim it at the internet.
    fn send_icmp(&mut self, kind: Icmpv4Type, about: &[u8]) {
        let Some((to, packet)) = ip::icmp_error(self.address, kind, about) else { return };
        let address = Ipv4Addr::from(to);
        let is_near = self.plan.is_in_mesh(to)
            || self.plan.local.iter().any(|net| net.contains(&address))
            || self.services.prefixes.lookup(address.into()).is_some();
        if is_near && self.icmp_rate.allow(self.now) {
            self.put(Output::Icmp { to, packet });
        }
    }

    /// For a packet that no prefix of ours takes. If it is this host's ICMP error about a packet
    /// that it relayed, it goes to the node where that packet entered the mesh.
    fn return_error(&mut self, header: &ip::Header, packet: &[u8]) {
        let is_own = self.policy().is_own(header.source);
        let Some(cause) = ip::quoted(packet).and_then(ip::header).filter(|_| is_own) else {
            self.send_icmp(ip::UNREACHABLE, packet);
            return self.dropped(DropReason::NoRoute);
        };
        let known = self.services.specific_route(cause.destination, cause.source);
        let mut owners = Vec::from_iter(known.map(|(_, exit, _)| exit.owner));
        if owners.is_empty() && self.icmp_rate.allow(self.now) {
            let offers = self.services.announcements.offers();
            let mut offers = Vec::from_iter(offers.filter(|it| it.prefix.contains(&cause.source)));
            let longest = offers.iter().map(|offer| offer.prefix.prefix_len()).max();
            offers.retain(|it| {
                Some(it.prefix.prefix_len()) == longest && self.policy().is_routable(it.owner)
            });
            offers.sort_by_key(|offer| offer.metric.cost);
            owners.extend(offers.iter().take(MAX_GUESSES).map(|offer| offer.owner));
        }
        owners.retain(|&owner| owner != self.address);
        if owners.is_empty() {
            self.dropped(DropReason::NoRoute);
        }
        for owner in owners {
            if self.settings.kernel_forwards() {
                self.encapsulate(owner, packet);
            } else {
                let packet = self.packet(header, owner, Bytes::copy_from_slice(packet));
                self.stack.handle(self.now, routing::Event::Packet(packet));
            }
        }
    }
}
