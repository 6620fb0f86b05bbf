//! Data packets, and what they do for the routes that they use (RFC 3561, 6.2).

use super::Aodv;
use super::table::{Precursors, State};
use crate::routing::link::Relaying;
use crate::routing::{Addr, Context, DropReason, Packet};

/// Estimates the hops so far from the TTL, which hosts start at or just below a multiple of 32. In
/// kernel mode the last hop has been subtracted already.
fn hops_travelled(packet: &Packet) -> u8 {
    packet.ttl.wrapping_neg() % 32 + u8::from(packet.previous_hop.is_some())
}

impl Aodv {
    pub(super) fn on_packet(&mut self, cx: &mut Context<'_>, packet: Packet) {
        if packet.destination == self.me {
            self.note_data(cx, packet.source, self.me, packet.previous_hop);
            cx.deliver(packet);
        } else if !packet.destination.is_host() {
            cx.drop_packet(packet, DropReason::NoRoute);
        } else if packet.source == self.me && packet.previous_hop.is_some() && !self.config.salvage
        {
            cx.drop_packet(packet, DropReason::Loop);
        } else {
            self.route_packet(cx, packet);
        }
    }

    pub(super) fn route_packet(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let Packet { source, destination, previous_hop, .. } = packet;
        if let Some(next_hop) = self.note_data(cx, source, destination, previous_hop) {
            return cx.forward(next_hop, packet);
        }
        if let Some(offer) = self.subnets.offer_for(cx.now(), destination, &self.table)
            && self.learn(cx, &offer)
        {
            return self.route_packet(cx, packet);
        }
        if source == self.me {
            return self.search_for(cx, packet);
        }
        let repairable =
            self.table.get(destination).is_some_and(|it| it.state == State::Repairable);
        if self.searches.is_repairing(destination)
            || (repairable && self.repair(cx, destination, hops_travelled(&packet)))
        {
            return self.pending.hold(cx, packet);
        }
        if repairable {
            self.give_route_up(cx, destination);
        }
        self.errors.add(destination, previous_hop.map_or(Precursors::Several, Precursors::One));
        cx.drop_packet(packet, DropReason::NoRoute);
    }

    /// If this host's firewall drops relayed packets, the route is broken on purpose, so that the
    /// source finds another.
    pub(super) fn on_route_used(
        &mut self,
        cx: &mut Context<'_>,
        source: Addr,
        destination: Addr,
        previous_hop: Option<Addr>,
    ) {
        if self.note_data(cx, source, destination, previous_hop).is_some()
            && source != self.me
            && cx.links.relaying() >= Relaying::DropsAll
        {
            self.give_route_up(cx, destination);
        }
    }

    /// Keeps alive the routes that a packet uses, and returns its next hop.
    pub(super) fn note_data(
        &mut self,
        cx: &mut Context<'_>,
        source: Addr,
        destination: Addr,
        previous_hop: Option<Addr>,
    ) -> Option<Addr> {
        let now = cx.now();
        let until = now + self.config.active_route_timeout;
        let (relayed, two_way) = (source != self.me, self.config.two_way_routes);
        if relayed && two_way {
            // A reverse route through a different neighbour is not refreshed: that neighbour's own
            // entry may be expiring.
            match self.table.valid_mut(source) {
                Some(back) if Some(back.next_hop) == previous_hop => back.keep_until(until),
                _ => self.table.delay_deletion(now, source),
            }
            previous_hop.into_iter().for_each(|hop| self.keep_neighbour(cx, hop));
        }
        if destination == self.me {
            self.stay_active(cx);
            return None;
        }
        let Some(route) = self.table.valid_mut(destination) else {
            if relayed {
                self.table.delay_deletion(now, destination);
            }
            return None;
        };
        route.keep_until(until);
        route.used_until = until;
        let next_hop = route.next_hop;
        if two_way {
            if relayed {
                route.precursors.add(previous_hop.map_or(Precursors::Several, Precursors::One));
            }
            self.keep_neighbour(cx, next_hop);
        }
        self.stay_active(cx);
        self.watch_next_hop(cx, next_hop);
        Some(next_hop)
    }

    fn keep_neighbour(&mut self, cx: &Context<'_>, neighbour: Addr) {
        if let Some(route) = self.table.valid_mut(neighbour).filter(|it| it.next_hop == neighbour) {
            route.keep_until(cx.now() + self.config.active_route_timeout);
        }
    }

    pub(super) fn on_failed_packet(
        &mut self,
        cx: &mut Context<'_>,
        next_hop: Addr,
        packet: Packet,
    ) {
        let destination = packet.destination;
        let short_way_left =
            |hops| hops < hops_travelled(&packet) && hops <= self.config.max_repair_ttl;
        if self.config.silent_repair
            && self.table.valid(destination).is_some_and(|route| short_way_left(route.cost.hops))
        {
            // ns-2 uses the current time as its repair timeout, so a repair there hardly ever times
            // out.
            self.table.await_repair(cx, destination, self.config.delete_period / 2);
            return self.route_packet(cx, packet);
        }
        if self.config.silent_repair && self.searches.is_repairing(destination) {
            return self.pending.hold(cx, packet);
        }
        // One break returns many packets, and only the first needs to search the table.
        if !self.config.salvage
            || self.table.valid(destination).is_some_and(|route| route.next_hop == next_hop)
        {
            self.break_link(cx, next_hop);
        }
        self.on_unsent_packet(cx, packet);
    }

    pub(super) fn on_unsent_packet(&mut self, cx: &mut Context<'_>, packet: Packet) {
        if self.config.salvage {
            self.route_packet(cx, packet);
        } else {
            cx.drop_packet(packet, DropReason::LinkBroken);
        }
    }
}
