//! Data packets that pass through the daemon: from the TUN device, and back to the kernel.
//!
//! A packet for an announced prefix travels to the prefix's owner as a packet for that node: in the
//! tunnel as it is, and in kernel mode inside UDP. Its source alone picks the owner, so no two
//! nodes can disagree about a gateway and pass a packet back and forth.

use std::io::ErrorKind;
use std::net::IpAddr;

use anyhow::{Context, Result};
use bytes::Bytes;
use etherparse::Icmpv4Type;
use ipnet::IpNet;

use super::receive::READ_BUDGET;
use super::{CARRIER_PORT, Router, air, ip};
use crate::daemon::auth::Route;
use crate::daemon::kernel::survey::Link;
use crate::daemon::kernel::tun::Tun;
use crate::daemon::kernel::udp::{Envelope, UdpPort};
use crate::protocols::Forwarding;
use crate::routing::stack::TUNNEL_HEADER_LEN;
use crate::routing::wire::{self, WireId};
use crate::routing::{Addr, DropReason, Event, Packet, Rejection};

pub(super) const IPV6_MIN_MTU: usize = 1280;
/// However long a protocol's header may get, IPv4 keeps at least this; the rest is fragmented.
const IPV4_MIN_MTU: usize = 552;
const CARRIER_TTL: u8 = 64;

impl Router {
    pub(super) fn open_data_path(&mut self, links: &[Link]) -> Result<()> {
        if self.carrier.is_none() {
            let carrier = UdpPort::open(self.address, None, CARRIER_PORT);
            self.carrier =
                Some(carrier.map_err(|error| air::explain(&self.address.to_string(), &error))?);
        }
        let found =
            self.tun.as_ref().and_then(|tun| links.iter().find(|link| link.index == tun.index));
        let mtu = self.tun_mtu();
        if found.is_none() {
            self.tun = None;
            let advice = "cannot make a TUN device (/dev/net/tun must be open to this user; try `modprobe tun`, or in Docker --device /dev/net/tun)";
            self.tun = Some(Tun::open().context(advice)?);
        }
        match &mut self.tun {
            Some(tun) if found.is_none_or(|link| !link.up || link.mtu != mtu) => {
                tun.bring_up(mtu).context("cannot bring the TUN device up")
            }
            _ => Ok(()),
        }
    }

    /// The largest packet that reaches another node whole.
    pub(super) fn node_mtu(&self) -> usize {
        let protocol = &self.config.protocol;
        match protocol.forwarding {
            Forwarding::Kernel => self.air.mtu(),
            Forwarding::Tunnel => self
                .air
                .max_datagram()
                .saturating_sub(TUNNEL_HEADER_LEN + protocol.descriptor.max_header)
                .max(IPV4_MIN_MTU),
        }
    }

    /// The same for a packet on its way to an announced prefix.
    pub(super) fn prefix_mtu(&self) -> usize {
        match self.config.protocol.forwarding {
            Forwarding::Kernel => self.air.max_datagram() - wire::HEADER_LEN,
            Forwarding::Tunnel => self.node_mtu(),
        }
    }

    /// The kernel turns IPv6 off on a smaller device.
    pub(super) fn tun_mtu(&self) -> usize {
        self.node_mtu().max(IPV6_MIN_MTU)
    }

    /// The node that the protocol should take for a packet's source.
    pub(super) fn entry_node(&self, source: Addr) -> Addr {
        let relayed = self.config.protocol.forwarding == Forwarding::Kernel
            && self.plan.is_in_mesh(source)
            && !self.plan.is_own(source);
        if relayed { source } else { self.address }
    }

    pub(super) fn read_tun(&mut self) {
        for _ in 0..READ_BUDGET / 4 {
            match self.tun.as_mut().and_then(Tun::read) {
                Some(Ok(packets)) if packets.is_empty() => {
                    self.journal.dropped(DropReason::Malformed)
                }
                Some(Ok(packets)) => packets.into_iter().for_each(|packet| self.caught(packet)),
                // The notice of its deletion is on its way, and will have it made again.
                Some(Err(_)) => self.tun = None,
                None => break,
            }
        }
    }

    fn caught(&mut self, bytes: Bytes) {
        let Some(header) = ip::header(&bytes).filter(|header| !header.destination.is_multicast())
        else {
            return;
        };
        let announced = &self.config.options.announce;
        // As in the kernel's table, the mesh's own prefix beats a wider one such as a default route.
        let is_wider_than_mesh = |prefix: IpNet| {
            self.plan
                .mesh
                .iter()
                .map(|&mesh| IpNet::from(mesh))
                .any(|mesh| mesh.contains(&header.destination) && prefix.contains(&mesh))
        };
        let offer = self
            .prefixes
            .lookup(header.destination)
            .filter(|offer| !is_wider_than_mesh(offer.prefix));
        let destination = match (offer, header.destination) {
            // It was meant to leave the mesh here, and sending it to a wider prefix would bring it back.
            (Some(offer), address)
                if announced
                    .iter()
                    .any(|own| own.contains(&address) && offer.prefix.contains(own)) =>
            {
                return self.send_icmp(ip::UNREACHABLE, &bytes);
            }
            (Some(offer), _) if self.config.protocol.forwarding == Forwarding::Kernel => {
                return self.carry(offer.owner, &bytes);
            }
            (Some(offer), _) => offer.owner,
            (None, IpAddr::V4(address)) if self.is_routable(address.into()) => address.into(),
            (None, _) => return self.journal.dropped(DropReason::NoRoute),
        };
        let packet = self.packet(&header, destination, bytes);
        self.stack.handle(self.journal.now(), Event::Packet(packet));
        self.carry_out();
    }

