//! AODV (RFC 3561), and TAODV, which steers its requests by position and load.
//!
//! One struct holds the state, and each file beside this one handles one kind of event.

mod config;
mod data;
mod discovery;
mod extensions;
mod flood_control;
mod hello;
mod links;
mod maintenance;
mod neighbours;
mod reply;
mod request;
mod subnets;
mod table;
mod taodv;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::VecDeque;
use std::time::Duration;

use self::config::{Config, TacticalConfig};
use self::discovery::Searches;
use self::flood_control::FloodControl;
use self::hello::Hellos;
use self::maintenance::ErrorQueue;
use self::neighbours::Neighbours;
use self::request::Received;
use self::subnets::Subnets;
use self::table::{MAX_ROUTES, Route, Table};
use self::taodv::Taodv;
use self::wire::Control;
use super::{Descriptor, Forwarding, Recipe};
use crate::routing::link::{Scale, Sensing, Settings};
use crate::routing::{
    Addr, Context, DuplicateCache, Event, Frame, Interests, Packet, PendingQueue, Profile,
    Protocol, Rejection, RouteInfo, Setup, Time, View, prefetch, secs,
};

/// The RFC's PATH_DISCOVERY_TIME: how long a request is remembered.
const REQUEST_MEMORY: Duration = secs(6);
/// A link that breaks twice within this time is held down. Measured: half or twice this delivers
/// the same.
const FLAPPING: Duration = secs(3);

pub(super) static AODV: Descriptor = Descriptor {
    name: "aodv",
    summary: "Ad hoc on-demand distance vector routing (RFC 3561)",
    forwarding: Forwarding::Kernel,
    port: wire::PORT,
    max_header: 0,
    needs_position: false,
    is_proactive: false,
    bytes_per_node: 0,
    second_ip_header: false,
    messages: &["rreq", "rrep", "rrep_ack", "rerr", "hello"],
    configure: &|profile| {
        Recipe::boxed(Config::new(profile), |config, setup| Box::new(Aodv::new(config, setup)))
    },
};

pub(super) static TAODV: Descriptor = Descriptor {
    name: "taodv",
    summary: "AODV with requests steered by position and routes chosen by load",
    needs_position: true,
    is_proactive: false,
    bytes_per_node: 0,
    second_ip_header: false,
    configure: &|profile| {
        Recipe::boxed(tactical_defaults(profile), |configs, setup| {
            Box::new(Aodv::tactical(configs, setup))
        })
    },
    ..AODV
};

fn tactical_defaults(profile: Profile) -> (Config, TacticalConfig) {
    let config =
        Config { destination_only: true, gratuitous_replies: false, ..Config::new(profile) };
    (config, TacticalConfig::new(profile))
}

/// Most messages are duplicate requests, and those touch only the first three fields.
#[derive(Debug)]
#[repr(C)]
struct Aodv {
    deadline: Time,
    /// The latest entries of `seen`, if their duplicates can be ignored without decoding.
    recent_requests: [Option<(Addr, u32)>; 4],
    flood_control: FloodControl,
    me: Addr,
    config: Config,
    /// Present in TAODV.
    taodv: Option<Taodv>,
    sequence: u32,
    request_id: u32,
    /// The end of the wait after a start.
    silent_until: Time,
    table: Table,
    subnets: Subnets,
    neighbours: Neighbours,
    hellos: Hellos,
    searches: Searches,
    pending: PendingQueue,
    /// Packets that have a route and wait for their turn, soonest first.
    released: VecDeque<(Time, Packet)>,
    errors: ErrorQueue,
    /// Requests seen, by originator and id.
    seen: DuplicateCache<(Addr, u32)>,
    /// Searches whose reply has been passed on, by originator, its number, and destination.
    answered: DuplicateCache<(Addr, Option<u32>, Addr)>,
}

impl Aodv {
    fn new(config: &Config, setup: &Setup) -> Self {
        Self {
            deadline: Time::NEVER,
            recent_requests: [None; 4],
            me: setup.address,
            config: config.clone(),
            taodv: None,
            sequence: 0,
            request_id: 0,
            silent_until: Time::ZERO,
            table: Table::new(config),
            subnets: Subnets::default(),
            neighbours: Neighbours::new(config.neighbour_ratelimit),
            flood_control: FloodControl::new(config.calm_requests),
            hellos: Hellos::SILENT,
            searches: Searches::new(config.rreq_ratelimit),
            pending: PendingQueue::new(
                config.buffer_per_destination,
                config.buffer_packets,
                config.buffer_timeout,
            ),
            released: VecDeque::new(),
            errors: ErrorQueue::new(config.rerr_ratelimit),
            seen: DuplicateCache::new(REQUEST_MEMORY, 2 * MAX_ROUTES),
            answered: DuplicateCache::new(REQUEST_MEMORY, MAX_ROUTES),
        }
    }

    fn tactical((config, tactical): &(Config, TacticalConfig), setup: &Setup) -> Self {
        Self { taodv: Some(Taodv::new(tactical)), ..Self::new(config, setup) }
    }

