//! Data packets and failure packets (thesis, 5.4.1 and 5.4.2).

use super::table::Route;
use super::wire::{DataHeader, Failure, Head};
use super::{Exchange, Mdsdv};
use crate::routing::{Addr, Context, DropReason, Message, Packet, wire};

/// The hop limit of a failure packet. The thesis gives none, and its networks are under 16 hops
/// wide.
const FAILURE_HOPS: u8 = 16;

impl<E: Exchange> Mdsdv<E> {
    pub(super) fn on_packet(&mut self, cx: &mut Context<'_>, packet: Packet) {
        if packet.destination == self.node.me {
            return cx.deliver(packet);
        } else if !packet.destination.is_host() {
            return cx.drop_packet(packet, DropReason::NoRoute);
        }
        self.exchange.on_use(cx, &mut self.node, packet.destination);
        let header = DataHeader::decode(&packet.header).filter(|_| self.node.config.second_hop);
        let named = header.map(|header| header.second_hop);
        let (route, diverted) = self.route(packet.destination, packet.previous_hop, named);
        if diverted {
            self.report_failure(cx, &packet, route.is_some());
        }
        self.send_or_hold(cx, packet, route);
    }

    /// For a packet that the next hop did not take.
    pub(super) fn reroute(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let (route, _) = self.route(packet.destination, None, None);
        self.report_failure(cx, &packet, route.is_some());
        self.send_or_hold(cx, packet, route);
    }

    /// Sends the held packets that now have a route.
    pub(super) fn release_packets(&mut self, cx: &mut Context<'_>) {
        let routed = |destination| Some((destination, self.route(destination, None, None).0?));
        let ready: Vec<_> = self.node.pending.destinations().filter_map(routed).collect();
        for (destination, route) in ready {
            for packet in self.node.pending.take(destination) {
                self.send_or_hold(cx, packet, Some(route));
            }
        }
    }

    fn route(&self, to: Addr, from: Option<Addr>, named: Option<Addr>) -> (Option<Route>, bool) {
        match self.node.table.get(to) {
            Some(known) => E::choose(self.node.me, to, known, from, named),
            None => (None, true),
        }
    }

    fn send_or_hold(&mut self, cx: &mut Context<'_>, mut packet: Packet, route: Option<Route>) {
        let Some(Route { next_hop, second_hop, .. }) = route else {
            return self.node.pending.hold(cx, packet);
        };
        let config = &self.node.config;
        if self.sees_every_packet && (config.second_hop || config.failure_packets) {
            let relayed =
                DataHeader::decode(&packet.header).filter(|_| packet.source != self.node.me);
            let first_hop = relayed.map_or(next_hop, |header| header.first_hop);
            packet.header = DataHeader { first_hop, second_hop }.encode();
        }
        cx.forward(next_hop, packet);
    }

    fn report_failure(&mut self, cx: &mut Context<'_>, packet: &Packet, is_rerouted: bool) {
        let Packet { source, destination, .. } = *packet;
        if self.node.config.failure_packets
            && (self.node.config.report_reroutes || !is_rerouted)
            && source != self.node.me
            && let Some(DataHeader { first_hop, .. }) = DataHeader::decode(&packet.header)
            && self.reported.is_new(cx.now(), (source, destination, first_hop))
        {
            let failure = Failure { source, destination, first_hop, hops_left: FAILURE_HOPS };
            self.send_failure(cx, failure, None);
        }
    }

    pub(super) fn on_failure(&mut self, cx: &mut Context<'_>, from: Addr, failure: Failure) {
        if failure.source == self.node.me {
            self.exchange.on_failure(cx, &mut self.node, failure);
        } else if let Some(hops_left) = failure.hops_left.min(FAILURE_HOPS).checked_sub(1) {
            self.send_failure(cx, Failure { hops_left, ..failure }, Some(from));
        }
    }

    fn send_failure(&mut self, cx: &mut Context<'_>, failure: Failure, from: Option<Addr>) {
        let config = &self.node.config;
        let next_hop = match config.relay_failures {
            true => self.route(failure.source, from, None).0.map(|route| route.next_hop),
            // Function 17 of the thesis's listing. A source that is out of range never hears it.
            false => Some(failure.source).filter(|source| source.is_host()),
        };
        if let Some(next_hop) = next_hop
            && (config.failure_interval.is_zero() || self.failure_limit.allow(cx.now()))
        {
            let bytes = wire::encode(E::WIRE_ID, &Head::Failure(failure));
            cx.send(Message::unicast(next_hop, "failure", bytes));
        }
    }
}
