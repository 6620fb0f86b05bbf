//! Sequence-number requests. Only a newer number can replace a broken route.
//!
//! A request travels until it reaches the destination or a route that is new enough. The first
//! attempts are directed along the neighbours' routes, and later ones are flooded. Each relay
//! forwards the first answer at once, without waiting for a hello.

use std::time::Duration;

use super::Dsdv;
use super::send::neighbour_count;
use super::wire::{Entry, Metric, Request};
use crate::routing::link::multiply;
use crate::routing::{Addr, Context, DuplicateCache, Map, RateLimit, Sequence, Time, millis, secs};
use crate::routing::{Searches, explain};

/// Linux's default TTL: data could not follow a longer route.
const HOP_LIMIT: u8 = 64;
/// The wait after each try; the last repeats.
const WAITS: [Duration; 4] = [millis(125), millis(250), millis(500), secs(1)];
/// So many attempts follow the neighbours' routes before a request is flooded. Measured: half or
/// twice this delivers the same.
const DIRECTED_TRIES: u8 = 2;
/// With this many neighbours or fewer, a directed request seldom succeeds and a flood is cheap.
/// Measured: half or twice this delivers the same.
const SPARSE: u32 = 3;
/// A directed request is not relayed once so many nodes that are no further from the destination
/// have relayed it. Measured: half or twice this delivers the same.
const ENOUGH_RELAYS: u8 = 2;
/// How long a node that has relayed a request waits for the answer. Measured: half or twice this
/// delivers the same.
const ANSWER_WITHIN: Duration = secs(2);
const MOST_AWAITED: usize = 256;
const MOST_PER_UPDATE: usize = 64;

#[derive(Debug)]
struct Awaited {
    sequence: Option<u32>,
    since: Time,
}

#[derive(Debug)]
pub(super) struct Requests {
    /// This node's own, which go on while it holds packets.
    searches: Searches,
    /// Oldest first.
    awaited: Map<Addr, Awaited>,
    /// Each with the number of relays heard.
    outgoing: Map<Addr, (Request, u8)>,
    seen: DuplicateCache<(Addr, u16)>,
    known_limit: RateLimit,
    /// For unknown destinations. It is separate so that traffic to absent hosts cannot delay
    /// repairs.
    unknown_limit: RateLimit,
    /// Destinations lately asked for while their route still worked.
    refreshed: DuplicateCache<Addr>,
}

impl Requests {
    pub fn new() -> Self {
        Self {
            searches: Searches::default(),
            awaited: Map::default(),
            outgoing: Map::default(),
            seen: DuplicateCache::new(secs(10), 4096),
            known_limit: RateLimit::per_second(64),
            unknown_limit: RateLimit::new(millis(500), 4),
            refreshed: DuplicateCache::new(ANSWER_WITHIN, MOST_AWAITED),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.searches.deadline()
    }

    /// Whether a route answers a request that this node has made or passed on.
    pub fn is_met_by(&self, now: Time, destination: Addr, metric: Metric) -> bool {
        self.awaited.get(&destination).is_some_and(|awaited| {
            now < awaited.since + ANSWER_WITHIN && satisfies(metric, awaited.sequence)
        })
    }

    pub fn take_outgoing(&mut self) -> impl Iterator<Item = Entry> {
        self.outgoing.drain(..).map(|(to, (request, _))| Entry::Request(to, request))
    }

    pub fn has_outgoing(&self) -> bool {
        !self.outgoing.is_empty()
    }

    fn on_duplicate(&mut self, destination: Addr, duplicate: Request) {
        let Some((ours, relays)) = self.outgoing.get_mut(&destination) else { return };
        if ours.directed && ours.id == duplicate.id && duplicate.hops_left <= ours.hops_left {
            *relays += 1;
            if *relays == ENOUGH_RELAYS {
                self.outgoing.swap_remove(&destination);
                self.awaited.shift_remove(&destination);
            }
        }
    }

    fn pass_on(&mut self, now: Time, destination: Addr, request: Request) {
        if self.outgoing.len() >= MOST_PER_UPDATE {
            return;
        }
        self.outgoing.insert(destination, (request, 0));
        if self.awaited.shift_remove(&destination).is_none() && self.awaited.len() >= MOST_AWAITED {
            self.awaited.shift_remove_index(0);
        }
        self.awaited.insert(destination, Awaited { sequence: request.sequence, since: now });
    }
}

fn satisfies(metric: Metric, wanted: Option<u32>) -> bool {
    metric.is_finite() && wanted.is_none_or(|wanted| !wanted.is_newer_than(metric.sequence))
}

impl Dsdv {
    /// A packet is being held for `destination`.
    pub(super) fn search_for(&mut self, cx: &mut Context<'_>, destination: Addr) {
        let searches = &mut self.requests.searches;
        if !self.config.requests || searches.get(destination).is_some() || !destination.is_host() {
            return;
        }
        if searches.len() >= 2 * self.config.hold_total {
            searches.prune(&self.pending);
        }
        searches.schedule(destination, cx.now());
    }

