//! DST and BEST, the source-tracing protocols of Raju and Garcia-Luna-Aceves.
//!
//! A node reports the distance and the second-to-last hop of each of its routes, from which a
//! neighbour traces whole paths and refuses those that loop. BEST keeps routes to everyone; DST
//! finds them on demand.

mod config;
mod data;
mod discovery;
mod neighbours;
mod receive;
mod recovery;
mod send;
mod table;
#[cfg(test)]
mod tests;
mod wire;

use std::time::Duration;

use config::{Best, Common, Dst};
use discovery::Discovery;
use neighbours::TableVersions;
use recovery::{Recovery, Refused};
use send::Outbox;
use table::{RouteChange, Table};
use wire::Entry;

use super::{Descriptor, Forwarding, Recipe};
use crate::routing::link;
use crate::routing::wire::{PORT, WireId};
use crate::routing::{
    Addr, Context, DuplicateCache, Event, Frame, Interests, PendingQueue, Protocol, RouteInfo,
    Setup, Time, View, earliest, millis,
};

pub(super) static DST: Descriptor = Descriptor {
    name: "dst",
    summary: "Dynamic source tree: source tracing, on demand",
    forwarding: Forwarding::Kernel,
    port: PORT,
    max_header: 0,
    needs_position: false,
    is_proactive: false,
    bytes_per_node: 450,
    second_ip_header: false,
    messages: &["update", "query", "request", "beacon"],
    configure: &|profile| {
        Recipe::boxed((Common::new(profile), Dst::new(profile)), |(common, dst), setup| {
            Box::new(SourceTracing::dst(common, dst, setup))
        })
    },
};

pub(super) static BEST: Descriptor = Descriptor {
    name: "best",
    summary: "Bandwidth-efficient source tracing: routes to everyone, with few updates",
    is_proactive: true,
    bytes_per_node: 450,
    second_ip_header: false,
    configure: &|profile| {
        Recipe::boxed((Common::new(profile), Best::new(profile)), |(common, best), setup| {
            Box::new(SourceTracing::best(common, best, setup))
        })
    },
    ..DST
};

/// Spreads the first updates of nodes that start together.
const GREETING_DELAY: Duration = millis(500);

#[derive(Debug)]
enum Variant {
    Dst(Box<Discovery>),
    Best(Best, Box<Recovery>),
}

#[derive(Debug)]
struct SourceTracing {
    me: Addr,
    id: WireId,
    config: Common,
    variant: Variant,
    table: Table,
    versions: TableVersions,
    outbox: Outbox,
    pending: PendingQueue,
    /// The previous hops whose data has lately caused an update.
    corrected: DuplicateCache<Option<Addr>>,
    /// When to stop waiting for the rest of a long table.
    assembled_by: Option<Time>,
    refused: Option<Refused>,
    /// Scratch space, kept to save allocations.
    entries: Vec<Entry>,
    changes: Vec<RouteChange>,
}

impl SourceTracing {
    fn dst(config: &Common, dst: &Dst, setup: &Setup) -> Self {
        let variant = Variant::Dst(Box::new(Discovery::new(setup.address, dst)));
        let pending = PendingQueue::new(dst.buffer_size, dst.buffer_size, dst.buffer_timeout);
        Self::new(config, variant, pending, dst.queries_per_message, setup)
    }

    fn best(config: &Common, best: &Best, setup: &Setup) -> Self {
        let pending = PendingQueue::new(best.buffer_size, best.buffer_size, best.buffer_timeout);
        let recovery = Box::new(Recovery::new(setup.address, best.query_interval));
        Self::new(config, Variant::Best(best.clone(), recovery), pending, 1, setup)
    }

    fn new(
        config: &Common,
        variant: Variant,
        pending: PendingQueue,
        queries_per_message: usize,
        setup: &Setup,
    ) -> Self {
        let me = setup.address;
        let id = if let Variant::Dst(_) = variant { WireId::Dst } else { WireId::Best };
        Self {
            me,
            id,
            config: config.clone(),
            variant,
            table: Table::new(me),
            versions: TableVersions::default(),
            outbox: Outbox::new(id, config, queries_per_message),
            pending,
            corrected: DuplicateCache::new(config.check_interval, link::CAPACITY),
            assembled_by: None,
            refused: None,
            entries: Vec::new(),
            changes: Vec::new(),
        }
    }

    /// Without hellos, BEST makes itself known by an update. Neighbours that knew it before a
    /// restart would see no change in that, so it may ask for their tables.
    fn greet(&mut self, cx: &mut Context<'_>) {
        if !self.config.beacons && matches!(self.variant, Variant::Best(..)) {
            if self.config.request_tables {
                self.outbox.want_all();
            }
            self.outbox.update_within(cx, GREETING_DELAY);
        }
    }

    fn on_deadline(&mut self, cx: &mut Context<'_>) {
        if self.assembled_by.is_some_and(|at| at <= cx.now()) {
            self.settle(cx);
        }
        self.trust_reply(cx);
        self.pending.expire(cx);
        if let Variant::Dst(discovery) = &mut self.variant {
            discovery.expire(cx, &mut self.outbox, &mut self.pending);
        }
        self.outbox.flush(cx, &mut self.table);
        if cx.hello_is_due() {
            let hello = cx.hello();
            self.send_hello(cx, hello);
        }
    }
}

impl Protocol for SourceTracing {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        match event {
            Event::Start => {
                cx.start_hellos();
                self.greet(cx);
            }
            Event::InterfaceUp => self.greet(cx),
            Event::Stop => {
                let farewell = cx.farewell();
                self.send_hello(cx, farewell);
            }
            Event::Deadline => self.on_deadline(cx),
            Event::Message { from, bytes, .. } => self.on_message(cx, from, bytes),
            Event::Packet(packet) => self.on_packet(cx, packet),
            Event::RouteUsed { source, destination, previous_hop } => {
                self.on_route_used(cx, source, destination, previous_hop);
            }
            Event::Link(neighbour, event) => self.follow_links(cx, Some((neighbour, event))),
            Event::SendFailed { next_hop, frame } => {
                cx.link_failed(next_hop);
                self.follow_links(cx, None);
                if let Frame::Packet(packet) = frame {
                    self.on_returned(cx, packet);
                }
            }
            Event::Recalled { packet, .. } => self.on_returned(cx, packet),
            Event::Overheard { .. } | Event::Position(_) => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        let searches = match &self.variant {
            Variant::Dst(discovery) => discovery.deadline(),
            Variant::Best(..) => None,
        };
        let settling = earliest([self.assembled_by, self.refused.map(|it| it.until)]);
        earliest([self.outbox.deadline(), self.pending.deadline(), settling, searches])
    }

    fn interests(&self) -> Interests {
        Interests { route_use: true, links: self.config.links(), ..Interests::default() }
    }

    fn routes(&self, _: &View<'_>) -> Vec<RouteInfo> {
        self.table.rows(self.config.beacons)
    }
}
