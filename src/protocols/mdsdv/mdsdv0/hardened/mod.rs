//! The exchange for real networks: the same floods, with what they need to survive loss.
//!
//! Every node floods an update about itself once a period, and at once when a route error names it.

mod age;
mod feasibility;
mod maintenance;
mod outbox;

use std::time::Duration;

use feasibility::{Destination, State};
use outbox::Outbox;

use super::super::table::{INFINITE, Route, Tick};
use super::super::wire::{Entry, Failure, Head};
use super::super::{Config, Exchange};
use super::wire::{Error, HELLO, Header};
use super::{OTHER_EXCHANGE, leads_onward};
use crate::routing::link::{Scale, Sensing, Settings, extend_path};
use crate::routing::wire::WireId;
use crate::routing::{
    Addr, Context, DuplicateCache, LinkEvent, Message, RateLimit, Rejection, Sequence, Time,
    earliest, secs,
};
use crate::routing::{Searches, explain, millis};

type Node = super::super::Node<State>;

/// For this long after its start, a node asks new neighbours for their tables. Measured: half or
/// twice this delivers the same.
const NEW_FOR: Duration = secs(5);

/// Between the attempts of one search. They are DSDV's, without its first, which is not a flood.
const SEARCH_WAITS: [Duration; 3] = [millis(250), millis(500), secs(1)];
const MAX_SEARCHES: usize = 4096;

pub(super) struct Hardened {
    pub sequence: u16,
    started_at: Time,
    next_flood: Option<Time>,
    /// Routes are expired with the first hello after this.
    next_expiry: Time,
    outbox: Outbox,
    searches: Searches,
    /// Searches for unknown and for known destinations are limited apart, so that traffic to absent
    /// hosts cannot hold up a repair.
    search_limits: [RateLimit; 2],
    seen: DuplicateCache<(Addr, u16)>,
    /// A neighbour that has come up during the current message.
    arrival: Option<Addr>,
    dump_owed: bool,
    dumps: RateLimit,
    jitter: Duration,
}

impl Hardened {
    fn trigger_update(&mut self, cx: &mut Context<'_>) {
        self.outbox.timer.trigger(cx, self.jitter);
    }

    /// Raises our sequence number above `known`, if that is from before a restart. A jump of nearly
    /// half the range is made in two steps, or it would look like a step back to nodes that have
    /// our present number.
    fn overtake(&mut self, known: u16) -> bool {
        self.sequence = match known.wrapping_sub(self.sequence) {
            1..=0x7000 => known.wrapping_add(2),
            0x7001..=0x8000 => self.sequence.wrapping_add(0x4000),
            _ => return false,
        };
        true
    }

    /// After any change to a destination's routes: selects the route, and queues the update that
    /// this calls for.
    fn review(&mut self, cx: &mut Context<'_>, address: Addr, known: &mut Destination) {
        let is_first = known.state.distance.is_none();
        if feasibility::settle(cx, address, known) {
            self.outbox.add_update(address);
            if is_first {
                self.trigger_update(cx);
            }
        }
    }

    /// Says whether the table had a place for the route.
    fn offer(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        address: Addr,
        route: Route,
    ) -> bool {
        let needed = || address == route.next_hop || node.pending.is_waiting_for(address);
        let Some(known) = node.table.place(address, route.next_hop, needed) else { return false };
        let distance = known.state.distance;
        if !feasibility::is_feasible(distance, address, &route) {
            if known.next_hop().is_none() {
                explain!(cx, address, "refused the route {route}: it is not feasible");
            }
            return true;
        }
        let is_newer = distance.is_none_or(|(sequence, _)| route.sequence.is_newer_than(sequence));
        if is_newer && cx.now() < known.state.sought_until {
            // Some route of the old number is broken, and it may be ours.
            known.remove(|kept| kept.hops > 1 && route.sequence.is_newer_than(kept.sequence));
            known.state.sought_until = Time::ZERO;
            self.trigger_update(cx);
        }
        feasibility::keep(known, route, node.config.max_routes);
        self.review(cx, address, known);
        true
    }

