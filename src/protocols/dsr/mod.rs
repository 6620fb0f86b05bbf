//! Dynamic Source Routing (RFC 4728): routes are found on demand and carried by the packets.
//!
//! `discovery`, `data`, `maintenance`, `learning`, `buffers` and `one_way` each hold one part of
//! [`Dsr`]'s behaviour; the other modules are its tables. See `docs/reference/protocols/dsr.md`.

mod backoff;
mod buffers;
mod config;
mod data;
mod discovery;
mod expiring;
mod flows;
mod hold_down;
mod learning;
mod maintenance;
mod one_way;
mod path;
mod table;
mod wire;

use std::collections::VecDeque;
use std::time::Duration;

use self::backoff::Searches;
use self::buffers::{Postponed, Salvage};
use self::config::Config;
use self::expiring::Recent;
use self::flows::Flows;
use self::hold_down::{Class, LinkHistory, NEIGHBOUR_MEMORY};
use self::one_way::Unacknowledged;
use self::table::RouteCache;
use self::wire::{Control, RouteError};
use super::{Descriptor, Forwarding, Recipe};
use crate::routing::link::{Scale, Sensing, Settings};
use crate::routing::{
    Addr, Context, DuplicateCache, Event, Interests, LinkEvent, Message, PendingQueue, Protocol,
    RateLimit, Rejection, RouteInfo, Set, Setup, Time, View, earliest, secs,
};

pub(super) static DSR: Descriptor = Descriptor {
    name: "dsr",
    summary: "Dynamic Source Routing (RFC 4728): on demand, with the route in each packet",
    forwarding: Forwarding::Tunnel,
    port: crate::routing::wire::PORT,
    max_header: wire::MAX_HEADER,
    needs_position: false,
    is_proactive: false,
    bytes_per_node: 0,
    second_ip_header: true,
    messages: &["rreq", "rrep", "rerr", "ack"],
    configure: &|profile| {
        Recipe::boxed(Config::new(profile), |config, setup| Box::new(Dsr::new(config, setup)))
    },
};

/// Longer than a request can lie in the queues of a congested network.
const REQUEST_MEMORY: Duration = secs(30);
/// How many times longer a reply is waited for on a congested channel. Measured: half or twice this
/// delivers the same.
const CONGESTED_WAIT_FACTOR: u32 = 8;
/// GratReplyHoldoff, section 9.
const SHORTENING_HOLDOFF: Duration = secs(1);

struct Dsr {
    me: Addr,
    config: Config,
    cache: RouteCache,
    flows: Flows,
    link_history: LinkHistory,
    searches: Searches,

    /// This node's own packets without a route.
    pending: PendingQueue,
    /// Other nodes' packets, and anyone's messages, that lost their route here. Oldest first.
    salvage_buffer: VecDeque<Salvage>,
    next_check: Option<Time>,
    /// The cache's version when the waiting packets were last tried against it.
    checked_version: u64,
    /// Soonest first.
    postponed: VecDeque<(Time, Postponed)>,

    request_id: u16,
    /// By initiator, id and target, and for this node's own answers, which copy.
    seen_requests: DuplicateCache<(Addr, u16, Addr, u8)>,
    /// For the next request to carry, each with the time when it becomes stale. Oldest first.
    recent_errors: VecDeque<(Time, RouteError)>,
    /// By who was told, and about which node.
    errors_sent: DuplicateCache<(Addr, Addr)>,
    error_limit: RateLimit,
    shortened_routes: DuplicateCache<u64>,
    /// Packets and routes that have already been added to the cache.
    already_learnt: Recent,

    unacknowledged: Unacknowledged,
    /// With `one_way_links`: the hops that have arrived, and which copy.
    hops_seen: DuplicateCache<(u64, u8)>,
}

impl Dsr {
    fn new(config: &Config, setup: &Setup) -> Self {
        let config = &config.in_effect();
        let Config { buffer_per_destination, buffer_size, buffer_timeout, .. } = *config;
        Self {
            me: setup.address,
            config: config.clone(),
            cache: RouteCache::new(config),
            flows: Flows::new(config),
            link_history: LinkHistory::new(config),
            searches: Searches::new(config),
            pending: PendingQueue::new(buffer_per_destination, buffer_size, buffer_timeout),
            salvage_buffer: VecDeque::new(),
            next_check: None,
            checked_version: 0,
            postponed: VecDeque::new(),
            request_id: 0,
            seen_requests: DuplicateCache::new(REQUEST_MEMORY, 8192),
            recent_errors: VecDeque::new(),
            errors_sent: DuplicateCache::new(config.error_holdoff, 1024),
            error_limit: rate_limit(config.error_rate),
            shortened_routes: DuplicateCache::new(SHORTENING_HOLDOFF, 64),
            already_learnt: Recent::default(),
            unacknowledged: Unacknowledged::default(),
            hops_seen: DuplicateCache::new(config.ack_timeout * 4, 8192),
        }
    }

