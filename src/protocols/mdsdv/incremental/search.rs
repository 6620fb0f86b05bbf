//! Searches: the last resort of a node that has data and no route.
//!
//! Requests follow the routes in the tables. In a large mesh that moves, idle routes lag far behind,
//! and lead a request to where the destination once was. So a search is flooded. The destination
//! answers by raising its sequence number by a [`LEAP`]. Whoever hears of a leap drops its older
//! routes and advertises the new one at once, which renews that route in the whole mesh.

use std::time::Duration;

use super::super::table::{INFINITE, Route};
use super::super::wire::{Request, RequestKind, Search};
use super::{Destination, Incremental, Node, Priority};
use crate::routing::link::Neighbour;
use crate::routing::{
    Addr, Context, DuplicateCache, RateLimit, Sequence, Time, TokenBucket, earliest, explain,
    millis, secs,
};

/// Requests raise a sequence number by one at a time, so a node seldom lags this far by chance.
const LEAP: u16 = 16;
const MAX_HOPS: u8 = 64;
/// Nodes along a broken route search at about the same time, and one flood serves them all.
const MERGED_WITHIN: Duration = millis(150);
/// Longer than a search can lie in queues.
const MEMORY: Duration = secs(5);
const MAX_REMEMBERED: usize = 1024;
/// Between the searches of the whole mesh, for each neighbour. With its answer a search takes two
/// frames of each, or 2 ms at 1 Mb/s.
const SPACING: Duration = millis(10);
/// On a full channel, searches are this much further apart and come this much later.
pub(super) const FULL_FACTOR: u32 = 15;
/// Between a node's searches for unknown destinations, most of which do not exist.
const UNKNOWN_INTERVAL: Duration = secs(4);
const BURST: Duration = secs(2);

#[derive(Debug)]
pub(super) struct Searches {
    seen: DuplicateCache<(Addr, u8)>,
    sought: DuplicateCache<Addr>,
    unknown: DuplicateCache<Addr>,
    unknown_limit: RateLimit,
    /// Charged for other nodes' searches too.
    budget: TokenBucket,
    /// When to pass on the answers that have come.
    pub answer_at: Option<Time>,
}

impl Searches {
    pub fn new() -> Self {
        Self {
            seen: DuplicateCache::new(MEMORY, MAX_REMEMBERED),
            sought: DuplicateCache::new(MERGED_WITHIN, MAX_REMEMBERED),
            unknown: DuplicateCache::new(UNKNOWN_INTERVAL, MAX_REMEMBERED),
            unknown_limit: RateLimit::new(UNKNOWN_INTERVAL, 2),
            budget: TokenBucket::default(),
            answer_at: None,
        }
    }
}

fn is_leap(from: u16, to: u16) -> bool {
    to.ahead_of(from) >= LEAP.into()
}

/// Whether a route is an answer that this node has yet to pass on.
#[inline]
pub(super) fn is_answer(known: &Destination, route: &Route) -> bool {
    known.state.advertised.is_some_and(|entry| is_leap(entry.sequence, route.sequence))
}

impl Incremental {
    /// Says whether the budget allowed it.
    pub(super) fn search(
        &mut self,
        cx: &mut Context<'_>,
        address: Addr,
        sequence: Option<u16>,
    ) -> bool {
        let allowed = self.searches.budget.wait(cx.now(), BURST).is_zero();
        if allowed {
            explain!(cx, address, "flooding a search, for the destination to answer");
            let search = Search { sequence, id: cx.rng().bits() as u8, hops_left: MAX_HOPS };
            if self.is_new_search(cx, address, search) {
                self.flood(cx, address, search);
            }
        }
        allowed
    }

    /// A second packet is waiting for a destination that no neighbour has named. It may have joined
    /// at the edge of the mesh, and its route be waiting for the background budget.
    pub(super) fn search_unknown(&mut self, cx: &mut Context<'_>, address: Addr) {
        let Searches { unknown, unknown_limit, .. } = &mut self.searches;
        if !unknown.contains(cx.now(), &address) && unknown_limit.allow(cx.now()) {
            unknown.is_new(cx.now(), address);
            self.search(cx, address, None);
        }
    }

    fn is_new_search(&mut self, cx: &Context<'_>, address: Addr, search: Search) -> bool {
        let (now, searches) = (cx.now(), &mut self.searches);
        let is_new =
            searches.seen.is_new(now, (address, search.id)) && searches.sought.is_new(now, address);
        if is_new {
            let slower = if cx.links.is_full(now) { FULL_FACTOR } else { 1 };
            searches.budget.cap(now, BURST);
            searches.budget.spend(now, SPACING * slower * self.neighbours.len() as u32);
        }
        is_new
    }

    fn flood(&mut self, cx: &mut Context<'_>, destination: Addr, search: Search) {
        let kind = RequestKind::Search(search);
        self.outbox.request(cx, Request { destination, urgent: true, kind });
    }

    pub(super) fn on_search(
        &mut self,
        cx: &mut Context<'_>,
        node: &Node,
        address: Addr,
        search: Search,
    ) {
        if !address.is_host() || !self.is_new_search(cx, address, search) {
            return;
        }
        let newest = |own: u16| search.sequence.filter(|it| it.is_newer_than(own)).unwrap_or(own);
        if address == node.me {
            self.sequence = newest(self.sequence).wrapping_add(LEAP);
            self.outbox.wake(cx, Priority::Now);
        } else if let Some(hops_left) = search.hops_left.min(MAX_HOPS).checked_sub(1) {
            let advertised = node.table.get(address).and_then(|known| known.state.advertised);
            let sequence = advertised.map(|entry| newest(entry.sequence)).or(search.sequence);
            self.flood(cx, address, Search { sequence, hops_left, ..search });
            self.requests.search_heard(cx.now(), address, &node.config);
        }
    }

    /// Makes way for an answer. It waits in proportion to its link's airtime, so that the copy which
    /// has come the fastest way is passed on first.
    #[cold]
    pub(super) fn on_answer(
        &mut self,
        cx: &mut Context<'_>,
        address: Addr,
        known: &mut Destination,
        route: &Route,
    ) {
        known.remove(|old| is_leap(old.sequence, route.sequence));
        known.state.cheapest_dropped = INFINITE;
        self.change_log.enqueue(address, known, Priority::Now, false);
        let delay = cx.links.get(route.next_hop).map_or(Duration::ZERO, Neighbour::request_delay);
        let due = cx.now() + delay;
        self.searches.answer_at = earliest([self.searches.answer_at, Some(due)]);
    }
}
