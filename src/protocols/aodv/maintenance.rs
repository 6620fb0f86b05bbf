//! Broken routes and the errors that report them (RFC 3561, 6.11 and 6.12).

use std::time::Duration;

use super::Aodv;
use super::table::{MAX_ROUTES, Precursors, Route};
use super::wire::RouteError;
use crate::routing::explain;
use crate::routing::{Addr, Context, Map, Message, RateLimit, Sequence, Time};

/// Unreachable destinations that wait for a route error. Those that the rate limit delays share one
/// message.
#[derive(Debug)]
pub(super) struct ErrorQueue {
    waiting: Map<Addr, Precursors>,
    limit: RateLimit,
}

impl ErrorQueue {
    pub fn new(errors_per_second: u32) -> Self {
        Self { waiting: Map::default(), limit: RateLimit::per_second(errors_per_second) }
    }

    pub fn add(&mut self, destination: Addr, recipients: Precursors) {
        if recipients != Precursors::Nobody && self.waiting.len() < MAX_ROUTES {
            self.waiting.entry(destination).or_default().add(recipients);
        }
    }

    pub fn deadline(&self) -> Time {
        if self.waiting.is_empty() { Time::NEVER } else { self.limit.ready_at() }
    }
}

impl Aodv {
    /// Takes down every route through a neighbour, and reports those that will not be repaired.
    pub(super) fn break_link(&mut self, cx: &mut Context<'_>, neighbour: Addr) {
        let (now, config) = (cx.now(), &self.config);
        // A repair that fails costs a second flood, and one that succeeds makes a longer route.
        let repairable = |route: &Route| {
            !config.silent_repair
                && !cx.links.is_congested(now)
                && route.is_in_use(now)
                && route.precursors != Precursors::Nobody
                && route.cost.hops <= config.max_repair_ttl
        };
        let broken: Vec<_> =
            self.table.through(neighbour).map(|(to, route)| (to, repairable(route))).collect();
        for (destination, repairable) in broken {
            explain!(cx, destination, "the link to its next hop {neighbour} is broken");
            if repairable {
                self.table.await_repair(cx, destination, self.config.active_route_timeout);
            } else {
                self.give_route_up(cx, destination);
            }
        }
        cx.recall(neighbour);
    }

    /// Invalidates a route that broke at this node, and reports it.
    pub(super) fn give_route_up(&mut self, cx: &mut Context<'_>, destination: Addr) {
        let precursors = self.table.invalidate(cx, destination);
        if let Some(route) =
            self.table.get_mut(destination).filter(|_| self.config.lasting_precursors)
        {
            route.precursors = precursors;
        }
        let recipients =
            if self.config.broadcast_errors { Precursors::Several } else { precursors };
        self.report(destination, recipients);
    }

    fn report(&mut self, destination: Addr, recipients: Precursors) {
        self.errors.add(destination, recipients);
        if let Some(subnet) = self.subnets.reached_through(destination) {
            self.errors.add(subnet, recipients);
        }
    }

    pub(super) fn on_error(&mut self, cx: &mut Context<'_>, from: Addr, error: &RouteError) {
        if error.no_delete {
            return self.on_longer_routes(cx, from, error);
        }
        // A node that names only itself is starting or stopping.
        if matches!(error.unreachable[..], [(named, _)] if named == from) {
            return self.break_link(cx, from);
        }
        let mut affected = false;
        for &(named, sequence) in &error.unreachable {
            affected |= self.drop_reported_route(cx, from, named, sequence);
            for member in self.subnets.members(named, &self.table) {
                affected |= self.drop_reported_route(cx, from, member, sequence);
            }
        }
        if affected {
            cx.recall(from);
            let delay = cx.rng().up_to(self.config.jitter);
            self.send_errors(cx, delay);
        }
    }

    /// Says whether there was such a route through `from`.
    fn drop_reported_route(
        &mut self,
        cx: &mut Context<'_>,
        from: Addr,
        destination: Addr,
        sequence: u32,
    ) -> bool {
        let route = self.table.valid_mut(destination).filter(|route| route.next_hop == from);
        let Some(route) = route else { return false };
        explain!(cx, destination, "its next hop {from} has sent a route error");
        // A route error carries the last known sequence number plus one. The RFC copies it even if
        // it is lower than ours, which would allow loops.
        let issued = sequence.wrapping_sub(1);
        if sequence != 0 && route.sequence.is_some_and(|known| issued.is_newer_than(known)) {
            route.sequence = Some(issued);
        }
        let precursors = self.table.invalidate(cx, destination);
        self.report(destination, precursors);
        true
    }

    /// The N flag: a repair downstream has made these routes longer.
    fn on_longer_routes(&mut self, cx: &mut Context<'_>, from: Addr, error: &RouteError) {
        let through_sender =
            |to: &Addr| self.table.valid(*to).is_some_and(|it| it.next_hop == from);
        let named = error.unreachable.iter().map(|&(destination, _)| destination);
        let longer: Vec<_> = named.filter(through_sender).collect();
        self.report_longer_routes(cx, &longer);
        for destination in longer {
            let starts_here =
                |it: &Route| it.precursors == Precursors::Nobody && it.is_in_use(cx.now());
            if self.table.get(destination).is_some_and(starts_here) {
                self.seek_better_route(cx, destination, self.config.ttl_increment);
            }
        }
    }

    /// This is only advice, so what does not fit the message or the rate limit is left out.
    pub(super) fn report_longer_routes(&mut self, cx: &mut Context<'_>, destinations: &[Addr]) {
        let mut recipients = Precursors::Nobody;
        let mut unreachable = Vec::new();
        for &destination in destinations.iter().take(RouteError::capacity(cx.max_message())) {
            if let Some(route) = self.table.get(destination)
                && route.precursors != Precursors::Nobody
            {
                recipients.add(route.precursors);
                unreachable.push((destination, route.wanted().unwrap_or(0)));
            }
        }
        if !unreachable.is_empty() && self.errors.limit.allow(cx.now()) {
            let error = RouteError { no_delete: true, unreachable };
            self.send_error(cx, &error, recipients, Duration::ZERO);
        }
    }

    /// Sends as many errors as the rate limit allows. Broadcasts are held back by `delay`.
    pub(super) fn send_errors(&mut self, cx: &mut Context<'_>, delay: Duration) {
        while self.errors.deadline() <= cx.now() {
            let count = self.errors.waiting.len().min(RouteError::capacity(cx.max_message()));
            let mut recipients = Precursors::Nobody;
            let mut unreachable = Vec::with_capacity(count);
            for (destination, precursors) in self.errors.waiting.drain(..count) {
                let route = self.table.get(destination);
                if !route.is_some_and(Route::is_valid) {
                    recipients.add(precursors);
                    unreachable.push((destination, route.and_then(Route::wanted).unwrap_or(0)));
                }
            }
            if !unreachable.is_empty() && self.errors.limit.allow(cx.now()) {
                self.send_error(
                    cx,
                    &RouteError { no_delete: false, unreachable },
                    recipients,
                    delay,
                );
            }
        }
    }

    fn send_error(
        &self,
        cx: &mut Context<'_>,
        error: &RouteError,
        to: Precursors,
        delay: Duration,
    ) {
        cx.send(match to {
            Precursors::One(to) if !self.config.broadcast_errors => {
                Message::unicast(to, "rerr", error.encode())
            }
            _ => Message::broadcast("rerr", error.encode()).after(delay),
        });
    }
}