    fn receive(
        &mut self,
        cx: &mut Context<'_>,
        from: Addr,
        ttl: u8,
        bytes: &[u8],
    ) -> Result<(), Rejection> {
        match Control::decode(bytes)? {
            _ if from == self.me => {}
            Control::Request(request) if request.record.last() == Some(&from) => {
                let near = request.record.len() == 1 || request.target == self.me;
                self.admit(cx, from, if near { Class::NearRequest } else { Class::FarRequest })?;
                self.receive_request(cx, from, ttl, request);
            }
            Control::RoutedMessage(message, route) if self.config.one_way_links => {
                if !self.is_hop_to_me(from, &route) {
                    return Ok(());
                }
                // Acknowledgements come as fast as data does, and are not acknowledged.
                let is_ack = message.ack.is_some();
                if !is_ack {
                    self.admit(cx, from, Class::RoutedMessage)?;
                }
                if is_ack || self.acknowledge(cx, from, one_way::message_key(bytes)) {
                    self.receive_routed(cx, message, route);
                }
            }
            Control::RoutedMessage(message, route) if self.is_hop_to_me(from, &route) => {
                self.admit(cx, from, Class::RoutedMessage)?;
                cx.link_confirmed(from);
                self.receive_routed(cx, message, route);
            }
            Control::Farewell(node) if node == from && from.is_host() => {
                self.admit(cx, from, Class::RoutedMessage)?;
                self.lose_neighbour(cx, from);
            }
            _ => return Err(Rejection::Malformed),
        }
        Ok(())
    }

    fn admit(&mut self, cx: &mut Context<'_>, from: Addr, class: Class) -> Result<(), Rejection> {
        if self.config.neighbour_rate == 0 {
            return Ok(());
        }
        cx.heard(from);
        self.link_history.admit(cx.now(), from, class).then_some(()).ok_or(Rejection::TableFull)
    }

    fn is_hop_to_me(&self, from: Addr, route: &wire::Route) -> bool {
        route.nodes[route.receiver - 1..=route.receiver] == [from, self.me]
    }
}

impl Protocol for Dsr {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        // On a congested channel links fail by collisions, which says little of their future.
        (self.searches.wait_factor, self.link_history.distrust_time) = match cx
            .links
            .is_congested(cx.now())
        {
            true => (CONGESTED_WAIT_FACTOR, self.config.distrust_time.min(self.config.down_time)),
            false => (1, self.config.distrust_time),
        };
        match event {
            Event::Overheard { frame, .. } => self.overhear(cx, &frame),
            Event::Packet(packet) => self.route_packet(cx, packet),
            Event::Message { from, ttl, bytes, .. } => {
                if let Err(why) = self.receive(cx, from, ttl, bytes) {
                    cx.reject(why);
                }
            }
            Event::Deadline => self.wake(cx),
            Event::SendFailed { next_hop, frame } => self.send_failed(cx, next_hop, frame),
            Event::Recalled { packet, .. } => self.salvage_packet(cx, packet),
            Event::Link(neighbour, LinkEvent::Lost) => self.give_link_up(cx, neighbour),
            // Neighbours may still remember the ids from before a restart.
            Event::Start => self.request_id = cx.rng().bits() as u16,
            Event::Stop => cx.send(Message::broadcast("rerr", wire::farewell(self.me))),
            // A link that is only suspect keeps its packets, so a stall costs nothing.
            Event::Link(..) | Event::InterfaceUp | Event::RouteUsed { .. } | Event::Position(_) => {
            }
        }
    }

    fn deadline(&self) -> Option<Time> {
        let postponed = self.postponed.front().map(|&(due, _)| due);
        earliest([self.next_check, postponed, self.unacknowledged.deadline()])
    }

    fn interests(&self) -> Interests {
        let never = Duration::ZERO;
        let sensing =
            Sensing::OnDemand { memory: NEIGHBOUR_MEMORY, flapping: never, hold_down: never };
        let links = Settings::new(sensing, Scale::FINE);
        Interests { overhearing: self.config.overhearing, links, ..Interests::default() }
    }

    fn routes(&self, &View { now, .. }: &View<'_>) -> Vec<RouteInfo> {
        let mut routes: Set<&[Addr]> = self.flows.in_use(now).map(|path| &path[..]).collect();
        let in_use = routes.len();
        routes.extend(self.cache.paths(now).map(|path| &path[..]));
        let describe = |(index, path): (usize, &[Addr])| {
            let hops = path.len() - 1;
            let relays: Vec<_> = path[1..hops].iter().map(Addr::to_string).collect();
            let detail = if hops > 1 { format!("via {}", relays.join(" ")) } else { String::new() };
            let route = RouteInfo::new(path[hops], path[1], hops as u32);
            RouteInfo { active: index < in_use, detail, ..route }
        };
        routes.into_iter().enumerate().map(describe).collect()
    }
}

/// `per_second` on average and two seconds' worth at once, or no limit for 0.
fn rate_limit(per_second: u32) -> RateLimit {
    RateLimit::new(secs(1).checked_div(per_second).unwrap_or_default(), 2 * per_second)
}

#[cfg(test)]
mod tests;
