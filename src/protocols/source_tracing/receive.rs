//! Control messages and link events, and the updates that they call for.

use std::mem::take;
use std::time::Duration;

use smallvec::SmallVec;

use super::table::RouteChange;
use super::wire::{self, Head, Part, UNREACHABLE, Version};
use super::{SourceTracing, Variant};
use crate::routing::explain;
use crate::routing::link::Hello;
use crate::routing::link::units;
use crate::routing::{Addr, Context, LinkEvent, Message, Rejection, millis};

/// How long route selection waits for the rest of a table that takes several datagrams: eight full
/// frames at 1 Mb/s.
const ASSEMBLY_TIME: Duration = millis(100);
/// How often a neighbour's table is requested before its next hello. Measured: half or twice this
/// delivers the same.
const REQUEST_TRIES: u8 = 3;

impl SourceTracing {
    pub(super) fn on_message(&mut self, cx: &mut Context<'_>, from: Addr, bytes: &[u8]) {
        if from == self.me || !from.is_host() {
            return;
        }
        match wire::decode(self.id, bytes, &mut self.entries) {
            Ok(Head::Table(part)) => self.on_table(cx, from, &part),
            Ok(Head::Hello(hello, version)) => self.on_hello(cx, from, &hello, version),
            Ok(Head::Request(wanted)) if wanted.contains(&self.me) => self.outbox.update(cx),
            Ok(Head::Request(_)) => {}
            Err(why) => cx.reject(why),
        }
    }

    fn on_table(&mut self, cx: &mut Context<'_>, from: Addr, part: &Part) {
        let now = cx.now();
        if part.wants_all || part.wanted.contains(&self.me) {
            self.outbox.update(cx);
        }
        if let Variant::Dst(discovery) = &self.variant
            && discovery.ignores(&self.table, &part.queries_and_replies)
        {
            return;
        }
        cx.heard(from);
        self.follow_links(cx, None);
        let Some(cost) = cx.links.cost(from) else { return };
        if !self.table.report(now, (from, units(cost) as u16), part.range(), &self.entries) {
            cx.reject(Rejection::TableFull);
        }
        if !self.config.beacons || self.versions.received(from, part) {
            self.outbox.stop_wanting(from);
        }
        if !part.is_last() {
            // Half a table has broken paths, which would be withdrawn only to come back.
            self.assembled_by.get_or_insert(now + ASSEMBLY_TIME);
            return;
        }
        if self.config.correct_paths {
            self.table.correct_paths_through(from);
        }
        let old_distances: SmallVec<[u16; wire::MAX_QUERIES]> = part
            .queries_and_replies
            .iter()
            .map(|item| self.table.distance(item.ends().1))
            .collect();
        self.settle(cx);
        part.queries_and_replies.iter().for_each(|&item| self.note_refusal(now, from, item));
        match &mut self.variant {
            Variant::Dst(discovery) => {
                for (&item, old_distance) in part.queries_and_replies.iter().zip(old_distances) {
                    if let Some(next) = discovery.react(now, &self.table, item, old_distance) {
                        self.outbox.push(cx, next);
                    }
                }
            }
            Variant::Best(best, recovery) => {
                for &item in &part.queries_and_replies {
                    recovery.react(cx, &mut self.outbox, &self.table, item);
                }
                if best.announce_all && self.table.could_help(from) {
                    self.outbox.update(cx);
                }
            }
        }
    }

    fn on_hello(&mut self, cx: &mut Context<'_>, from: Addr, hello: &Hello, version: Version) {
        cx.hello_heard(from, hello);
        self.table.heard(cx.now(), from);
        self.follow_links(cx, None);
        // DST can do without a neighbour's table, but not with a wrong one.
        let is_dispensable = matches!(self.variant, Variant::Dst(_));
        if cx.links.is_usable(from)
            && !self.versions.is_current(from, version).unwrap_or(is_dispensable)
        {
            self.outbox.want(cx, from, REQUEST_TRIES);
        }
    }

    pub(super) fn send_hello(&self, cx: &mut Context<'_>, hello: Hello) {
        let head = Head::Hello(hello, self.outbox.version());
        cx.send(Message::broadcast("beacon", wire::encode(self.id, &head)));
    }

    /// Applies what has become of the neighbours, beginning with the current event.
    ///
    /// A new one gets its column only with its table. Without, it would offer the shortest way to
    /// itself and none beyond, and so void every path that runs through it.
    pub(super) fn follow_links(
        &mut self,
        cx: &mut Context<'_>,
        mut first: Option<(Addr, LinkEvent)>,
    ) {
        let mut changed = false;
        while let Some((neighbour, change)) = first.take().or_else(|| cx.link_event()) {
            match (change, cx.links.cost(neighbour)) {
                (LinkEvent::Lost, _) | (_, None) => {
                    self.table.remove_neighbour(neighbour);
                    self.versions.forget(neighbour);
                    self.outbox.stop_wanting(neighbour);
                    changed = true;
                }
                (LinkEvent::Up, _) => {
                    if self.config.beacons && matches!(self.variant, Variant::Best(..)) {
                        self.outbox.want(cx, neighbour, REQUEST_TRIES);
                    }
                }
                (_, Some(cost)) => {
                    self.table.set_link(
                        neighbour,
                        units(cost) as u16,
                        cx.links.is_suspect(neighbour),
                    );
                    changed = true;
                }
            }
        }
        if changed {
            self.settle(cx);
        }
    }

    /// Recomputes the routes, and acts on those that changed.
    pub(super) fn settle(&mut self, cx: &mut Context<'_>) {
        self.assembled_by = None;
        self.outbox.set_neighbour_count(cx.links.count_usable());
        let mut changes = take(&mut self.changes);
        self.table.settle(cx.now(), &mut changes);
        for change in changes.drain(..) {
            if change.is_first {
                cx.links.node_joined(cx.now());
            }
            self.install(cx, &change);
            self.announce(cx, &change);
        }
        self.changes = changes;
    }

    fn install(&mut self, cx: &mut Context<'_>, change: &RouteChange) {
        let destination = change.destination;
        match change.successor {
            same if same == change.old_successor => {}
            Some(via) => explain!(
                cx,
                destination,
                "the shortest loop-free path is via {via}, at distance {}",
                change.distance
            ),
            None => explain!(
                cx,
                destination,
                "no neighbour reports a loop-free path that is the shortest"
            ),
        }
        match (change.old_successor, change.successor) {
            (old, new) if old == new => {}
            (_, None) => cx.withdraw_route(destination),
            (Some(_), Some(successor)) => cx.set_route(destination, successor),
            (None, Some(successor)) => {
                cx.set_route(destination, successor);
                for packet in self.pending.take(destination) {
                    cx.forward(successor, packet);
                }
                if let Variant::Dst(discovery) = &mut self.variant {
                    discovery.found(destination);
                }
            }
        }
    }

    /// Triggers an update if a change needs one. Only a longer distance can cause a loop, so most
    /// other changes are not sent.
    fn announce(&mut self, cx: &mut Context<'_>, change: &RouteChange) {
        // Where lost updates are repaired, what the neighbours believe is what was announced.
        let believed =
            if self.config.beacons { change.announced_distance } else { change.old_distance };
        match &self.variant {
            _ if change.distance > believed => self.outbox.update(cx),
            Variant::Best(..) if change.old_distance == UNREACHABLE => self.outbox.update(cx),
            Variant::Best(best, _) if best.announce_all => {
                self.outbox.update_within(cx, best.announce_delay);
            }
            _ => {}
        }
    }
}
