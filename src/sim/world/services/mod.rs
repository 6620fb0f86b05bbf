//! The daemon's services beside each node's stack, in runs that ask for them.
//!
//! Their datagrams are the daemon's own, byte for byte. Data packets have no bytes here, so their IP
//! addresses follow from their flow.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};

use etherparse::IpNumber;
use ipnet::{IpNet, Ipv4Net};

use super::World;
use crate::node::entropy::Entropy;
use crate::node::plan::Plan;
use crate::node::policy::Policy;
use crate::node::services::clients::Poll;
use crate::node::services::sessions::{Endpoints, SEAL_LEN};
use crate::node::services::transit::{Egress, LONGEST_WAIT, MAX_HELD};
use crate::node::services::{Opened, Output, Services};
use crate::routing::link::Observation;
use crate::routing::stack::DataPath;
use crate::routing::{Addr, DropReason, Message, Time, wire};
use crate::sim::accounting::{Content, Payload};
use crate::sim::frame::{Body, Frame, IP_HEADER, UDP_HEADER};
use crate::sim::hosting::Host;
use crate::sim::roles::SERVER;

/// It holds every node's address.
const MESH: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(10, 0, 0, 0), 8);

impl World<'_> {
    /// Before the protocol starts.
    pub fn start_services(&mut self, node: usize) {
        let (now, address) = (self.time(), Addr::of_node(node));
        let Some(hosting) = self.hosting.as_mut().filter(|_| !self.interfaces[node].absent) else {
            return;
        };
        let policy = Policy {
            plan: Plan { address: Some(address), mesh: vec![MESH], ..Plan::default() },
            announce: hosting.roles[node].announced(),
            accept: vec![IpNet::default()],
            kernel_forwards: self.path == DataPath::Kernel,
            routes_by_position: hosting.protocol.needs_position,
            ..Policy::default()
        };
        let (mut services, mtu) = (
            Services::new(address, Entropy::seeded(hosting.seeds.bits())),
            Observation::default().mtu,
        );
        services.set_keys(hosting.keys.as_ref());
        services.follow(now, policy, format!("node-{node}").into(), mtu as u16);
        for number in 0..hosting.roles[node].clients {
            let [a, b, c, d] = (node as u32).to_be_bytes();
            let mac = [2, a, b, c, d, number as u8];
            if let Some(address) = services.address_for(now, mac, None, |_| false) {
                services.clients.attach(now, 0, mac, address);
                hosting.roles[node].client = Some(address);
            }
        }
        self.nodes[node].stack.max_message = mtu - IP_HEADER - UDP_HEADER - services.seal_len();
        self.interfaces[node].host =
            Some(Box::new(Host { services, held: VecDeque::new(), unproven: <_>::default() }));
        self.greet(node);
    }

    pub fn greet(&mut self, node: usize) {
        let now = self.time();
        if let Some(services) = self.services(node) {
            services.greet(now);
            self.serve(node);
        }
    }

    fn services(&mut self, node: usize) -> Option<&mut Services> {
        self.interfaces[node].host.as_mut().map(|host| &mut host.services)
    }

    /// What a key adds to each datagram.
    pub fn seal_len(&self) -> usize {
        if self.hosting.as_ref().is_some_and(|it| it.keys.is_some()) { SEAL_LEN } else { 0 }
    }

    pub fn tick_services(&mut self, node: usize) {
        let (now, stack) = (self.time(), &mut self.nodes[node].stack);
        self.interfaces[node]
            .host
            .iter_mut()
            .for_each(|it| it.services.tick(now, stack, &|_, _| {}));
    }

    pub fn tell_services_of_route(&mut self, node: usize, to: Addr, next_hop: Option<Addr>) {
        let now = self.time();
        self.services(node).into_iter().for_each(|it| it.route_changed(now, to, next_hop));
    }

    /// Carries out what the services want. Says whether anything was sent.
    pub fn serve(&mut self, node: usize) -> bool {
        let (now, mut has_sent) = (self.time(), false);
        let Some(host) = &mut self.interfaces[node].host else { return false };
        for Poll { interface, claim } in host.services.clients.take_polls() {
            host.services.clients.attach(now, interface, claim.mac, claim.address);
        }
        let has_changed = host.services.update(now, &self.nodes[node].stack);
        let is_overdue = host.held.front().is_some_and(|held| held.0 <= now);
        let held =
            if has_changed || is_overdue { std::mem::take(&mut host.held) } else { <_>::default() };
        while let Some(output) = self.services(node).and_then(Services::output) {
            if let Output::Send { kind, to, datagram } = output {
                let bytes = IP_HEADER + UDP_HEADER + datagram.len();
                let sealed = bytes + self.seal_len();
                self.tally.services.entry(kind).or_default().add(sealed);
                let body = Body::Service(Message { to, ..Message::broadcast(kind, datagram) });
                self.send(node, Frame { to, bytes, body });
                has_sent = true;
            }
        }
        for (until, frame) in held {
            if let Some(frame) = self.find_egress(node, frame, until) {
                self.send(node, frame);
                has_sent = true;
            }
        }
        has_sent
    }

    fn is_node(&self, address: IpAddr) -> bool {
        let nodes = Addr::of_node(0)..Addr::of_node(self.nodes.len());
        matches!(address, IpAddr::V4(address) if nodes.contains(&address.into()))
    }

    /// The IP addresses of a packet's two ends.
    fn ends_of(&self, payload: Payload) -> Option<(IpAddr, IpAddr)> {
        let (roles, flow) = (&self.hosting.as_ref()?.roles, &self.sources[payload.flow]);
        let is_for_internet = roles[flow.to].is_gateway && !roles[flow.from].is_gateway;
        let far = if is_for_internet { SERVER } else { roles[flow.to].host(flow.to) };
        let near = roles[flow.from].host(flow.from);
        Some(if matches!(payload.content, Content::Ack(_)) { (far, near) } else { (near, far) })
    }

    /// The node that a new packet is bound for: `to`, or the owner of its prefix if there is one.
    pub fn exit_node(&mut self, from: usize, to: usize, payload: Payload) -> Option<usize> {
        let (now, ends) = (self.time(), self.ends_of(payload));
        let Some((source, destination)) = ends.filter(|it| from != to && !self.is_node(it.1))
        else {
            return Some(to);
        };
        let protocol =
            if payload.content == Content::Datagram { IpNumber::UDP } else { IpNumber::TCP };
        let services = self.services(from)?;
        services.note_use(now, source, destination, protocol);
        services.owner_of(source, destination).map(|(_, owner)| owner.node_index())
    }

    /// Makes a frame ready to be sent, unless it has to wait.
    pub fn prepare(&mut self, node: usize, mut frame: Frame) -> Option<Frame> {
        let (to, port, seal_len) = (frame.to, self.port_of(&frame), self.seal_len());
        let now = self.time();
        match (&mut frame.body, self.services(node)) {
            (Body::Packet(_), _) => {
                return self.find_egress(node, frame, now + LONGEST_WAIT);
            }
            (Body::Message(message) | Body::Service(message), Some(services)) if seal_len > 0 => {
                let mut bytes = message.bytes.to_vec();
                services.seal(now, to, port, &mut bytes, 0);
                message.bytes = bytes.into();
            }
            (Body::Relayed { datagram, .. }, Some(services)) => {
                services.seal(now, to, port, datagram, 0)
            }
            (Body::Tunnel(_), _) => {}
            _ => return Some(frame),
        }
        Some(Frame { bytes: frame.bytes + seal_len, ..frame })
    }

    fn port_of(&self, frame: &Frame) -> u16 {
        match (&frame.body, &self.hosting) {
            (Body::Message(_), Some(hosting)) => hosting.protocol.port,
            _ => wire::PORT,
        }
    }

    /// A packet for a prefix goes as it is to a next hop that has granted a route, and otherwise
    /// inside UDP. While that is open it is held, at most until `until`.
    fn find_egress(&mut self, node: usize, mut frame: Frame, until: Time) -> Option<Frame> {
        let Body::Packet(packet) = &mut frame.body else { return Some(frame) };
        let (now, payload) = (self.time(), self.accounting.payload(packet));
        let ends = self.ends_of(payload).filter(|it| !self.is_node(it.1));
        let is_encapsulated = packet.length != self.length_of(payload);
        let added = IP_HEADER + UDP_HEADER + wire::HEADER_LEN + self.seal_len();
        let (Some((source, destination)), Some(host), false) =
            (ends, &mut self.interfaces[node].host, is_encapsulated)
        else {
            return Some(frame);
        };
        match host.services.egress_to(packet.destination, source, destination) {
            _ if now > packet.late_at => self.drop(node, packet, DropReason::Late),
            Egress::Plain(granter) => return Some(Frame { to: Some(granter), ..frame }),
            Egress::Pending if now < until && host.held.len() < MAX_HELD => {
                host.held.push_back((until, frame))
            }
            _ => {
                packet.length = packet.length.saturating_add(added as u16);
                let to = self.nodes[node].stack.next_hop(packet.destination).or(frame.to);
                return Some(Frame { to, bytes: frame.bytes + added, ..frame });
            }
        }
        None
    }

    /// Takes in a datagram, unless the services refuse it.
    pub fn open(&mut self, node: usize, sender: usize, frame: &Frame) {
        let (now, to, port) = (self.time(), frame.to, self.port_of(frame));
        let (from, mut stand_in) = (Addr::of_node(sender), Vec::new());
        let datagram = frame.datagram().unwrap_or_else(|| {
            // A frame of the tunnel has no bytes here.
            let services = self.services(sender);
            services.into_iter().for_each(|it| it.seal(now, to, port, &mut stand_in, 0));
            &stand_in
        });
        let Some(host) = &mut self.interfaces[node].host else {
            return self.discard(node, frame, DropReason::LinkBroken);
        };
        match host.services.open(now, Endpoints { from, to, port }, datagram) {
            Opened::Genuine(payload) => self.take_in(node, sender, frame, Some(&payload)),
            Opened::Proven => {
                host.unproven.release(now, from).iter().for_each(|it| self.open(node, sender, it))
            }
            refused => {
                if matches!(refused, Opened::Unproven) {
                    host.unproven.hold(now, from, frame.clone());
                }
                // It counts only if the packet does not arrive after all.
                self.discard(node, frame, DropReason::LinkBroken);
            }
        }
        self.drain(node);
    }

    pub fn receive_for_service(&mut self, node: usize, from: Addr, to: Option<Addr>, bytes: &[u8]) {
        let (now, ends) = (self.time(), Endpoints { from, to, port: wire::PORT });
        if let (Some(host), Ok((id, body))) = (&mut self.interfaces[node].host, wire::parse(bytes))
        {
            host.services.receive(now, &mut self.nodes[node].stack, ends, id, body);
        }
        self.drain(node);
    }
}
