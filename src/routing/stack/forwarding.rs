//! The forwarding table, and a packet's way through the stack on each data path.

use std::time::Duration;

use super::frame::UNNUMBERED;
use super::{Ack, DataPath, Output, Route, Stack, TunnelFrame};
use crate::routing::link::Relaying;
use crate::routing::{Addr, DropReason, Event, Frame, Packet, Protocol, Time, secs};

/// How long a neighbour's daemon may go unheard before the tunnel asks it for an acknowledgement:
/// ACTIVE_ROUTE_TIMEOUT of RFC 3561, 10.
const PROOF_OF_LIFE: Duration = secs(3);

/// A frame that waits for ARP in vain shows in no counter. So a neighbour is asked for an
/// acknowledgement at first, and again when the kernel may have forgotten it (`gc_stale_time`).
const PROOF_OF_ARP: Duration = secs(60);

impl<P: Protocol + ?Sized> Stack<P> {
    pub fn next_hop(&self, destination: Addr) -> Option<Addr> {
        self.routes.get(&destination).map(|route| route.next_hop)
    }

    /// Sets the time after which a packet that has just come is dropped.
    pub(super) fn limit_wait(&mut self, now: Time, packet: &mut Packet) {
        let is_first = packet.source == self.address
            && packet.previous_hop.is_none()
            && self.last_sent.note(packet.destination, now);
        packet.late_at = if is_first { Time::NEVER } else { self.late_at(packet, now) };
    }

    /// A source may have to search far. A relay gets less, since the packet may have waited before.
    fn late_at(&self, packet: &Packet, arrival: Time) -> Time {
        let wait = self.links.config().link_max_wait;
        arrival + if packet.source == self.address { wait } else { wait / 2 }
    }

    /// The kernel has sent this packet along its route. It comes back to the protocol if the link
    /// turns out to have been broken.
    pub fn kernel_sent(&mut self, now: Time, packet: &Packet) {
        if let Some(next_hop) = self.next_hop(packet.destination) {
            self.links.watch_packet(now, next_hop, packet, self.late_at(packet, now));
            self.act_on_links(now);
        }
    }

    pub fn tunnel_frame(&mut self, now: Time, from: Addr, broadcast: bool, frame: TunnelFrame) {
        match frame {
            TunnelFrame::Ack(ack) => self.acknowledged(now, from, ack),
            TunnelFrame::Ping { number } => {
                self.tunnel.acknowledge(now, from, number, true, &mut self.outputs)
            }
            TunnelFrame::Data { number, packet } => {
                if !broadcast && number != UNNUMBERED {
                    self.tunnel.acknowledge(now, from, number, false, &mut self.outputs);
                }
                self.links.data_received(now, from);
                self.handle(now, Event::Packet(Packet { previous_hop: Some(from), ..packet }));
            }
        }
    }

    fn acknowledged(&mut self, now: Time, neighbour: Addr, ack: Ack) {
        let Some(progress) = self.tunnel.acknowledged(now, neighbour, ack, &mut self.outputs)
        else {
            return;
        };
        self.links.acknowledged(now, neighbour, progress.rtt, progress.missing);
        if progress.outstanding {
            self.links.expect_answer(now, neighbour);
        }
        for packet in progress.abandoned {
            self.send_failed(now, neighbour, packet);
        }
        self.act_on_links(now);
    }

    /// The protocol gets back a packet as it forwarded it.
    pub fn send_failed(&mut self, now: Time, next_hop: Addr, packet: Packet) {
        let frame = Frame::Packet(self.with_ttl_restored(packet));
        self.handle(now, Event::SendFailed { next_hop, frame });
    }

    pub fn with_ttl_restored(&self, mut packet: Packet) -> Packet {
        packet.ttl += u8::from(self.lowers_ttl(&packet));
        packet
    }

    /// On the kernel path, the kernel has done so on the packet's way to the protocol.
    fn lowers_ttl(&self, packet: &Packet) -> bool {
        self.path != DataPath::Kernel && packet.previous_hop.is_some()
    }

