//! Datagrams from neighbours, which are authenticated before they are parsed.

use super::{Node, Radios, Reception};
use crate::node::events::Event;
use crate::node::services::Opened;
use crate::node::services::sessions::Endpoints;
use crate::routing::link::{Arrival, Observation};
use crate::routing::stack::TunnelFrame;
use crate::routing::wire::{self, WireId};
use crate::routing::{self, Addr, Rejection, Time, multicast};

impl Node {
    pub fn receive(
        &mut self,
        now: Time,
        reception: &Reception,
        datagram: &[u8],
        radios: &mut dyn Radios,
    ) {
        let Reception { from, interface, port, broadcast, .. } = *reception;
        (self.now, self.sender) = (now, from);
        if !from.is_host() || self.plan.is_own(from) {
            return self.tell(Event::rejected(from, Rejection::Malformed));
        }
        let arrival = Arrival { interface, broadcast, fresh: true };
        let ends = Endpoints { from, to: (!broadcast).then_some(self.address), port };
        let bytes = match self.services.open(now, ends, datagram) {
            Opened::Genuine(bytes) => bytes,
            // Two interfaces that hear one sender both get its broadcasts.
            Opened::Replayed if self.ports.len() > 1 && broadcast => {
                return self.stack.heard_on(now, from, Arrival { fresh: false, ..arrival });
            }
            Opened::Replayed => return self.refuse("replayed", "a datagram was repeated"),
            Opened::Nothing => return,
        };
        let is = |id| port == wire::PORT && bytes.starts_with(&wire::header(id));
        let is_tunnel = is(WireId::TunnelData) || is(WireId::TunnelAck);
        let mac = if is_tunnel { None } else { radios.source_of(interface, from) };
        self.peers.heard(now, from, interface);
        self.check_mac(from, interface, mac);
        self.stack.heard_on(now, from, arrival);
        if self.stack.wants_observation(now, from, interface) {
            self.observe(from, interface, radios);
        }
        if broadcast {
            self.broadcast_heard(reception);
        }
        if is_tunnel {
            self.receive_frame(reception, bytes);
        } else if port == wire::PORT && multicast::is_frame(bytes) {
            if !self.settings.groups.prefixes.is_empty() {
                self.stack.multicast_frame(now, from, bytes);
            }
        } else {
            self.receive_message(reception, ends, bytes);
        }
    }

    fn receive_frame(&mut self, &Reception { from, broadcast, .. }: &Reception, bytes: &[u8]) {
        match TunnelFrame::decode(bytes) {
            _ if self.settings.kernel_forwards() => self.refuse(
                "other_forwarding",
                "it forwards through the tunnel, and this node through the kernel",
            ),
            Some(frame) => self.stack.tunnel_frame(self.now, from, broadcast, frame),
            None => self.tell(Event::rejected(from, Rejection::Malformed)),
        }
    }

    fn receive_message(&mut self, reception: &Reception, ends: Endpoints, bytes: &[u8]) {
        let (now, Reception { from, interface, port, broadcast, ttl, .. }) = (self.now, *reception);
        self.tell(Event::Count("message_received"));
        if !self.peers.get_mut(from).is_some_and(|peer| peer.messages.allow(now)) {
            return self.refuse("flood", "it sends far too many messages");
        }
        if self.services.receive(now, &self.stack, ends, bytes) {
            return;
        }
        match wire::body(WireId::Probe, bytes) {
            Ok(body) if port == wire::PORT => self.probe_heard(from, interface, body),
            _ if port == self.settings.protocol.descriptor.port => {
                self.stack.handle(now, routing::Event::Message { from, ttl, broadcast, bytes })
            }
            Err(why) if port == wire::PORT => self.tell(Event::rejected(from, why)),
            _ => {
                let why = format!("it runs another protocol, on UDP port {port}");
                self.tell(Event::refused("other_protocol", from, why));
            }
        }
    }

    /// Counts the datagram being handled as ignored.
    pub(super) fn refuse(&mut self, kind: &'static str, why: &'static str) {
        self.tell(Event::refused(kind, self.sender, why));
    }

    /// Tells the stack what the driver knows about the link to `neighbour`.
    pub(super) fn observe(&mut self, neighbour: Addr, interface: u32, radios: &mut dyn Radios) {
        let Some(port) = self.port_for(neighbour, interface) else { return };
        let (index, medium, mtu) = (port.link.index, port.medium, port.link.mtu);
        let peer = self.peers.get(neighbour).filter(|_| self.stack.uses_station_data());
        let station = peer.and_then(|peer| radios.station(index, peer.mac_on(index)?));
        self.stack.observe(self.now, neighbour, interface, Observation { medium, mtu, station });
    }

    pub(super) fn move_neighbour(&mut self, neighbour: Addr, interface: u32) {
        let Some(peer) = self.peers.get_mut(neighbour) else { return };
        if std::mem::replace(&mut peer.interface, interface) != interface
            && let Some(port) = self.port(interface)
        {
            self.note("link", neighbour, format!("moved to {}", port.link.name));
            self.rebuild_routes();
        }
    }
}
