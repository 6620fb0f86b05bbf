//! Learning every node's links, for the map.
//!
//! Each look at the map may flood one query, so nothing is sent while nobody looks. The flood builds
//! a tree, and reports climb it hop by hop. They need no routes, so this works with every
//! protocol. The flood also shows who hears whom where the protocol sends no hellos.

#[cfg(test)]
mod tests;
mod wire;

use std::collections::VecDeque;
use std::time::Duration;

#[cfg(feature = "daemon")]
pub(crate) use wire::Sighting;
use wire::{Item, Passing, Query};
pub(crate) use wire::{Link, Report};

use crate::routing::wire::{WireId, encode, pack, unpack};
use crate::routing::{
    Addr, DuplicateCache, Map, Rejection, Rng, Set, Time, earliest, millis, secs,
};

const MAX_REPORTS: usize = 2048;
/// How many nodes can be looked from at once.
const MAX_TREES: usize = 8;
const MAX_HEARD: usize = 64;
/// For each tree.
const MAX_QUEUED_BYTES: usize = 128 << 10;
const MAX_HOPS: u8 = 128;
/// The time between queries grows with the mesh, which keeps the rate of reports constant.
const PERIOD_PER_NODE: Duration = millis(25);
const LEAST_PERIOD: Duration = millis(1500);
/// An origin's queries are ignored if they come closer together than this.
const LEAST_GAP: Duration = millis(500);
const TREE_LIFETIME: Duration = secs(10);
/// A node waits about this long for a copy of the query from a better parent.
const RELAY_WAIT: Duration = millis(60);
/// The same, if the parent so far may not hear us.
const DOUBTFUL_RELAY_WAIT: Duration = millis(600);
/// After relaying, time to hear the neighbours do so.
const REPORT_WAIT: Duration = millis(300);
/// Reports gather for this long, and then two datagrams of them leave at most.
const GATHERING: Duration = millis(50);
const DATAGRAMS_AT_ONCE: usize = 2;
const HOLD_DOWN: Duration = secs(60);

pub(crate) struct Topology {
    address: Addr,
    rng: Rng,
    /// By the origin of the query.
    trees: Map<Addr, Tree>,
    seen: DuplicateCache<(Addr, [u8; 4])>,
    held_down: DuplicateCache<Addr>,
    /// When this node last asked, until what it learnt has expired.
    asked_at: Option<Time>,
    reports: Map<Addr, (Report, Time)>,
}

/// This node's place in the flood of one query.
struct Tree {
    /// With the cost as far as this node.
    query: Query,
    began: Time,
    /// Final once the query is relayed. A parent has always relayed earlier, so there is no loop.
    parent: Addr,
    is_parent_doubtful: bool,
    heard: Set<Addr>,
    relay_at: Option<Time>,
    report_at: Option<Time>,
    queue: VecDeque<Passing>,
    queued_bytes: usize,
    send_at: Option<Time>,
}

/// The neighbour that sent a datagram.
#[derive(Clone, Copy)]
pub(crate) struct Sender {
    pub address: Addr,
    pub cost: u16,
    pub is_lossy: bool,
}

fn datagram(query: Query) -> Vec<u8> {
    encode(WireId::Topology, &Item::Query(query))
}

impl Topology {
    pub fn new(address: Addr, rng: Rng) -> Self {
        Self {
            address,
            rng,
            trees: Map::default(),
            seen: DuplicateCache::new(TREE_LIFETIME, 256),
            held_down: DuplicateCache::new(HOLD_DOWN, MAX_HEARD),
            asked_at: None,
            reports: Map::default(),
        }
    }

    /// Someone looks at the map. Returns a query to broadcast, unless the last one is recent.
    pub fn look(&mut self, now: Time, target: Option<Addr>) -> Option<Vec<u8>> {
        let lifetime = self.report_lifetime();
        self.reports.retain(|_, (_, arrived)| now < *arrived + lifetime);
        if self.asked_at.is_some_and(|then| now < then + self.period()) {
            return None;
        }
        self.asked_at = Some(now);
        let id = (self.rng.bits() as u32).to_be_bytes();
        Some(datagram(Query { origin: self.address, id, cost: 0, target }))
    }

    pub fn reports(&self) -> impl Iterator<Item = &Report> {
        self.reports.values().map(|(report, _)| report)
    }

    /// Each with the time at which it came.
    pub fn arrivals(&self) -> impl Iterator<Item = (&Report, Time)> {
        self.reports.values().map(|(report, arrived)| (report, *arrived))
    }

    /// Whether someone has looked lately.
    pub fn is_asking(&self) -> bool {
        self.asked_at.is_some()
    }

    /// In this time a node has had three chances to report.
    pub fn patience(&self) -> Duration {
        2 * self.period() + secs(1)
    }

    fn period(&self) -> Duration {
        LEAST_PERIOD.max(PERIOD_PER_NODE * self.reports.len() as u32)
    }

    /// Long enough that a node stays on the map when two of its reports are lost.
    fn report_lifetime(&self) -> Duration {
        4 * self.period() + secs(2)
    }

    /// A unicast has failed. Without hellos, nothing else shows that a link is one-way.
    pub fn unreachable(&mut self, now: Time, neighbour: Addr) {
        self.held_down.is_new(now, neighbour);
    }

    pub fn receive(&mut self, now: Time, from: Sender, body: &[u8]) -> Result<(), Rejection> {
        let mut outcome = Ok(());
        for item in unpack(body)? {
            outcome = outcome.and(match item {
                Item::Query(query) if query.origin == self.address => Ok(()),
                Item::Query(query) => self.query(now, from, query),
                Item::Report(passing) => self.report(now, passing),
            });
        }
        outcome
    }

