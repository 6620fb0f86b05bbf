//! Requests from other nodes (RFC 3561, 6.5 and 6.6).

use std::time::Duration;

use super::Aodv;
use super::table::{Cost, Offer, Precursors, Route, State};
use super::wire::{Reply, Request, whole_millis};
use crate::routing::link::{Neighbour, Relaying};
use crate::routing::{Addr, Context, Message, Rejection, Sequence, Time, millis, secs};

/// A request with an old sequence number was only reordered, and its originator has not restarted,
/// if a newer number came within this time and is at most this far ahead.
const OVERTAKEN_WITHIN: (Duration, i32) = (secs(1), 64);
/// A node that relays badly delays a request by ten times the jitter, so that other copies come
/// first.
const BAD_RELAY_DELAY: Duration = millis(100);

/// A request, with the hop that brought it counted in.
#[derive(Debug)]
pub(super) struct Received {
    pub from: Addr,
    pub ttl: u8,
    pub request: Request,
}

impl Aodv {
    #[inline]
    pub(super) fn is_duplicate_request(&self, datagram: &[u8]) -> bool {
        let name = Request::name_in(datagram);
        name.is_some() && self.recent_requests.contains(&name)
    }

    pub(super) fn on_request(&mut self, cx: &mut Context<'_>, received: Received) {
        let Received { from, ref request, .. } = received;
        let now = cx.now();
        self.flood_control.count_request(cx);
        // TAODV's destination looks at every copy, since a later one may have come a better way.
        let compares = self.taodv.is_some() && request.destination == self.me;
        if request.originator == self.me
            || (!compares && self.seen.contains(now, &(request.originator, request.id)))
        {
            cx.duplicate_heard(request.flood());
            if self.config.two_way_routes {
                self.hear(cx, from);
            }
            return;
        }
        self.hear(cx, from);
        if !self.neighbours.entry(now, from).new_requests.allow(now) {
            return cx.reject(Rejection::TableFull);
        }
        let offer = self.reverse_route(&received);
        let mut delay = cx.links.get(from).map_or(Duration::ZERO, Neighbour::request_delay);
        if cx.links.relaying() != Relaying::Works && request.destination != self.me {
            // A host that cannot forward relays only the network-wide request, so any other route
            // is found first.
            let is_widest = received.ttl.saturating_add(request.hops) > self.config.net_diameter;
            let relaying = cx.links.relaying();
            if relaying == Relaying::Never || (relaying >= Relaying::LastResort && !is_widest) {
                return;
            }
            delay += BAD_RELAY_DELAY;
        }
        let displaces = |route: &Route| {
            route.is_in_use(now) && route.next_hop != from && route.yields_to(&offer)
        };
        if self.flood_control.is_active(now) {
            // A probe would add to the load, and a missing answer would prove nothing.
            self.defer(cx, received, delay, false);
        } else if self.is_blacklisted(cx, from) {
            self.defer(cx, received, delay + self.config.blacklist_delay, true);
        } else {
            let needs_proof = self.config.probe_new_hops
                && self.table.get(offer.destination).is_some_and(displaces);
            self.defer(cx, received, delay, needs_proof);
        }
    }

    /// Handles a request that is not deferred, or no longer.
    pub(super) fn accept_request(&mut self, cx: &mut Context<'_>, received: Received) {
        let Received { from, ttl, ref request } = received;
        let (now, for_me) = (cx.now(), request.destination == self.me);
        let first = self.seen.is_new(now, (request.originator, request.id));
        if first && !for_me && !self.config.two_way_routes {
            self.recent_requests.rotate_right(1);
            self.recent_requests[0] = Some((request.originator, request.id));
        }
        let wanted = if first {
            for_me
                || !self
                    .is_too_full(cx, ttl.saturating_add(request.hops) > self.config.net_diameter)
        } else {
            // A copy that was delayed for its slow link must not win by having fewer hops.
            let waited = cx.links.get(from).is_some_and(|it| !it.request_delay().is_zero());
            let is_less_loaded = (self.table.get(request.originator))
                .is_some_and(|route| request.extensions.load < route.cost.load);
            for_me
                && self.taodv.is_some()
                && !self.is_blacklisted(cx, from)
                && (!waited || is_less_loaded)
        };
        if !wanted {
            return;
        }
        let offer = self.reverse_route(&received);
        if !(self.learn(cx, &offer) || first && self.check_old_number(cx, &offer)) {
            return;
        }
        self.note_position(now, request.originator, &request.extensions);
        if for_me {
            return self.answer_for_myself(cx, request);
        }
        let is_first_ring = ttl.saturating_add(request.hops - 1) <= self.config.ttl_start;
        if is_first_ring && cx.leaves_to_crowd(self.config.crowd_relays) {
            return;
        }
        if !self.answer_from_table(cx, from, request)
            && ttl > 1
            && !self.leaves_relaying_to_others(cx)
        {
            self.relay_request(cx, received.request, ttl - 1);
        }
    }

    fn reverse_route(&self, Received { from, request, .. }: &Received) -> Offer {
        let whole = self.config.reverse_route_timeout;
        let spent = self.config.node_traversal_time * (2 * u32::from(request.hops));
        Offer {
            destination: request.originator,
            next_hop: *from,
            sequence: request.originator_sequence,
            cost: Cost { load: request.extensions.load, hops: request.hops },
            prefix_size: 0,
            lifetime: whole - spent.min(whole / 2),
        }
    }