    pub(super) fn set_route(&mut self, now: Time, destination: Addr, next_hop: Addr) {
        if destination == self.address {
            return;
        }
        match self.routes.get_mut(&destination) {
            Some(route) if route.next_hop == next_hop => return,
            Some(route) => {
                route.next_hop = next_hop;
                if route.used_until > now {
                    self.links.watch(now, next_hop, route.used_until);
                }
            }
            None => {
                self.routes.insert(destination, Route { next_hop, used_until: Time::ZERO });
            }
        }
        self.outputs.push_back(Output::Route { destination, next_hop: Some(next_hop) });
    }

    pub(super) fn withdraw_route(&mut self, destination: Addr) {
        if let Some(route) = self.routes.swap_remove(&destination) {
            if route.used_until > Time::ZERO {
                self.last_sent.note(destination, route.used_until);
            }
            self.outputs.push_back(Output::Route { destination, next_hop: None });
        }
    }

    pub(super) fn forward(&mut self, now: Time, next_hop: Option<Addr>, mut packet: Packet) {
        if self.lowers_ttl(&packet) {
            if self.links.relaying() == Relaying::Never {
                return self.outputs.push_back(Output::Drop(packet, DropReason::NotRelayed));
            } else if packet.ttl <= 1 {
                return self.outputs.push_back(Output::Drop(packet, DropReason::TtlExpired));
            }
            packet.ttl -= 1;
        }
        match (self.path, next_hop) {
            (_, Some(neighbour)) => self.transmit(now, neighbour, packet),
            _ if now > packet.late_at => {
                self.outputs.push_back(Output::Drop(packet, DropReason::Late))
            }
            (DataPath::Direct, None) => self.outputs.push_back(Output::Packet { next_hop, packet }),
            (DataPath::Kernel, None) => {
                self.outputs.push_back(Output::Drop(packet, DropReason::NoRoute))
            }
            (DataPath::Tunnel, None) => {
                let frame = TunnelFrame::Data { number: UNNUMBERED, packet };
                self.outputs.push_back(Output::Tunnel { next_hop, frame });
            }
        }
    }

    pub(super) fn transmit(&mut self, now: Time, neighbour: Addr, packet: Packet) {
        let next_hop = Some(neighbour);
        if let (DataPath::Tunnel, Some(previous_hop)) = (self.path, packet.previous_hop) {
            self.links.relayed(now, previous_hop, neighbour);
        }
        match self.path {
            _ if now > packet.late_at => {
                self.outputs.push_back(Output::Drop(packet, DropReason::Late))
            }
            // There is no other way, so it waits for the verdict after all.
            _ if self.recalled_from == next_hop => self.links.keep_copy(neighbour, packet),
            DataPath::Direct => self.outputs.push_back(Output::Packet { next_hop, packet }),
            DataPath::Kernel => {
                self.links.watch_packet(now, neighbour, &packet, packet.late_at);
                self.outputs.push_back(Output::Packet { next_hop, packet });
            }
            // The radio already acknowledges each frame. Our own acknowledgements would double the
            // frames.
            DataPath::Tunnel
                if self.links.has_counters(neighbour) && self.is_alive(now, neighbour) =>
            {
                self.links.watch_packet(now, neighbour, &packet, packet.late_at);
                let frame = TunnelFrame::Data { number: UNNUMBERED, packet };
                self.outputs.push_back(Output::Tunnel { next_hop, frame });
            }
            DataPath::Tunnel => {
                if self.tunnel.send(now, neighbour, packet, &mut self.outputs) {
                    self.links.expect_answer(now, neighbour);
                }
            }
        }
    }

    /// Whether a neighbour's daemon has lately been heard, or asked for an acknowledgement. Its radio
    /// acknowledges frames even if the daemon has died.
    fn is_alive(&self, now: Time, neighbour: Addr) -> bool {
        let span = if self.links.is_congested(now) { 4 * PROOF_OF_LIFE } else { PROOF_OF_LIFE };
        let since = now.minus(span);
        let asked_since = |since| self.tunnel.asked_since(neighbour, since);
        asked_since(since)
            || (self.links.heard_since(neighbour, since) && asked_since(now.minus(PROOF_OF_ARP)))
    }
}