    fn remove(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        why: &str,
        unwanted: impl Fn(&Route) -> bool,
    ) {
        for (address, known) in node.table.iter_mut() {
            if known.remove(&unwanted) {
                explain!(cx, address, "removed a route: {why}");
                self.review(cx, address, known);
            }
        }
    }

    /// Starts a flood of our own, and forgets what has not been flooded for long.
    fn start_flood(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        let (now, Config { period, forget_after, .. }) = (cx.now(), node.config.clone());
        self.sequence = self.sequence.wrapping_add(2);
        self.next_flood = Some(now + cx.rng().jittered(period));
        node.table.retain(|_, known| {
            !known.routes.is_empty() || now < known.state.reachable_at + forget_after
        });
    }

    fn expire(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        let (now, config) = (Tick::at(cx.now()), node.config.clone());
        self.next_expiry = cx.now() + config.period / 8;
        self.remove(cx, node, "it expired", |route| {
            route.hops > 1 && age::has_expired(route, now, &config)
        });
    }

    fn send(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        let neighbours = cx.links.count_usable();
        let is_new = neighbours == 0 || cx.now() < self.started_at + NEW_FOR;
        let is_dump = self.dump_owed && self.dumps.allow(cx.now());
        if is_dump {
            self.dump_owed = false;
            node.table.iter().for_each(|(address, _)| self.outbox.add_update(address));
        }
        let header = Header {
            flags: if is_new { HELLO } else { 0 },
            sequence: self.sequence,
            hello: Some(cx.hello()),
            errors: self.outbox.take_errors(),
        };
        let entries: Vec<_> = std::iter::from_fn(|| self.outbox.take_update())
            .filter_map(|address| {
                let route = node.table.get(address)?.active()?;
                let age = age::to_send(route, Tick::at(cx.now()), is_dump, &node.config);
                Some(Entry {
                    least_cost: if route.hops > 1 { age } else { 0 },
                    ..route.entry(address)
                })
            })
            .take(header.capacity(cx.max_message()))
            .collect();
        let kind = match (header.errors.is_empty(), entries.is_empty()) {
            _ if is_dump => "full_dump",
            (false, _) => "error",
            (true, false) => "update",
            (true, true) if is_new => "hello",
            (true, true) => "available",
        };
        cx.send(Message::broadcast(kind, header.encode(node.me, &entries)));
        self.outbox.charge(cx);
        if self.outbox.has_backlog() {
            self.trigger_update(cx);
        }
    }
}

impl Exchange for Hardened {
    type State = State;
    const WIRE_ID: WireId = WireId::Mdsdv0;

    fn new(config: &Config, _: Addr) -> Self {
        Self {
            sequence: 0,
            started_at: Time::ZERO,
            next_flood: None,
            next_expiry: Time::ZERO,
            outbox: Outbox::default(),
            searches: Searches::default(),
            search_limits: [RateLimit::new(millis(500), 4), RateLimit::per_second(32)],
            seen: DuplicateCache::new(secs(10), 4096),
            arrival: None,
            dump_owed: false,
            dumps: RateLimit::new(secs(1), 3),
            jitter: config.jitter,
        }
    }

    fn link_settings(config: &Config) -> Settings {
        Settings::new(Sensing::hellos(config.hello_min, config.hello_max), Scale::COARSE)
    }

    fn deadline(&self) -> Option<Time> {
        earliest([self.next_flood, self.outbox.timer.due, self.searches.deadline()])
    }

    fn start(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        self.started_at = cx.now();
        self.next_flood = Some(cx.now() + cx.rng().up_to(node.config.period));
        cx.start_hellos();
    }

    fn stop(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        let farewell = Header { hello: Some(cx.farewell()), ..Header::default() };
        cx.send(Message::broadcast("error", farewell.encode(node.me, &[])));
    }

    fn on_deadline(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        let now = cx.now();
        if self.next_flood.is_some_and(|due| due <= now) {
            self.start_flood(cx, node);
        }
        if self.next_expiry <= now {
            self.expire(cx, node);
        }
        for (destination, _) in self.searches.retry(now, &node.pending, &SEARCH_WAITS) {
            self.search(cx, node, destination);
        }
        if cx.hello_is_due() || self.outbox.timer.due.is_some_and(|due| due <= now) {
            self.send(cx, node);
        }
    }