    fn on_message(
        &mut self,
        cx: &mut Context<'_>,
        from: Addr,
        ttl: u8,
        broadcast: bool,
        bytes: &[u8],
    ) -> Result<(), Rejection> {
        let count_hop = |hops: u8, destination: Addr, originator: Addr| {
            let sound = destination.is_host() && originator.is_host() && destination != originator;
            hops.checked_add(1).filter(|_| sound).ok_or(Rejection::Malformed)
        };
        match Control::decode(bytes)? {
            control if cx.now() < self.silent_until => {
                if let Control::Request(request) = control
                    && request.destination == self.me
                {
                    self.adopt_wanted_number(&request);
                }
            }
            Control::Request(mut request) => {
                request.hops = count_hop(request.hops, request.destination, request.originator)?;
                self.on_request(cx, Received { from, ttl, request });
            }
            // The RFC leaves a hello's originator field open.
            Control::Reply(hello)
                if hello.destination == from && (broadcast || hello.originator == from) =>
            {
                self.on_hello(cx, from, &hello);
            }
            Control::Reply(mut reply) => {
                reply.hops = count_hop(reply.hops, reply.destination, reply.originator)?;
                self.on_reply(cx, from, reply);
            }
            Control::Error(error) => self.on_error(cx, from, &error),
            Control::ReplyAck => self.on_acknowledgement(cx, from),
        }
        Ok(())
    }

    fn on_deadline(&mut self, cx: &mut Context<'_>) {
        let now = cx.now();
        self.pending.expire(cx);
        while let Some((_, packet)) = self.released.pop_front_if(|(due, _)| *due <= now) {
            self.route_packet(cx, packet);
        }
        if self.table.deadline() <= now {
            self.table.sweep(cx);
        }
        if self.neighbours.deadline() <= now {
            self.serve_neighbour_timers(cx);
        }
        if self.searches.due <= now {
            self.continue_searches(cx);
        }
        if self.hellos.due <= now {
            self.send_hello(cx);
        }
    }
}

impl Protocol for Aodv {
    fn handle(&mut self, cx: &mut Context<'_>, event: Event<'_>) {
        if let Event::Message { bytes, .. } = event {
            if self.is_duplicate_request(bytes) {
                return self.flood_control.count_request(cx);
            }
            prefetch(self);
        }
        self.flood_control.follow_channel(cx);
        match event {
            Event::Start => self.start(cx),
            Event::Stop => cx.send(self.self_error()),
            Event::Deadline => self.on_deadline(cx),
            Event::InterfaceUp => self.searches.retry_at_once(cx.now()),
            Event::Message { from, ttl, broadcast, bytes } if from.is_host() && from != self.me => {
                if let Err(why) = self.on_message(cx, from, ttl, broadcast, bytes) {
                    cx.reject(why);
                }
            }
            Event::Packet(packet) => self.on_packet(cx, packet),
            Event::RouteUsed { source, destination, previous_hop } => {
                self.on_route_used(cx, source, destination, previous_hop);
            }
            Event::SendFailed { next_hop, frame: Frame::Packet(packet) } => {
                self.on_failed_packet(cx, next_hop, packet);
            }
            Event::SendFailed { next_hop, frame: Frame::Message(_) } => {
                self.blacklist(cx, next_hop);
            }
            Event::Recalled { packet, .. } => self.on_unsent_packet(cx, packet),
            Event::Link(neighbour, news) => self.on_link_event(cx, neighbour, news),
            Event::Position(fix) => {
                if let Some(taodv) = &mut self.taodv {
                    taodv.here = fix.map(|fix| fix.position);
                }
            }
            Event::Message { .. } | Event::Overheard { .. } => {}
        }
        self.send_errors(cx, Duration::ZERO);
        let first = (self.table.deadline().min(self.neighbours.deadline()))
            .min(self.searches.due.min(self.hellos.due))
            .min(self.released.front().map_or(Time::NEVER, |&(due, _)| due));
        self.deadline =
            first.min(self.errors.deadline()).min(self.pending.deadline().unwrap_or(Time::NEVER));
    }

    fn deadline(&self) -> Option<Time> {
        (self.deadline < Time::NEVER).then_some(self.deadline)
    }

    fn interests(&self) -> Interests {
        let hold_down = self.config.blacklist_timeout;
        let memory = neighbours::MEMORY.max(hold_down);
        let links =
            Settings::new(Sensing::OnDemand { memory, flapping: FLAPPING, hold_down }, Scale::FINE);
        Interests { route_use: true, position: self.taodv.is_some(), links, ..Interests::default() }
    }

    fn routes(&self, &View { now, .. }: &View<'_>) -> Vec<RouteInfo> {
        let row = |(destination, route): (Addr, &Route)| {
            let mut detail = if route.is_in_use(now) {
                "in use".to_owned()
            } else {
                format!("expires in {:.0} s", (route.expires - now).as_secs_f64())
            };
            if route.cost.load > 0 {
                detail += &format!(", load {}", route.cost.load);
            }
            let info = RouteInfo::new(destination, route.next_hop, route.cost.hops.into());
            RouteInfo { sequence: route.sequence, detail, ..info }
        };
        self.table.iter().filter(|(_, route)| route.is_valid()).map(row).collect()
    }
}