    /// An IP packet as the protocol sees it, on its way to the node `destination`.
    pub(super) fn packet(
        &mut self,
        header: &ip::Header,
        destination: Addr,
        bytes: Bytes,
    ) -> Packet {
        let source = match header.source {
            IpAddr::V4(source) => self.entry_node(source.into()),
            IpAddr::V6(_) => self.address,
        };
        let (id, length) = (self.stack.new_packet_id(), bytes.len() as u16);
        Packet { ttl: header.ttl, ..Packet::new(source, destination, id, length, bytes) }
    }

    fn carry(&mut self, owner: Addr, packet: &[u8]) {
        let mut datagram = [&wire::header(WireId::Carried), packet].concat();
        self.air.seal(Some(owner), CARRIER_PORT, &mut datagram, 0);
        let envelope = Envelope { to: Some(owner), ttl: CARRIER_TTL, urgent: false };
        // An owner outside the mesh's prefix has no route, and is only chosen as a neighbour.
        let only = self
            .air
            .port_to(owner)
            .filter(|_| !self.is_routable(owner))
            .map(|port| port.link.index);
        let Some(carrier) = &self.carrier else { return self.journal.dropped(DropReason::NoRoute) };
        if let Err(error) = carrier.send_through(only, envelope, &datagram, datagram.len()) {
            self.journal.dropped(match error.kind() {
                ErrorKind::NetworkUnreachable | ErrorKind::HostUnreachable => DropReason::NoRoute,
                ErrorKind::WouldBlock => DropReason::QueueFull,
                _ => DropReason::LinkBroken,
            });
        }
    }

    pub(super) fn read_carrier(&mut self) {
        let mut buffer = std::mem::take(&mut self.buffer);
        for _ in 0..2 * READ_BUDGET {
            let Some(received) =
                self.carrier.as_ref().and_then(|carrier| carrier.receive(&mut buffer))
            else {
                break;
            };
            let route = Route { from: received.from, to: Some(self.address), port: CARRIER_PORT };
            self.sender = received.from;
            for datagram in buffer[..received.length].chunks(received.segment.max(1)) {
                let genuine = self.air.auth.as_ref().map_or(Some(datagram), |auth| {
                    auth.verify(route, datagram).map(|parts| parts.0)
                });
                match genuine.map(|datagram| wire::body(WireId::Carried, datagram)) {
                    _ if self.air.interfaces().all(|interface| interface != received.interface) => {
                        self.journal.reject(
                            "outside_mesh",
                            route.from,
                            "it sent a packet to carry from outside the mesh",
                        );
                    }
                    Some(Ok(packet)) => self.deliver(packet, None, route.from),
                    Some(Err(why)) => self.rejected(why),
                    None => self.journal.reject(
                        "unauthenticated",
                        route.from,
                        "it has no key, or not one of ours",
                    ),
                }
            }
        }
        self.buffer = buffer;
    }

    /// Gives the kernel a packet, if it is for this node or for a prefix that this node announces.
    pub(super) fn deliver(&mut self, packet: &[u8], ttl: Option<u8>, source: Addr) {
        let Some(ip::Header { destination, .. }) = ip::header(packet) else {
            return self.rejected(Rejection::Malformed);
        };
        let is_own = matches!(destination, IpAddr::V4(address) if self.plan.is_own(address.into()));
        if !is_own
            && !self.config.options.announce.iter().any(|prefix| prefix.contains(&destination))
        {
            return self.journal.reject(
                "not_announced",
                source,
                format_args!(
                    "it sent a packet for {destination}, which this node does not announce"
                ),
            );
        }
        if let Some(tun) = &mut self.tun {
            let written = tun.write(packet);
            ttl.into_iter().for_each(|ttl| ip::set_ttl(written, ttl));
        }
    }

    /// Sends on a packet that was held for want of a route.
    pub(super) fn send_plain(&mut self, next_hop: Addr, packet: &Packet) {
        let interface = self.air.port_to(next_hop).map(|port| port.link.index);
        if interface.is_none() || self.raw.send(&packet.payload, next_hop, interface).is_err() {
            self.journal.dropped(DropReason::LinkBroken);
        }
    }

    pub(super) fn dropped(&mut self, packet: &Packet, reason: DropReason) {
        self.journal.dropped(reason);
        match reason {
            DropReason::NoRoute | DropReason::Timeout if packet.source == self.address => {
                self.directory.doubt(packet.destination);
                self.send_icmp(ip::UNREACHABLE, &packet.payload);
            }
            DropReason::TtlExpired => self.send_icmp(ip::EXPIRED, &packet.payload),
            _ => {}
        }
    }

    /// Only to where a route of ours or a local network leads, so that nobody can aim us at the internet.
    fn send_icmp(&mut self, kind: Icmpv4Type, about: &[u8]) {
        let Some((to, error)) = ip::icmp_error(self.address, kind, about) else { return };
        let address = std::net::Ipv4Addr::from(to);
        let is_near = self.plan.is_in_mesh(to)
            || self.plan.local.iter().any(|net| net.contains(&address))
            || self.prefixes.lookup(address.into()).is_some();
        if is_near && self.icmp_rate.allow(self.journal.now()) {
            let _ = self.raw.send(&error, to, None);
        }
    }
}
