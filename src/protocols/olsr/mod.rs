//! Optimized Link State Routing, RFC 3626; see `docs/reference/protocols/olsr.md`.

mod config;
mod paths;
mod receive;
mod send;
mod table;
#[cfg(test)]
mod tests;
mod wire;

use std::time::Duration;

use config::Config;
use paths::Route;
use send::Outbox;
use table::{Neighbours, Topology};

use super::{Descriptor, Forwarding, Recipe};
use crate::routing::link::{Scale, Sensing, Settings};
use crate::routing::{
    Addr, Context, DropReason, DuplicateCache, Event, Frame, Interests, Map, Packet, PendingQueue,
    Protocol, RateLimit, RouteInfo, Setup, Time, UpdateTimer, View, earliest, explain, millis,
    secs,
};

pub(super) static OLSR: Descriptor = Descriptor {
    name: "olsr",
    summary: "Proactive link state, flooded through multipoint relays (RFC 3626)",
    forwarding: Forwarding::Kernel,
    port: wire::PORT,
    max_header: 0,
    needs_position: false,
    is_proactive: true,
    bytes_per_node: 700,
    second_ip_header: false,
    messages: &["hello", "tc", "request", "table"],
    configure: &|profile| {
        Recipe::boxed(Config::new(profile), |config, setup| Box::new(Olsr::new(config, setup)))
    },
};

/// DUP_HOLD_TIME.
const DUPLICATE_LIFETIME: Duration = secs(30);
const MAX_DUPLICATES: usize = 32_768;
/// After a calculation of routes, the next waits this long for each link that it looked at: 30 ms in
/// a mesh of 30 nodes, and half a second among 500, where some TC is always bringing news.
const PAUSE_PER_LINK: Duration = Duration::from_micros(100);
/// The same if a packet needs a route now.
const SHORT_PAUSE_PER_LINK: Duration = Duration::from_micros(10);
/// Tuples may outlive their time by this, so that one sweep finds several.
const SWEEP_GAP: Duration = millis(50);
const HELD_PER_DESTINATION: usize = 64;
const HELD_IN_ALL: usize = 256;

struct Olsr {
    config: Config,
    me: Addr,
    neighbours: Neighbours,
    topology: Topology,
    /// No tuple expires before this.
    next_expiry: Time,
    duplicates: DuplicateCache<(Addr, u16)>,

    routes: Map<Addr, Route>,
    routes_are_stale: bool,
    mprs_are_stale: bool,
    /// When routes were last calculated, and from how many links.
    calculated: (Time, u32),
    pending: PendingQueue,

    hello_due: Time,
    /// With `link_hellos`: until then they go without a HELLO, unless something has changed.
    list_due: Time,
    tc_due: Time,
    triggers: UpdateTimer,
    urgent_triggers: RateLimit,
    /// For tables.
    requests: RateLimit,
    answers: RateLimit,
    /// What the last TC named, its number, and until when one that named anybody is valid.
    advertised: Vec<wire::Link>,
    ansn: u16,
    advertised_until: Time,
    message_sequence: u16,
    packet_sequence: u16,
    outbox: Outbox,
}

impl Olsr {
    fn new(config: &Config, setup: &Setup) -> Self {
        let now_and_then = || RateLimit::new(secs(1), 3);
        Self {
            config: config.clone(),
            me: setup.address,
            neighbours: Neighbours::default(),
            topology: Topology::default(),
            next_expiry: Time::NEVER,
            duplicates: DuplicateCache::new(DUPLICATE_LIFETIME, MAX_DUPLICATES),
            routes: Map::default(),
            routes_are_stale: false,
            mprs_are_stale: false,
            calculated: (Time::ZERO, 0),
            pending: PendingQueue::new(HELD_PER_DESTINATION, HELD_IN_ALL, config.hold_time),
            hello_due: Time::NEVER,
            list_due: Time::ZERO,
            tc_due: Time::NEVER,
            triggers: UpdateTimer::default(),
            urgent_triggers: now_and_then(),
            requests: now_and_then(),
            answers: now_and_then(),
            advertised: Vec::new(),
            ansn: 0,
            advertised_until: Time::ZERO,
            message_sequence: 0,
            packet_sequence: 0,
            outbox: Outbox::default(),
        }
    }

    /// Decides anew whether the link to a neighbour can be used, and at what cost.
    fn review(&mut self, cx: &mut Context<'_>, node: Addr) {
        let (now, config) = (cx.now(), &self.config);
        let Some(neighbour) = self.neighbours.get_mut(&node) else { return };
        let cost = if now >= neighbour.symmetric_until {
            // Section 8.5.
            neighbour.two_hop.remove(|_| true);
            neighbour.selector_until = Time::ZERO;
            None
        } else if config.link_hellos {
            cx.links.cost(node)
        } else {
            (!config.use_link_reports || cx.links.is_usable(node)).then_some(1)
        };
        let before = std::mem::replace(&mut neighbour.cost, cost);
        if before == cost {
            return;
        }
        self.routes_are_stale = true;
        self.mprs_are_stale |= before.is_some() != cost.is_some();
        if cost.is_none() {
            // The routes through it must go at once. A poor link has none, and can wait.
            if !config.link_hellos || self.routes.values().any(|route| route.next_hop == node) {
                self.calculated.1 = 0;
            }
        } else if before.is_none() && !self.routes.contains_key(&node) {
            self.request_table(cx, node);
        }
        match cx.links.get(node).is_some_and(|link| link.lost_at() == Some(now)) {
            true => self.trigger_urgently(cx),
            false => self.trigger(cx),
        }
    }

