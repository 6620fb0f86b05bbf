//! Data packets that pass through the daemon: from the TUN device, and back to the kernel.
//!
//! To the protocol, a packet for an announced prefix is a packet for the node that owns the prefix.

use std::net::{IpAddr, Ipv4Addr};

use anyhow::{Context, Result};
use bytes::{Bytes, BytesMut};
use etherparse::Icmpv4Type;
use ipnet::Ipv4Net;

use super::receive::READ_BUDGET;
use super::{Router, encapsulation};
use crate::linux::redirect::Redirect;
use crate::linux::tc;
use crate::linux::tun::Tun;
use crate::node::host::Link;
use crate::node::ip;
use crate::node::reach::Guard;
use crate::node::services::transit::Egress;
use crate::protocols::Forwarding;
use crate::routing::stack::TUNNEL_HEADER_LEN;
use crate::routing::{Addr, DropReason, Event, Packet, Rejection, wire};

pub(super) const IPV6_MIN_MTU: usize = 1280;
/// However long a protocol's header may get, IPv4 keeps at least this; the rest is fragmented.
const IPV4_MIN_MTU: usize = 552;

impl Router {
    pub(super) fn open_tun(&mut self, links: &[Link]) -> Result<()> {
        let found =
            self.tun.as_ref().and_then(|tun| links.iter().find(|link| link.index == tun.index));
        let mtu = self.tun_mtu();
        if found.is_none() {
            self.tun = None;
            let advice = "cannot make a TUN device (/dev/net/tun must be open to this user; try `modprobe tun`, on OpenWrt kmod-tun, or in Docker --device /dev/net/tun)";
            self.tun = Some(Tun::open().context(advice)?);
        }
        match &mut self.tun {
            Some(tun) if found.is_none_or(|link| !link.up || link.mtu != mtu) => {
                tun.bring_up(mtu).context("cannot bring the TUN device up")
            }
            _ => Ok(()),
        }
    }

    /// Where no interface can hide the TUN device, routes lead to the device itself.
    pub(super) fn hide_tun(&mut self) {
        let link = self.plan.tun_front();
        self.redirect.take_if(|old| link.is_none_or(|link| link.index != old.interface));
        self.redirect_failure = None;
        let (Some(link), Some(tun)) = (link, &self.tun) else { return };
        let redirect =
            self.redirect.get_or_insert_with(|| Redirect::new(self.netlink.clone(), link.index));
        if let Err(error) = redirect.install(tun.index) {
            let (name, tun) = (&link.name, &tun.name);
            let failure = format!(
                "cannot add tc filters to {name}: {error}. Firewall and NAT rules must name {tun} too, and programs \
                 bound to {name} may fail. It takes {} on {name}",
                tc::NEEDS
            );
            self.log.warn_once("redirect", None, &failure);
            (self.redirect, self.redirect_failure) = (None, Some(failure));
        }
    }

    pub fn set_guard(&self, guard: Option<&Guard>) -> Result<()> {
        let outcome = self.redirect.as_ref().map_or(Ok(()), |redirect| redirect.set_guard(guard));
        outcome.context("cannot add the tc filter that confines what is forwarded from the air")
    }

    /// The largest packet that reaches another node whole.
    pub(super) fn node_mtu(&self) -> usize {
        let protocol = &self.config.protocol;
        match protocol.forwarding {
            Forwarding::Kernel => self.interfaces.mtu(),
            Forwarding::Tunnel => self
                .interfaces
                .max_datagram()
                .saturating_sub(TUNNEL_HEADER_LEN + protocol.descriptor.max_header)
                .max(IPV4_MIN_MTU),
        }
    }

    /// The same for a packet that is encapsulated or tunnelled along a path with this MTU.
    pub(super) fn inner_mtu(&self, path_mtu: u16) -> usize {
        let here = match self.config.protocol.forwarding {
            Forwarding::Kernel => self.interfaces.max_datagram() - wire::HEADER_LEN,
            Forwarding::Tunnel => self.node_mtu(),
        };
        let narrowing = self.interfaces.mtu().saturating_sub(path_mtu.into());
        here.saturating_sub(narrowing).max(IPV4_MIN_MTU.min(here))
    }

