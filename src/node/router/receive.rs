//! Datagrams from neighbours, which are opened before they are parsed.

use super::{Node, Radios, Reception};
use crate::node::events::Event;
use crate::node::services::Opened;
use crate::node::services::sessions::Endpoints;
use crate::routing::link::{Arrival, Observation};
use crate::routing::stack::TunnelFrame;
use crate::routing::wire::{self, WireId::*};
use crate::routing::{self, Addr, Rejection, Time};

impl Node {
    pub fn receive(
        &mut self,
        now: Time,
        reception: &Reception,
        datagram: &[u8],
        radios: &mut dyn Radios,
    ) {
        let Reception { from, interface, port, broadcast, ttl, .. } = *reception;
        (self.now, self.sender) = (now, from);
        if !from.is_host() || self.plan.is_own(from) {
            return self.tell(Event::rejected(from, Rejection::Malformed));
        }
        let arrival = Arrival { interface, broadcast, fresh: true };
        let ends = Endpoints { from, to: (!broadcast).then_some(self.address), port };
        let mut bytes = match self.services.open(now, ends, datagram) {
            Opened::Genuine(bytes) => bytes,
            // Two interfaces that hear one sender both get its broadcasts.
            Opened::Replayed if self.ports.len() > 1 && broadcast => {
                return self.stack.heard_on(now, from, Arrival { fresh: false, ..arrival });
            }
            Opened::Replayed => return self.refuse("replayed", "a datagram was repeated"),
            Opened::Unproven => {
                return self.unproven.hold(now, from, (*reception, datagram.into()));
            }
            Opened::Proven => {
                let waiting = self.unproven.release(now, from);
                return waiting.iter().for_each(|(how, it)| self.receive(now, how, it, radios));
            }
            Opened::Nothing => return,
        };
        if let (wire::PORT, Ok(piece)) = (port, wire::body(Piece, &bytes)) {
            let Some(whole) = self.pieces.join(from, piece) else { return };
            bytes = whole.into();
        }
        let bytes = &bytes[..];
        let parsed = (port == wire::PORT).then(|| wire::parse(bytes));
        let is_tunnel = matches!(parsed, Some(Ok((TunnelData | TunnelAck, _))));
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
        match parsed {
            _ if is_tunnel => return self.receive_frame(reception, bytes),
            Some(Ok((Multicast, _))) => return self.stack.multicast_frame(now, from, bytes),
            _ => {}
        }
        self.tell(Event::Count("message_received"));
        if !self.peers.get_mut(from).is_some_and(|peer| peer.messages.allow(now)) {
            return self.refuse("flood", "it sends far too many messages");
        }
        match parsed {
            Some(Ok((Probe, body))) => self.probe_heard(from, interface, body),
            Some(Ok((Trace, _))) if !broadcast => self.trace_heard(from, bytes),
            Some(Ok((Trace, _))) => self.tell(Event::rejected(from, Rejection::Malformed)),
            Some(Ok((Position, body))) => {
                let outcome = self.roster.beacon_heard(now, from, body);
                outcome.unwrap_or_else(|why| self.tell(Event::rejected(from, why)))
            }
            Some(Ok((id, body))) if self.services.receive(now, &mut self.stack, ends, id, body) => {
            }
            _ if port == self.settings.protocol.descriptor.port => {
                self.services.mismatches.forget_protocol(from);
                self.stack.handle(now, routing::Event::Message { from, ttl, broadcast, bytes })
            }
            Some(Ok((id, _))) => {
                self.tell(Event::rejected(from, Rejection::OtherProtocol(id as u8)))
            }
            Some(Err(why)) => self.tell(Event::rejected(from, why)),
            None => {
                let why = format!("it runs another protocol, on UDP port {port}");
                self.tell(Event::refused("other_protocol", from, why));
            }
        }
    }

    fn receive_frame(&mut self, reception: &Reception, bytes: &[u8]) {
        let Reception { from, interface, broadcast, .. } = *reception;
        match TunnelFrame::decode(bytes) {
            _ if self.settings.kernel_forwards() => self.refuse(
                "other_forwarding",
                "it forwards through the tunnel, and this node through the kernel",
            ),
            Some(mut frame) => {
                if let TunnelFrame::Data { packet, .. } = &mut frame {
                    self.trace_passing(packet, broadcast);
                }
                let is_answered = !broadcast && !matches!(frame, TunnelFrame::Ack(_));
                if let Some(peer) = self.peers.get_mut(from).filter(|_| is_answered) {
                    peer.tunnels_on = interface;
                }
                self.stack.tunnel_frame(self.now, from, broadcast, frame)
            }
            None => self.tell(Event::rejected(from, Rejection::Malformed)),
        }
    }

    /// Counts the datagram being handled as ignored.
    pub(super) fn refuse(&mut self, kind: &'static str, why: &'static str) {
        self.tell(Event::refused(kind, self.sender, why));
    }

    /// Tells the stack what the driver knows about the link to `neighbour`.
    pub(super) fn observe(&mut self, neighbour: Addr, interface: u32, radios: &mut dyn Radios) {
        let Some(port) = self.port_for(neighbour, interface) else { return };
        let (index, medium, mtu) = (port.link.index, port.medium, self.mtu_of(port));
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