    fn expire(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        for node in Vec::from_iter(self.neighbours.keys().copied()) {
            let changed = self.neighbours[&node].two_hop.expire(now);
            self.routes_are_stale |= changed;
            self.mprs_are_stale |= changed;
            self.review(cx, node);
        }
        self.neighbours.retain(|_, it| now < it.forget_at);
        self.routes_are_stale |= self.topology.prune(now, |_| true);
        let near = self.neighbours.values().map(|it| it.next_expiry(now));
        let far = self.topology.nodes.values().map(|(_, links)| links.next_expiry());
        self.next_expiry = near.chain(far).min().unwrap_or(Time::NEVER).max(now + SWEEP_GAP);
    }

    fn calculation_due(&self, pause_per_link: Duration) -> Option<Time> {
        self.routes_are_stale.then(|| self.calculated.0 + pause_per_link * self.calculated.1)
    }

    fn calculate_if_due(&mut self, cx: &mut Context<'_>, pause_per_link: Duration) {
        if self.calculation_due(pause_per_link).is_none_or(|due| cx.now() < due) {
            return;
        }
        let (routes, work) = paths::routes(self.me, &self.neighbours, &self.topology);
        (self.routes_are_stale, self.calculated) = (false, (cx.now(), work));
        let old = std::mem::replace(&mut self.routes, routes);
        for &destination in old.keys().filter(|it| !self.routes.contains_key(*it)) {
            explain!(cx, destination, "no chain of advertised links leads there any more");
            cx.withdraw_route(destination);
        }
        for (&destination, &Route { next_hop, cost, .. }) in &self.routes {
            if old.get(&destination).is_none_or(|before| before.next_hop != next_hop) {
                explain!(cx, destination, "the cheapest path leads through {next_hop}, for {cost}");
                cx.set_route(destination, next_hop);
                self.pending.take(destination).into_iter().for_each(|it| cx.forward(next_hop, it));
            }
        }
        if self.topology.is_full() {
            self.routes_are_stale =
                self.topology.prune(cx.now(), |node| self.routes.contains_key(&node));
        }
        // Without triggers, it is enough to know the MPRs when a HELLO is due.
        if !self.config.trigger_share.is_zero()
            && std::mem::take(&mut self.mprs_are_stale)
            && paths::select_mprs(&mut self.neighbours)
        {
            self.trigger(cx);
        }
    }

    fn route(&mut self, cx: &mut Context<'_>, packet: Packet) {
        self.calculate_if_due(cx, SHORT_PAUSE_PER_LINK);
        match self.routes.get(&packet.destination) {
            _ if packet.destination == self.me => cx.deliver(packet),
            Some(route) => cx.forward(route.next_hop, packet),
            None if self.config.hold_time.is_zero() => cx.drop_packet(packet, DropReason::NoRoute),
            None => self.pending.hold(cx, packet),
        }
    }
}

impl Protocol for Olsr {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        match event {
            Event::Start => self.start(cx),
            Event::Stop => self.stop(cx),
            Event::Deadline => {
                self.pending.expire(cx);
                if self.next_expiry <= cx.now() {
                    self.expire(cx);
                }
                self.calculate_if_due(cx, PAUSE_PER_LINK);
                self.send_what_is_due(cx);
            }
            Event::Message { from, bytes, .. } => {
                self.receive(cx, from, bytes).unwrap_or_else(|why| cx.reject(why))
            }
            Event::Packet(packet) | Event::Recalled { packet, .. } => self.route(cx, packet),
            Event::SendFailed { next_hop, frame: Frame::Packet(packet) }
                if self.config.use_link_reports =>
            {
                cx.link_failed(next_hop);
                self.review(cx, next_hop);
                self.route(cx, packet);
                cx.recall(next_hop);
            }
            Event::SendFailed { frame: Frame::Packet(packet), .. } => {
                cx.drop_packet(packet, DropReason::LinkBroken)
            }
            Event::Link(neighbour, _) => self.review(cx, neighbour),
            _ => {}
        }
        self.calculate_if_due(cx, PAUSE_PER_LINK);
    }

    fn deadline(&self) -> Option<Time> {
        let timers = [self.hello_due, self.tc_due, self.outbox.due, self.next_expiry];
        let calculation = self.calculation_due(PAUSE_PER_LINK);
        earliest([
            timers.into_iter().min(),
            calculation,
            self.triggers.due,
            self.pending.deadline(),
        ])
    }

    fn routes(&self, _: &View<'_>) -> Vec<RouteInfo> {
        let row = |(&destination, route): (&Addr, &Route)| {
            let is_mpr = self.neighbours.get(&destination).is_some_and(|it| it.is_mpr);
            RouteInfo {
                cost: Some(route.cost as f32),
                detail: if is_mpr { "MPR".into() } else { String::new() },
                ..RouteInfo::new(destination, route.next_hop, route.hops)
            }
        };
        self.routes.iter().map(row).collect()
    }

    fn interests(&self) -> Interests {
        let config = &self.config;
        let sensing = match config.link_hellos {
            true => Sensing::hellos(config.hello_interval / 2, config.hello_interval),
            false => Sensing::Timeout(config.hello_validity()),
        };
        let links = Settings { sensing, scale: Scale::FINE, heeds_probes: config.use_link_reports };
        Interests { links, ..Interests::default() }
    }
}