    fn on_message(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        from: Addr,
        head: Head,
        rest: &[u8],
    ) -> Result<(), Rejection> {
        let (header, entries) = Header::decode(from, head, rest)?;
        self.arrival = None;
        cx.hello_heard(from, &header.hello.ok_or(OTHER_EXCHANGE)?);
        self.take_neighbour_changes(cx, node);
        let Some(link_cost) = cx.links.cost(from) else { return Ok(()) };
        if self.arrival == Some(from)
            && (header.flags & HELLO != 0 || node.table.get(from).is_none())
        {
            self.dump_owed = true;
            self.trigger_update(cx);
        }
        let (me, heard) = (node.me, Tick::at(cx.now()));
        let direct = Route { link_cost, ..Route::direct(me, from, header.sequence, heard) };
        let mut placed = self.offer(cx, node, from, direct);
        entries.for_each(|entry| {
            if entry.destination == me && self.overtake(entry.sequence) {
                self.trigger_update(cx);
            } else if leads_onward(&entry, me, from)
                && extend_path(entry.cost, link_cost) < INFINITE
            {
                let route = Route { link_cost, ..Route::through(from, &entry, heard) };
                if !age::has_expired(&route, heard, &node.config) {
                    placed &= self.offer(cx, node, entry.destination, route);
                }
            }
        });
        for error in header.errors {
            match error {
                Error::Link { reporter, lost } => self.on_link_error(cx, node, reporter, lost),
                Error::Route(search) => self.on_route_error(cx, node, search),
            }
        }
        if !placed {
            cx.reject(Rejection::TableFull);
        }
        Ok(())
    }

    fn on_neighbour(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        neighbour: Addr,
        change: LinkEvent,
    ) {
        match (change, cx.links.cost(neighbour)) {
            (LinkEvent::Up, _) => self.arrival = Some(neighbour),
            (LinkEvent::Lost, _) => {
                self.remove(cx, node, "its link is lost", |route| route.next_hop == neighbour);
                self.outbox.add_error(Error::Link { reporter: node.me, lost: neighbour });
            }
            (LinkEvent::Cost(_), Some(cost)) => {
                for (address, known) in node.table.iter_mut() {
                    let is_active = known.next_hop() == Some(neighbour);
                    if let Some(route) =
                        known.routes.iter_mut().find(|route| route.next_hop == neighbour)
                    {
                        known.state.degraded |= is_active && cost > route.link_cost;
                        route.link_cost = cost;
                        self.review(cx, address, known);
                    }
                }
            }
            _ => {}
        }
    }

    /// The relay searches for itself, so the route is given up only for a standby.
    fn on_failure(&mut self, cx: &mut Context<'_>, node: &mut Node, failure: Failure) {
        if let Some(known) = node.table.get_mut(failure.destination)
            && known.routes.len() > 1
            && known.remove(|route| route.next_hop == failure.first_hop)
        {
            self.review(cx, failure.destination, known);
        }
    }

    fn on_use(&mut self, cx: &mut Context<'_>, node: &mut Node, address: Addr) {
        let Some(known) = node.table.get_mut(address).filter(|known| known.next_hop().is_some())
        else {
            if self.searches.len() < MAX_SEARCHES && self.searches.get(address).is_none() {
                self.searches.schedule(address, cx.now());
            }
            return;
        };
        let was_degraded = std::mem::take(&mut known.state.degraded);
        let link = known.next_hop().and_then(|next_hop| cx.links.get(next_hop));
        if was_degraded && link.is_some_and(|link| link.is_poor(cx.now())) {
            self.search(cx, node, address);
        }
    }

    /// Only feasible routes are kept, so any may be used.
    fn choose(
        _: Addr,
        _: Addr,
        known: &Destination,
        _: Option<Addr>,
        named: Option<Addr>,
    ) -> (Option<Route>, bool) {
        let route = named.and_then(|named| known.via(named)).or(known.active());
        (route.copied(), route.is_none())
    }
}