    /// In DSDV a route's cost can rise only with a new sequence number. So when data crosses a link
    /// that has faded or become lossy, a new number is requested before the link breaks.
    pub(super) fn keep_route_good(&mut self, cx: &mut Context<'_>, destination: Addr) {
        let Some(route) = self.table.get(destination).filter(|_| self.config.requests) else {
            return;
        };
        let has_faded = cx.links.get(route.next_hop()).is_some_and(|link| {
            link.is_poor(cx.now())
                && link.cost().is_some_and(|cost| cost >= multiply(route.link_cost(), 2))
        });
        if route.is_up() && has_faded && self.requests.refreshed.is_new(cx.now(), destination) {
            self.ask(cx, destination, 1);
        }
    }

    pub(super) fn repeat_searches(&mut self, cx: &mut Context<'_>) {
        for (destination, tries) in self.requests.searches.retry(cx.now(), &self.pending, &WAITS) {
            self.ask(cx, destination, tries);
        }
    }

    fn ask(&mut self, cx: &mut Context<'_>, destination: Addr, tries: u8) {
        let directed = tries < DIRECTED_TRIES && neighbour_count(cx) > SPARSE;
        let (now, requests) = (cx.now(), &mut self.requests);
        let lost = self.table.get(destination).map(|route| route.metric());
        let sequence = lost.map(|lost| (lost.sequence | 1).wrapping_add(1));
        let is_under_way = requests.awaited.get(&destination).is_some_and(|awaited| {
            awaited.sequence == sequence && now < awaited.since + WAITS[0] / 2
        });
        let limit = if sequence.is_some() {
            &mut requests.known_limit
        } else {
            &mut requests.unknown_limit
        };
        if is_under_way || !limit.allow(now) {
            return;
        }
        let reach = lost.filter(|_| directed).map(|lost| lost.hops.saturating_add(2 * tries));
        let request = Request {
            sequence,
            id: cx.rng().bits() as u16,
            hops_left: reach.unwrap_or(HOP_LIMIT),
            directed: reach.is_some(),
        };
        explain!(
            cx,
            destination,
            "requesting a newer route, with a hop limit of {}",
            request.hops_left
        );
        requests.seen.is_new(now, (destination, request.id));
        requests.pass_on(now, destination, request);
        // The packets may be coming from a neighbour that missed the retraction.
        self.advertise_again(now, destination);
        self.trigger_update(cx);
    }

    pub(super) fn on_request(
        &mut self,
        cx: &mut Context<'_>,
        from: Addr,
        to: Addr,
        request: Request,
    ) {
        let now = cx.now();
        if !self.config.requests {
            return;
        }
        self.requests.on_duplicate(to, request);
        let route = self.table.get(to).filter(|route| route.is_up() && route.next_hop() != from);
        let metric = route.map(|route| route.metric());
        let hops_left = match metric {
            _ if !request.directed || to == self.me => request.hops_left.min(HOP_LIMIT),
            Some(Metric { hops, .. }) if hops <= request.hops_left => hops,
            _ => return,
        };
        if !self.requests.seen.is_new(now, (to, request.id)) {
            return;
        }
        if to == self.me {
            if let Some(wanted) =
                request.sequence.filter(|wanted| wanted.is_newer_than(self.sequence))
            {
                self.raise_sequence(now, wanted.wrapping_add(wanted % 2));
            }
            self.trigger_update(cx);
        } else if metric.is_some_and(|metric| satisfies(metric, request.sequence)) {
            self.advertise_again(now, to);
            self.trigger_update(cx);
        } else if let Some(hops_left) = hops_left.checked_sub(1) {
            self.requests.pass_on(now, to, Request { hops_left, ..request });
            self.plan_relay(cx);
        }
    }

    /// A route has just been taken.
    pub(super) fn answer_requests(&mut self, cx: &mut Context<'_>, to: Addr, metric: Metric) {
        self.requests.searches.end(to);
        if self.requests.is_met_by(cx.now(), to, metric) {
            self.requests.awaited.shift_remove(&to);
            self.requests.outgoing.swap_remove(&to);
            self.advertise_again(cx.now(), to);
            self.trigger_update(cx);
        }
    }
}
