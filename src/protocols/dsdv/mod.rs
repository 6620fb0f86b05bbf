//! Destination-Sequenced Distance Vector routing; see `docs/protocols/dsdv.md`.
//!
//! Loops are ruled out by one invariant: a node's route only ever moves to a newer sequence number,
//! or to a lower cost with the same one. Along the next hops, routes therefore strictly improve.

mod advertise;
mod config;
mod learn;
mod requests;
mod table;
#[cfg(test)]
mod tests;
mod triggers;
mod wire;

use advertise::Schedule;
use config::Config;
use requests::Requests;
use table::Table;
use wire::Entry;

use super::{Descriptor, Forwarding, Recipe};
use crate::routing::neighbours::{Change, Neighbours, Settings};
use crate::routing::{
    Addr, Context, DropReason, Event, Frame, LinkEvent, NeighbourInfo, Packet, PendingQueue,
    Protocol, Rejection, RouteInfo, Setup, Time, earliest,
};

pub(super) static DSDV: Descriptor = Descriptor {
    name: "dsdv",
    summary: "Proactive distance vector, kept free of loops by sequence numbers",
    forwarding: Forwarding::Kernel,
    port: crate::routing::wire::PORT,
    max_header: 0,
    needs_position: false,
    configure: |profile| {
        Recipe::boxed(Config::new(profile), |config, setup| Box::new(Dsdv::new(config, setup)))
    },
};

struct Dsdv {
    config: Config,
    me: Addr,
    /// Always even.
    sequence: u32,
    neighbours: Neighbours,
    table: Table,
    schedule: Schedule,
    requests: Requests,
    pending: PendingQueue,
}

impl Dsdv {
    fn new(config: &Config, setup: &Setup) -> Self {
        let settings = if config.beacons {
            Settings::checked(config.min_beacon_interval, config.max_beacon_interval)
        } else {
            Settings::plain(config.period * config.neighbour_periods)
        };
        Self {
            config: config.clone(),
            me: setup.address,
            sequence: 0,
            neighbours: Neighbours::new(setup.address, settings),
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
        match &preamble.beacon {
            Some(beacon) => self.neighbours.on_beacon(cx, from, beacon),
            None => _ = self.neighbours.heard(cx, from),
        }
        let is_new = self.follow_neighbours(cx);
        let Some(link_cost) = self.neighbours.cost(from) else { return Ok(()) };
        if is_new && (preamble.newcomer || self.table.get(from).is_none()) {
            self.welcome(cx);
        }
        let mut outcome = Ok(());
        for entry in entries {
            match entry {
                Entry::Route(to, metric) if to == self.me => self.on_rumour_of_self(cx, metric),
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
        while let Some((neighbour, change)) = self.neighbours.pop_change() {
            arrival |= change == Change::Up;
            if change == Change::Down {
                for destination in self.table.abandon(neighbour) {
                    self.break_route(cx, destination);
                }
            }
        }
        arrival
    }

    fn on_link(&mut self, cx: &mut Context<'_>, neighbour: Addr, news: LinkEvent) {
        let was_usable = self.neighbours.is_usable(neighbour);
        self.neighbours.on_link(cx, neighbour, news);
        self.follow_neighbours(cx);
        if was_usable && news == LinkEvent::Lost {
            cx.recall(neighbour);
            self.hasten(cx);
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
            return cx.forward(next_hop, packet);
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
            Event::Stop => self.say_farewell(cx),
            Event::InterfaceUp => self.neighbours.greet(cx),
            Event::Deadline => {
                self.neighbours.expire(cx);
                self.follow_neighbours(cx);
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
                self.on_link(cx, next_hop, LinkEvent::Lost);
                self.route_packet(cx, packet);
            }
            Event::SendFailed { frame: Frame::Packet(packet), .. } => {
                cx.drop_packet(packet, DropReason::LinkBroken);
            }
            Event::Link(neighbour, news) if reports => self.on_link(cx, neighbour, news),
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        earliest([
            self.schedule.deadline(),
            self.neighbours.deadline(),
            self.requests.deadline(),
            self.pending.deadline(),
        ])
    }

    fn routes(&self, now: Time) -> Vec<RouteInfo> {
        self.table.rows(now)
    }

    fn neighbours(&self, now: Time) -> Vec<NeighbourInfo> {
        self.neighbours.rows(now)
    }
}
