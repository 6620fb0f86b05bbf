//! Data packets, and the two checks that end loops.

use super::table::Upstream;
use super::{SourceTracing, Variant};
use crate::routing::explain;
use crate::routing::{Addr, Context, DropReason, Packet};

impl SourceTracing {
    pub(super) fn on_packet(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let Packet { source, destination, previous_hop, .. } = packet;
        if destination == self.me {
            return cx.deliver(packet);
        }
        let Some(successor) = self.table.successor(destination) else {
            return self.on_no_route(cx, packet);
        };
        if self.on_use(cx, source, destination, previous_hop, successor) {
            cx.forward(successor, packet);
        } else {
            cx.drop_packet(packet, DropReason::Loop);
        }
    }

    /// The kernel has forwarded the packet already, so only the update can end a loop.
    pub(super) fn on_route_used(
        &mut self,
        cx: &mut Context<'_>,
        source: Addr,
        destination: Addr,
        previous_hop: Option<Addr>,
    ) {
        if let Some(successor) = self.table.successor(destination) {
            self.on_use(cx, source, destination, previous_hop, successor);
        }
    }

    /// Gives a packet that the next hop did not take a second chance, if the profile allows.
    pub(super) fn on_returned(&mut self, cx: &mut Context<'_>, packet: Packet) {
        match self.table.successor(packet.destination) {
            _ if !self.config.salvage => cx.drop_packet(packet, DropReason::LinkBroken),
            Some(successor) => cx.forward(successor, packet),
            None => self.hold(cx, packet),
        }
    }

    /// Checks data that takes one of our routes, and says whether it may go on.
    fn on_use(
        &mut self,
        cx: &mut Context<'_>,
        source: Addr,
        destination: Addr,
        previous_hop: Option<Addr>,
        successor: Addr,
    ) -> bool {
        if let Variant::Dst(discovery) = &mut self.variant
            && self.config.beacons
            && cx.links.get(successor).is_some_and(|link| link.is_poor(cx.now()))
        {
            discovery.seek_detour(cx, &mut self.outbox, destination);
        }
        let Some(neighbour) = previous_hop else { return true };
        let (needs_update, may_go_on) = match self.table.check(neighbour, destination) {
            Upstream::Agrees => (false, true),
            Upstream::Unreported => (self.config.check_unreported || source == self.me, true),
            Upstream::Outdated => (true, self.config.salvage),
            Upstream::Contradicts => (true, false),
        };
        if needs_update {
            explain!(
                cx,
                destination,
                "data from {neighbour} contradicts the path that it reported"
            );
            self.correct(cx, previous_hop);
        }
        may_go_on
    }

    fn on_no_route(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let is_relayed = packet.source != self.me || packet.previous_hop.is_some();
        // A DST relay that has never heard of the destination searches as a source does.
        let is_expected_to_know =
            matches!(self.variant, Variant::Best(..)) || self.table.knows(packet.destination);
        if is_relayed && is_expected_to_know {
            self.correct(cx, packet.previous_hop);
            if !self.config.salvage {
                return cx.drop_packet(packet, DropReason::NoRoute);
            }
        }
        self.hold(cx, packet);
    }

    fn hold(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let destination = packet.destination;
        if let Variant::Best(_, recovery) = &mut self.variant {
            recovery.ask(cx, &mut self.outbox, destination);
        }
        match &mut self.variant {
            Variant::Dst(discovery) if destination.is_host() => {
                self.pending.hold(cx, packet);
                discovery.seek(cx, &mut self.outbox, &self.pending, destination);
            }
            Variant::Best(best, _) if best.buffer_size > 0 => self.pending.hold(cx, packet),
            _ => cx.drop_packet(packet, DropReason::NoRoute),
        }
    }

    /// Sends our table to a neighbour that seems to have missed it. The stale table may as well be
    /// our copy of the neighbour's, and then its packets go on failing unless we ask for that too.
    fn correct(&mut self, cx: &mut Context<'_>, neighbour: Option<Addr>) {
        if !self.corrected.is_new(cx.now(), neighbour) {
            return;
        }
        let asked = neighbour.filter(|_| self.config.request_tables);
        match (&self.variant, neighbour) {
            (Variant::Best(best, _), Some(neighbour)) if best.unicast_corrections => {
                self.outbox.correct(cx, &mut self.table, neighbour, asked);
            }
            _ => {
                self.outbox.update(cx);
                asked.inspect(|&neighbour| self.outbox.want(cx, neighbour, 1));
            }
        }
    }
}
