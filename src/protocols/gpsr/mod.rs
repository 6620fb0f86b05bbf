//! Greedy Perimeter Stateless Routing; see `docs/reference/protocols/gpsr.md`.

mod config;
mod data;
mod geometry;
mod locations;
#[cfg(test)]
mod tests;
mod wire;

use std::time::Duration;

use config::Config;
use locations::Location;
use wire::Control;

use super::{Descriptor, Forwarding, Recipe};
use crate::routing::link::{Hello, Scale, Sensing, Settings};
use crate::routing::{
    Addr, Context, DuplicateCache, Event, Frame, Interests, Map, Message, PendingQueue, Position,
    Protocol, RouteInfo, Searches, Setup, Time, View, earliest, scaled, secs,
};

pub(super) static GPSR: Descriptor = Descriptor {
    name: "gpsr",
    summary: "Geographic: greedy towards the destination, and round voids by the right-hand rule",
    forwarding: Forwarding::Tunnel,
    port: crate::routing::wire::PORT,
    max_header: wire::MAX_HEADER,
    needs_position: true,
    is_proactive: false,
    bytes_per_node: 0,
    second_ip_header: false,
    messages: &["beacon", "search", "location"],
    configure: &|profile| {
        Recipe::boxed(Config::new(profile), |config, setup| Box::new(Gpsr::new(config, setup)))
    },
};

/// Longer than a copy can linger in the queues of a congested network.
const DUPLICATE_LIFETIME: Duration = secs(30);
const MAX_DUPLICATES: usize = 8192;
const HELD_PER_DESTINATION: usize = 64;
const HELD_IN_ALL: usize = 256;

struct Gpsr {
    config: Config,
    me: Addr,
    /// Metres.
    range: f64,
    position: Option<Position>,
    /// Where those in the link layer's table said they were.
    neighbours: Map<Addr, Option<Position>>,
    beacon_due: Time,
    flooded_packets: DuplicateCache<(Addr, u32)>,

    locations: Map<Addr, Location>,
    pending: PendingQueue,
    searches: Searches,
    floods: DuplicateCache<u64>,
    /// Of this node's last flood.
    sequence: u32,
    flooded_at: Option<Time>,
    owes_location: bool,
}

impl Gpsr {
    fn new(config: &Config, setup: &Setup) -> Self {
        Self {
            config: config.clone(),
            me: setup.address,
            range: setup.range.unwrap_or(config.range),
            position: None,
            neighbours: Map::default(),
            beacon_due: Time::NEVER,
            flooded_packets: DuplicateCache::new(DUPLICATE_LIFETIME, MAX_DUPLICATES),
            locations: Map::default(),
            pending: PendingQueue::new(HELD_PER_DESTINATION, HELD_IN_ALL, config.hold_time),
            searches: Searches::default(),
            floods: DuplicateCache::new(DUPLICATE_LIFETIME, MAX_DUPLICATES),
            sequence: 0,
            flooded_at: None,
            owes_location: false,
        }
    }

    fn start(&mut self, cx: &mut Context<'_>) {
        self.sequence = cx.rng().bits() as u32;
        match self.config.link_hellos {
            true => cx.start_hellos(),
            false => self.beacon_due = cx.now() + cx.rng().up_to(self.config.beacon_interval),
        }
    }

    fn tick(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        self.pending.expire(cx);
        self.flood_if_due(cx);
        if cx.hello_is_due() {
            let hello = cx.hello();
            self.beacon(cx, Some(hello));
        } else if self.beacon_due <= now {
            self.beacon_due = now + scaled(self.config.beacon_interval, cx.rng().uniform(0.5, 1.5));
            self.beacon(cx, None);
        }
    }

    /// It is also the time to forget.
    fn beacon(&mut self, cx: &mut Context<'_>, hello: Option<Hello>) {
        cx.send(Message::broadcast(
            "beacon",
            Control::Beacon { position: self.position, hello }.encode(),
        ));
        self.neighbours.retain(|&node, _| cx.links.get(node).is_some());
        self.locations.retain(|_, it| cx.now() - it.heard_at < self.config.lifetime);
    }

    fn note_neighbour(&mut self, cx: &Context<'_>, node: Addr, position: Option<Position>) {
        if cx.links.get(node).is_some() && self.neighbours.insert(node, position).is_none() {
            self.neighbours.retain(|&node, _| cx.links.get(node).is_some());
        }
    }

    fn on_message(&mut self, cx: &mut Context<'_>, from: Addr, bytes: &[u8]) {
        match Control::decode(bytes) {
            Ok(Control::Beacon { position, hello }) => {
                match hello {
                    Some(hello) => cx.hello_heard(from, &hello),
                    None => _ = cx.heard(from),
                }
                self.note_neighbour(cx, from, position);
            }
            Ok(Control::Location { node, sequence, position, wanted }) => {
                self.on_location(cx, (node, sequence), position, &wanted, bytes)
            }
            Err(why) => cx.reject(why),
        }
    }
}

impl Protocol for Gpsr {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        match event {
            Event::Start => self.start(cx),
            Event::Stop if self.config.link_hellos => {
                let farewell = cx.farewell();
                self.beacon(cx, Some(farewell));
            }
            Event::Deadline => self.tick(cx),
            Event::Position(fix) => {
                self.position = fix.map(|fix| geometry::set_apart(self.me, fix.position))
            }
            Event::Message { from, bytes, .. } => self.on_message(cx, from, bytes),
            Event::Packet(packet) => self.on_packet(cx, packet),
            Event::SendFailed { next_hop, frame: Frame::Packet(packet) } => {
                cx.link_failed(next_hop);
                self.reroute(cx, packet);
                cx.recall(next_hop);
            }
            Event::Recalled { packet, .. } => self.reroute(cx, packet),
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Time> {
        earliest([Some(self.beacon_due), self.flood_due(), self.pending.deadline()])
    }

    fn interests(&self) -> Interests {
        let Config { beacon_interval: interval, patience, link_hellos, .. } = self.config;
        let sensing = match link_hellos {
            true => {
                Sensing::Hellos { min_interval: interval / 2, max_interval: interval, patience }
            }
            false => Sensing::Timeout(scaled(interval, patience)),
        };
        Interests {
            position: true,
            links: Settings::new(sensing, Scale::FINE),
            ..Interests::default()
        }
    }

    fn routes(&self, &View { now, links }: &View<'_>) -> Vec<RouteInfo> {
        let located =
            self.locations.keys().filter_map(|&it| Some((it, self.location(now, it)?.position)));
        let places = Map::from_iter(located.chain(self.usable(links).map(|it| (it.0, it.1))));
        let row = |(destination, place): (Addr, Option<Position>)| {
            let view =
                self.position.zip(place).map(|(here, target)| self.view(now, links, here, target));
            let next_hop = view.as_ref().and_then(|view| view.greedy(destination));
            let way = view.map_or("flood", |_| next_hop.map_or("perimeter", |_| "greedy"));
            let place = place.map_or("no fix".into(), |it| {
                format!("{:.5},{:.5}", it.latitude(), it.longitude())
            });
            let detail = format!("{way}; {place}");
            RouteInfo {
                next_hop,
                hops: None,
                detail,
                ..RouteInfo::new(destination, destination, 0)
            }
        };
        places.into_iter().map(row).collect()
    }
}