    /// Handles a request whose reverse route was refused as too old. Returns true if the existing
    /// route can be used. Otherwise the originator has probably restarted, and is asked for a newer
    /// sequence number.
    fn check_old_number(&mut self, cx: &mut Context<'_>, offer: &Offer) -> bool {
        let Some(route) = self.table.get(offer.destination) else { return false };
        if self.config.reboot_wait.is_zero() {
            return route.is_valid();
        }
        let lead = route.sequence.map_or(0, |known| known.ahead_of(offer.sequence));
        let (window, most) = OVERTAKEN_WITHIN;
        let may_be_late = (0..=most).contains(&lead);
        if may_be_late && cx.now() < route.learnt + window {
            return route.is_valid();
        }
        // During floods a request can be queued for seconds, and each node that got it late must not
        // start a flood of its own. Relaying it could give a restarted next hop a route back to us.
        if !(may_be_late && self.flood_control.was_active_lately(cx.now())) {
            self.ask_destination(cx, offer.destination, offer.cost.hops);
        }
        false
    }

    /// Raises our sequence number to the one that the request asks for (6.1, 6.13).
    pub(super) fn adopt_wanted_number(&mut self, request: &Request) {
        if let Some(wanted) = request.wanted().filter(|it| it.is_newer_than(self.sequence)) {
            self.sequence = wanted;
        }
    }

    fn answer_for_myself(&mut self, cx: &mut Context<'_>, request: &Request) {
        self.adopt_wanted_number(request);
        // A new sequence number cannot make a loop, even at a node that has forgotten its routes.
        if self.config.fresh_replies || request.destination_only {
            self.sequence = self.sequence.wrapping_add(1);
        }
        let lifetime = whole_millis(self.config.my_route_timeout);
        let mut reply = Reply::new(self.me, self.sequence, request.originator, lifetime);
        reply.extensions.position = self.position();
        reply.extensions.timestamp_ms = request.extensions.timestamp_ms;
        self.send_reply(cx, reply);
    }

    /// Replies in the destination's place, if that is allowed (6.6.2, 6.6.3).
    fn answer_from_table(&mut self, cx: &mut Context<'_>, from: Addr, request: &Request) -> bool {
        let Request { destination, originator, .. } = *request;
        let (now, wary_of_restarts) = (cx.now(), !self.config.reboot_wait.is_zero());
        let fresh_enough = |route: &&Route| {
            let too_old = |(wanted, known): (u32, u32)| wanted.is_newer_than(known);
            route.numbered
                && now < route.expires
                && !request.wanted().zip(route.sequence).is_some_and(too_old)
                && !(wary_of_restarts && [from, originator].contains(&route.next_hop))
        };
        // During floods, every node with a route would reply at once.
        let is_flooded = self.flood_control.is_active(now) && !cx.links.is_congested(now);
        if request.destination_only || self.taodv.is_some() || is_flooded {
            return false;
        }
        // ns-2 goes on offering a route that it is trying to repair.
        let offered = |route: &&Route| {
            route.is_valid() || (self.config.silent_repair && route.state == State::Repairable)
        };
        let route = self.table.get(destination).filter(offered).filter(fresh_enough);
        let Some(route) = route else { return false };
        let (onward, mut reply) = (route.next_hop, route.as_reply(now, destination, originator));
        reply.extensions.timestamp_ms = request.extensions.timestamp_ms;
        self.send_reply(cx, reply);
        if let Some(back) = self.table.valid_mut(originator) {
            back.precursors.add(Precursors::One(onward));
            if request.gratuitous && !self.flood_control.is_active(now) {
                let gratuitous = back.as_reply(now, originator, destination);
                self.send_reply(cx, gratuitous);
            }
        }
        true
    }

    fn relay_request(&mut self, cx: &mut Context<'_>, mut request: Request, ttl: u8) {
        let now = cx.now();
        if let Some(taodv) = &self.taodv
            && !taodv.narrow_zone(now, &mut request)
        {
            return;
        }
        request.extensions.load = request.extensions.load.saturating_add(self.is_busy(cx).into());
        if let Some(own) = self.table.get(request.destination).and_then(Route::wanted)
            && request.wanted().is_none_or(|wanted| own.is_newer_than(wanted))
        {
            (request.unknown_sequence, request.destination_sequence) = (false, own);
        }
        request.destination_only |= self.table.may_have_forgotten(now, request.destination);
        let message = Message::broadcast("rreq", request.encode()).with_ttl(ttl);
        cx.relay(request.flood(), message, self.config.jitter);
        self.hellos.last_broadcast = now;
    }
}

impl Request {
    fn flood(&self) -> u64 {
        u64::from(self.originator.0) << 32 | u64::from(self.id)
    }
}

impl Route {
    /// This route as a relay offers it to `originator`.
    pub fn as_reply(&self, now: Time, destination: Addr, originator: Addr) -> Reply {
        let lifetime = whole_millis(self.expires - now);
        let mut reply = Reply::new(destination, self.sequence.unwrap_or(0), originator, lifetime);
        (reply.hops, reply.extensions.load) = (self.cost.hops, self.cost.load);
        reply.prefix_size = self.prefix_size;
        reply
    }
}