    /// It must take whatever an interface would, and the kernel turns IPv6 off on a smaller device.
    pub(super) fn tun_mtu(&self) -> usize {
        let largest = self.interfaces.ports.iter().map(|port| port.link.mtu).max();
        largest.unwrap_or(1500).clamp(IPV6_MIN_MTU, u16::MAX.into())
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
                Some(Ok(packets)) if packets.is_empty() => self.log.dropped(DropReason::Malformed),
                Some(Ok(packets)) => {
                    let now = self.log.now();
                    for packet in packets {
                        match self.tun_input.must_drop(now) {
                            true => self.log.dropped(DropReason::QueueFull),
                            false => self.route_from_tun(packet),
                        }
                    }
                }
                // The device was deleted. The kernel's notification will follow, and the device is
                // then made again.
                Some(Err(_)) => self.tun = None,
                None => return self.tun_input.drained(),
            }
        }
    }

    fn route_from_tun(&mut self, bytes: Bytes) {
        let Some(header) = ip::header(&bytes) else { return };
        if header.destination.is_multicast() {
            return self.multicast.sent_to_tun(
                &mut self.stack,
                &self.raw,
                header.destination,
                &bytes,
            );
        } else if self.relay_check.claims(self.log.now(), &bytes) {
            return;
        }
        // An ICMP error is no connection, and must not draw a route that leads away from its addressee.
        if ip::quoted(&bytes).is_none() {
            self.note_use(header.source, header.destination, header.protocol);
        }
        let announced = &self.config.options.announce;
        let destination =
            match (self.owner_of(header.source, header.destination), header.destination) {
                // The destination is in a network of ours that is unreachable. A route to a wider
                // prefix would bring the packet back.
                (Some((prefix, _)), address)
                    if announced
                        .iter()
                        .any(|own| own.contains(&address) && prefix.contains(own)) =>
                {
                    return self.send_icmp(ip::UNREACHABLE, &bytes);
                }
                (Some((_, owner)), _) => {
                    if self.config.protocol.forwarding == Forwarding::Kernel
                        && self.egress_to(owner, &header) == Egress::Encapsulated
                    {
                        return self.encapsulate(owner, &bytes);
                    }
                    owner
                }
                (None, IpAddr::V4(address)) if self.is_routable(address.into()) => address.into(),
                (None, _) => return self.return_error(&header, &bytes),
            };
        let mut bytes = bytes;
        if self.config.protocol.forwarding == Forwarding::Tunnel {
            let mut packet = BytesMut::from(bytes);
            ip::clamp_mss(&mut packet, self.node_mtu());
            bytes = packet.freeze();
        }
        let packet = self.packet(&header, destination, bytes);
        self.stack.handle(self.log.now(), Event::Packet(packet));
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

    /// Gives the kernel a packet, if it is for this node or for a prefix that this node announces.
    pub(super) fn deliver(&mut self, packet: &[u8], ttl: Option<u8>, source: Addr) {
        let Some(ip::Header { destination, .. }) = ip::header(packet) else {
            return self.rejected(Rejection::Malformed);
        };
        let is_own = matches!(destination, IpAddr::V4(address) if self.plan.is_own(address.into()));
        if !is_own
            && !self.config.options.announce.iter().any(|prefix| prefix.contains(&destination))
        {
            self.announcements.correct(self.log.now());
            return self.log.reject(
                "not_announced",
                source,
                format_args!(
                    "it sent a packet for {destination}, which this node does not announce"
                ),
            );
        }
        let is_ours = |port| {
            [wire::PORT, encapsulation::PORT, self.config.protocol.descriptor.port].contains(&port)
        };
        if ip::udp_port(packet).is_some_and(is_ours) && self.is_local(destination) {
            // It would seem to have come from a neighbour.
            return self.log.reject("outside_mesh", source, "it sent a routing message as data");
        }
        let mtu = self.inner_mtu(u16::MAX);
        if let Some(tun) = &mut self.tun {
            let written = tun.write(packet);
            ttl.into_iter().for_each(|ttl| ip::set_ttl(written, ttl));
            ip::clamp_mss(written, mtu);
        }
    }

    /// Whether the host itself would receive a packet for this address.
    fn is_local(&self, address: IpAddr) -> bool {
        let IpAddr::V4(address) = address else { return false };
        let is_own = |net: &Ipv4Net| [net.addr(), net.broadcast()].contains(&address);
        self.plan.is_in_mesh(address.into())
            || !Addr::from(address).is_host()
            || self.plan.local.iter().any(is_own)
    }

    pub(super) fn dropped(&mut self, packet: &Packet, reason: DropReason) {
        self.log.dropped(reason);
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
    pub(super) fn send_icmp(&mut self, kind: Icmpv4Type, about: &[u8]) {
        let Some((to, error)) = ip::icmp_error(self.address, kind, about) else { return };
        let address = Ipv4Addr::from(to);
        let is_near = self.plan.is_in_mesh(to)
            || self.plan.local.iter().any(|net| net.contains(&address))
            || self.prefixes.lookup(address.into()).is_some();
        if is_near && self.icmp_rate.allow(self.log.now()) {
            let _ = self.raw.send(&error, to, None);
        }
    }
}