    fn query(&mut self, now: Time, from: Sender, mut query: Query) -> Result<(), Rejection> {
        query.cost = query.cost.saturating_add(from.cost);
        let is_doubtful = from.is_lossy || self.held_down.contains(now, &from.address);
        let wait = if is_doubtful { DOUBTFUL_RELAY_WAIT } else { RELAY_WAIT };
        let relay_at = Some(now + self.rng.jittered(wait));
        if self.trees.len() >= MAX_TREES && !self.trees.contains_key(&query.origin) {
            return Err(Rejection::TableFull);
        }
        let old = self.trees.get(&query.origin);
        if old.is_none_or(|old| now >= old.began + LEAST_GAP)
            && self.seen.is_new(now, (query.origin, query.id))
        {
            // In a deep tree, reports are still on their way up when the next query comes down.
            let (queue, queued_bytes, send_at) = (self.trees.swap_remove(&query.origin))
                .map_or_else(Default::default, |old| (old.queue, old.queued_bytes, old.send_at));
            let tree = Tree {
                query,
                began: now,
                parent: from.address,
                is_parent_doubtful: is_doubtful,
                heard: Set::default(),
                relay_at,
                report_at: None,
                queue,
                queued_bytes,
                send_at,
            };
            self.trees.insert(query.origin, tree);
        }
        let tree = self.trees.get_mut(&query.origin).filter(|tree| tree.query.id == query.id);
        let Some(tree) = tree else { return Ok(()) };
        if tree.heard.len() < MAX_HEARD {
            tree.heard.insert(from.address);
        }
        let is_better = (is_doubtful, query.cost) < (tree.is_parent_doubtful, tree.query.cost);
        if is_better && tree.relay_at.is_some() {
            (tree.query, tree.parent, tree.is_parent_doubtful) = (query, from.address, is_doubtful);
            tree.relay_at = tree.relay_at.min(relay_at);
        }
        Ok(())
    }

    fn report(&mut self, now: Time, passing: Passing) -> Result<(), Rejection> {
        let Passing { origin, hops_left, body } = passing;
        let report = Report::decode(&body)?;
        if let Some((tree, hops_left)) = self.trees.get_mut(&origin).zip(hops_left.checked_sub(1)) {
            return tree.enqueue(now, hops_left, body);
        }
        if origin == self.address && self.asked_at.is_some() && report.address != self.address {
            if self.reports.len() >= MAX_REPORTS && !self.reports.contains_key(&report.address) {
                return Err(Rejection::TableFull);
            }
            self.reports.insert(report.address, (report, now));
        }
        Ok(())
    }

    pub fn deadline(&self) -> Option<Time> {
        let trees = self.trees.values().flat_map(|tree| {
            [tree.relay_at, tree.report_at, tree.send_at, Some(tree.began + TREE_LIFETIME)]
        });
        earliest(trees.chain([self.asked_at.map(|then| then + self.report_lifetime())]))
    }

    /// Returns datagrams, each for one neighbour or for all. `describe` makes this node's report from
    /// the query's target and the neighbours that were heard to relay it.
    pub fn tick(
        &mut self,
        now: Time,
        max_datagram: usize,
        describe: &dyn Fn(Option<Addr>, &Set<Addr>) -> Report,
    ) -> Vec<(Option<Addr>, Vec<u8>)> {
        if self.asked_at.is_some_and(|then| now >= then + self.report_lifetime()) {
            (self.asked_at, self.reports) = (None, Map::default());
        }
        self.trees.retain(|_, tree| now < tree.began + TREE_LIFETIME);
        let is_due = |time: &mut Option<Time>| time.take_if(|due| *due <= now).is_some();
        let mut datagrams = Vec::new();
        for tree in self.trees.values_mut() {
            if is_due(&mut tree.relay_at) {
                datagrams.push((None, datagram(tree.query)));
                tree.report_at = Some(now + REPORT_WAIT);
            }
            if is_due(&mut tree.report_at) {
                let mut report = describe(tree.query.target, &tree.heard);
                report.add_links(&tree.heard);
                // If the queue is full, that has been counted already.
                let _ = tree.enqueue(now, MAX_HOPS, report.encode());
            }
            if is_due(&mut tree.send_at) {
                let to = Some(tree.parent);
                let packed = std::iter::from_fn(|| tree.pack(max_datagram));
                datagrams.extend(packed.take(DATAGRAMS_AT_ONCE).map(|datagram| (to, datagram)));
                tree.send_at = (!tree.queue.is_empty()).then(|| now + GATHERING);
            }
        }
        datagrams
    }
}

impl Tree {
    fn enqueue(&mut self, now: Time, hops_left: u8, body: Vec<u8>) -> Result<(), Rejection> {
        if self.queued_bytes + body.len() > MAX_QUEUED_BYTES {
            return Err(Rejection::TableFull);
        }
        self.queued_bytes += body.len();
        self.queue.push_back(Passing { origin: self.query.origin, hops_left, body });
        self.send_at.get_or_insert(now + GATHERING);
        Ok(())
    }

    fn pack(&mut self, max_datagram: usize) -> Option<Vec<u8>> {
        let items = self.queue.iter().cloned().map(Item::Report);
        let (datagram, count) = pack(WireId::Topology, max_datagram, items)?;
        self.queued_bytes -= self.queue.drain(..count).map(|it| it.body.len()).sum::<usize>();
        Some(datagram)
    }
}
