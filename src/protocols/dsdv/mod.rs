//! Destination-Sequenced Distance Vector routing; see `docs/reference/protocols/dsdv.md`.
//!
//! Loops are ruled out by one invariant: a node's route only ever moves to a newer sequence number,
//! or to a lower cost with the same one. Along the next hops, routes therefore strictly improve.

mod config;
mod discovery;
mod receive;
mod send;
mod table;
#[cfg(test)]
mod tests;
mod triggers;
mod wire;

use config::Config;
use discovery::Requests;
use send::Schedule;
use table::Table;
use wire::Entry;

use super::{Descriptor, Forwarding, Recipe};
use crate::routing::explain;
use crate::routing::link::{Scale, Sensing, Settings};
use crate::routing::{
    Addr, Context, DropReason, Event, Frame, Interests, LinkEvent, Packet, PendingQueue, Protocol,
    Rejection, RouteInfo, Setup, Time, View, earliest,
};

pub(super) static DSDV: Descriptor = Descriptor {
    name: "dsdv",
    summary: "Proactive distance vector, kept free of loops by sequence numbers",
    forwarding: Forwarding::Kernel,
    port: crate::routing::wire::PORT,
    max_header: 0,
    needs_position: false,
    is_proactive: true,
    bytes_per_node: 50,
    second_ip_header: true,
    messages: &["update", "full_dump", "beacon", "farewell"],
    configure: &|profile| {
        Recipe::boxed(Config::new(profile), |config, setup| Box::new(Dsdv::new(config, setup)))
    },
};

struct Dsdv {
    config: Config,
    me: Addr,
    /// Always even.
    sequence: u32,
    table: Table,
    schedule: Schedule,
    requests: Requests,
    pending: PendingQueue,
}

impl Dsdv {
    fn new(config: &Config, setup: &Setup) -> Self {
        Self {
            config: config.clone(),
            me: setup.address,
            sequence: 0,
            table: Table::default(),
            schedule: Schedule::new(),
            requests: Requests::new(),
            pending: PendingQueue::new(
                config.hold_per_destination,
                config.hold_total,
                config.hold_time,
            ),
        }
    }

    fn on_message(
        &mut self,
        cx: &mut Context<'_>,
        from: Addr,
        bytes: &[u8],
    ) -> Result<(), Rejection> {
        let (preamble, entries) = wire::decode(bytes)?;
        match &preamble.hello {
            Some(hello) => cx.hello_heard(from, hello),
            None => _ = cx.heard(from),
        }
        let is_new = self.follow_neighbours(cx);
        let Some(link_cost) = cx.links.cost(from) else { return Ok(()) };
        if is_new && (preamble.newcomer || self.table.get(from).is_none()) {
            self.trigger_full_dump(cx);
        }
        let mut outcome = Ok(());
        for entry in entries {
            match entry {
                Entry::Route(to, metric) if to == self.me => self.on_route_to_self(cx, metric),
                Entry::Route(to, metric) => {
                    outcome = outcome.and(self.on_route(cx, from, link_cost, to, metric));
                }
                Entry::Request(to, request) => self.on_request(cx, from, to, request),
            }
        }
        self.assume_route_to_sender(cx, from);
        outcome
    }

    /// Breaks the routes through neighbours that have gone, and says whether any has come.
    fn follow_neighbours(&mut self, cx: &mut Context<'_>) -> bool {
        let mut arrival = false;
        while let Some((neighbour, change)) = cx.link_event() {
            arrival |= change == LinkEvent::Up;
            self.on_link(cx, neighbour, change);
        }
        arrival
    }

    fn on_link(&mut self, cx: &mut Context<'_>, neighbour: Addr, changed: LinkEvent) {
        if changed != LinkEvent::Lost {
            return;
        }
        for destination in self.table.abandon(neighbour) {
            explain!(cx, destination, "the link to its next hop {neighbour} is lost");
            self.break_route(cx, destination);
        }
        // A neighbour that has only fallen silent can wait for the next update.
        if cx.links.get(neighbour).is_some_and(|link| link.lost_at() == Some(cx.now())) {
            cx.recall(neighbour);
            self.trigger_update(cx);
        }
    }

    fn on_packet(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let has_returned = packet.source == self.me && packet.previous_hop.is_some();
        if packet.destination == self.me {
            cx.deliver(packet);
        } else if has_returned && !self.config.use_link_reports {
            // Only a packet that was turned back at a broken link has reason to be here again.
            cx.drop_packet(packet, DropReason::Loop);
        } else {
            self.route_packet(cx, packet);
        }
    }

    fn route_packet(&mut self, cx: &mut Context<'_>, packet: Packet) {
        let destination = packet.destination;
        if let Some(next_hop) = self.table.next_hop(destination) {
            cx.forward(next_hop, packet);
            return self.keep_route_good(cx, destination);
        }
        self.pending.hold(cx, packet);
        self.search_for(cx, destination);
    }
}

impl Protocol for Dsdv {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        let reports = self.config.use_link_reports;
        match event {
            Event::Start => self.start(cx),
            Event::Stop => self.stop(cx),
            Event::Deadline => {
                self.pending.expire(cx);
                self.repeat_searches(cx);
                self.send_what_is_due(cx);
            }
            Event::Message { from, bytes, .. } => {
                if let Err(why) = self.on_message(cx, from, bytes) {
                    cx.reject(why);
                }
            }
            Event::Packet(packet) => self.on_packet(cx, packet),
            Event::Recalled { packet, .. } => self.route_packet(cx, packet),
            Event::SendFailed { next_hop, frame: Frame::Packet(packet) } if reports => {
                cx.link_failed(next_hop);
                self.follow_neighbours(cx);
                self.route_packet(cx, packet);
            }
            Event::SendFailed { frame: Frame::Packet(packet), .. } => {
                cx.drop_packet(packet, DropReason::LinkBroken);
            }
            Event::RouteUsed { destination, .. } => self.keep_route_good(cx, destination),
            Event::Link(neighbour, changed) => self.on_link(cx, neighbour, changed),
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        earliest([self.schedule.deadline(), self.requests.deadline(), self.pending.deadline()])
    }

    fn routes(&self, &View { now, .. }: &View<'_>) -> Vec<RouteInfo> {
        self.table.rows(now)
    }

    fn interests(&self) -> Interests {
        let config = &self.config;
        let sensing = if config.beacons {
            Sensing::hellos(config.min_beacon_interval, config.max_beacon_interval)
        } else {
            Sensing::Timeout(config.period * config.neighbour_periods)
        };
        let links = Settings { sensing, scale: Scale::FINE, heeds_probes: config.use_link_reports };
        Interests { route_use: config.requests, links, ..Interests::default() }
    }
}
