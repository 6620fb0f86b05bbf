//! Carrying data packets, replies and errors along their source routes (RFC 4728, 8.1).

use std::time::Duration;

use super::Dsr;
use super::maintenance::LinkStatus;
use super::one_way::{Hop, packet_key};
use super::wire::{DataHeader, Route, RoutedMessage};
use crate::routing::{Addr, Context, DropReason, Message, Packet, Time};

impl Dsr {
    pub(super) fn route_packet(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let now = cx.now();
        let Some(from) = packet.previous_hop else { return self.originate(cx, packet) };
        if packet.header.is_empty() {
            return self.follow_flow(cx, packet);
        }
        let Ok(mut header) = DataHeader::decode(&packet) else {
            return cx.drop_packet(packet, DropReason::Malformed);
        };
        match (self.config.one_way_links, self.is_hop_to_me(from, &header.route)) {
            (false, true) => cx.link_confirmed(from),
            (false, false) => return cx.drop_packet(packet, DropReason::Malformed),
            (true, true) if self.acknowledge(cx, from, packet_key(&packet)) => {}
            // A repeat, or a broadcast for another neighbour.
            (true, _) => return,
        }
        self.learn_from_packet(now, &header.route);
        self.shorten_by_neighbours(cx, &header.route);
        if packet.destination == self.me {
            return cx.deliver(packet);
        }
        header.route.receiver += 1;
        if header.establishes_flow && self.config.flow_state {
            self.flows.establish(now, &packet, header.route.clone());
        }
        let packet = Packet { header: header.advance(&packet.header), ..packet };
        self.relay(cx, header.route.next_hop(), packet);
    }

    /// Sends one of this node's packets, or has it wait for a route.
    pub(super) fn originate(&mut self, cx: &mut Context<'_>, mut packet: Packet) {
        let destination = packet.destination;
        if destination == self.me {
            return cx.deliver(packet);
        } else if !destination.is_host() {
            return cx.drop_packet(packet, DropReason::NoRoute);
        }
        if self.pending.is_waiting_for(destination) {
            self.release(cx, Duration::ZERO);
        }
        if let Some(next_hop) = self.stamp(cx.now(), &mut packet) {
            // If the link is poor, this is the last packet to take it before a new search.
            self.link_status(cx, next_hop);
            return self.transmit(cx, next_hop, packet);
        }
        self.pending.hold(cx, packet);
        self.want_route(cx, destination);
    }

    /// Gives one of this node's packets its header, and names the next hop.
    pub(super) fn stamp(&mut self, now: Time, packet: &mut Packet) -> Option<Addr> {
        if packet.header.is_empty() || self.config.flow_state {
            return self.flows.stamp(now, &mut self.cache, packet);
        }
        // The packet has come back after a break. It counts as salvaged, or a bad link could return
        // it for ever.
        let salvage = DataHeader::decode(packet).map_or(0, |header| header.route.salvage);
        let route = self.flows.choose(now, &mut self.cache, packet.destination)?;
        packet.header = DataHeader::encode(&Route { salvage: salvage + 1, ..route.clone() }, None);
        Some(route.next_hop())
    }

    fn follow_flow(&mut self, cx: &mut Context<'_>, packet: Packet) {
        if packet.destination == self.me {
            return cx.deliver(packet);
        } else if !self.config.flow_state && self.config.loop_free_salvage {
            // There is no telling where it has been.
            return cx.drop_packet(packet, DropReason::Malformed);
        }
        match self.flows.follow(cx.now(), &packet).map(Route::next_hop) {
            Some(next_hop) => self.relay(cx, next_hop, packet),
            None => {
                self.report_unknown_flow(cx, &packet);
                self.salvage_packet(cx, packet);
            }
        }
    }

    /// Errors may be lost, so every packet for a failed link is a reason to send another.
    fn relay(&mut self, cx: &mut Context<'_>, next_hop: Addr, packet: Packet) {
        let link_status = self.link_status(cx, next_hop);
        if link_status != LinkStatus::Good {
            self.report_packet(cx, next_hop, &packet);
        }
        if link_status == LinkStatus::Down {
            self.salvage_packet(cx, packet);
        } else {
            self.transmit(cx, next_hop, packet);
        }
    }

    pub(super) fn transmit(&mut self, cx: &mut Context<'_>, next_hop: Addr, packet: Packet) {
        match self.config.one_way_links {
            true => self.broadcast_hop(cx, next_hop, Hop::Packet(packet)),
            false => cx.forward(next_hop, packet),
        }
    }

    pub(super) fn receive_routed(
        &mut self,
        cx: &mut Context<'_>,
        message: RoutedMessage,
        mut route: Route,
    ) {
        self.note_errors(cx, &message.errors);
        if message.destination != self.me {
            self.learn_from_routed(cx.now(), &message, &route);
            route.receiver += 1;
            return self.send_routed(cx, &message, &route);
        }
        if let Some(id) = message.ack {
            self.unacknowledged.acknowledged(message.source, id);
        }
        if let Some(path) = message.reply {
            self.receive_reply(cx, path);
        }
        self.receive_errors(cx, message.errors);
    }

    pub(super) fn send_routed(
        &mut self,
        cx: &mut Context<'_>,
        message: &RoutedMessage,
        route: &Route,
    ) {
        self.send_routed_after(cx, message, route, Duration::ZERO);
    }

    pub(super) fn send_routed_after(
        &mut self,
        cx: &mut Context<'_>,
        message: &RoutedMessage,
        route: &Route,
        delay: Duration,
    ) {
        let (next_hop, kind) =
            (route.next_hop(), if message.reply.is_some() { "rrep" } else { "rerr" });
        let bytes = message.encode(route);
        if message.ack.is_some() {
            return cx.send(Message::broadcast("ack", bytes));
        } else if self.config.one_way_links {
            return self.broadcast_hop(cx, next_hop, Hop::Message(kind, bytes.into()));
        }
        cx.send(Message::unicast(next_hop, kind, bytes).after(delay));
        if let Some(&[first, .., last]) = message.reply.as_deref() {
            self.watch_reply(cx, (first, last), next_hop);
        }
    }

    /// Replies are not acknowledged, so a one-way or lossy link shows only by the initiator asking
    /// again. On a loaded channel replies may just be late, and probes would make that worse.
    fn watch_reply(&mut self, cx: &mut Context<'_>, ends: (Addr, Addr), next_hop: Addr) {
        if self.config.distrust_time.is_zero()
            || cx.backlog() > 0
            || cx.links.is_congested(cx.now())
        {
            return;
        }
        let round = self.link_history.count_reply(cx.now(), ends);
        if round >= 2 {
            cx.verify_link(next_hop);
        }
        if round >= 3 {
            self.link_history.hold_down(cx.now(), self.me, next_hop);
        }
    }
}
