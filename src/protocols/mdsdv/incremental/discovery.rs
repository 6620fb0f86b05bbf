//! Requests: how a node gets a route when none is feasible (after RFC 8966, 3.8).

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use super::super::table::{INFINITE, Route};
use super::super::wire::{Request, RequestKind};
use super::feasibility::Selector;
use super::search::FULL_FACTOR;
use super::{Config, Destination, Incremental, Node, Priority};
use crate::routing::{Addr, Context, Map, RateLimit, Sequence, Time, earliest, millis, secs};

/// Half of these are reserved for repairs that have a neighbour to ask.
const MAX_REPAIRS: usize = 128;
/// How often a request is sent on another node's behalf. RFC 8966, 3.8.2.1 asks for a small number.
const RELAY_ATTEMPTS: u8 = 3;
/// If this many requests have not made a far better route feasible, the routes that they follow are
/// out of date. Measured: searching then raises delivery among 500 moving nodes from 98% to 99%.
const ATTEMPTS_BEFORE_SEARCH: u8 = 2;
/// Caps the back-off between requests. Measured: the benchmark never reaches it.
const LONGEST_WAIT: Duration = secs(8);
/// About this many neighbours answer a route request. Measured: the benchmark never reaches it.
const ANSWERS: f64 = 8.0;
/// An infeasible route usually becomes feasible by itself within this time, so the request waits.
/// Measured: half or twice this delivers the same.
const GRACE: Duration = millis(500);

/// The urgent requests for one destination.
#[derive(Debug, Default)]
struct Repair {
    due: Time,
    attempts: u8,
    /// The sequence number that a neighbour is waiting for.
    owed: Option<u16>,
    /// When to search, if there is data and still no route; and how often that has been done.
    search_at: Option<Time>,
    searches: u8,
    /// Whom the last request was addressed to, if anyone.
    asked: Option<Addr>,
}

impl Repair {
    fn put_off_search(&mut self, now: Time, config: &Config) {
        self.searches = self.searches.saturating_add(1);
        self.search_at = Some(now + back_off(config, self.searches.saturating_add(1)));
    }
}

fn back_off(config: &Config, attempts: u8) -> Duration {
    (config.request_timeout * (1 << attempts.min(10))).min(LONGEST_WAIT)
}

#[derive(Debug)]
pub(super) struct Requests {
    repairs: Map<Addr, Repair>,
    next_repair: Option<Time>,
    /// Destinations with a better but infeasible route, and when to request a new sequence number
    /// for it.
    planned: BinaryHeap<Reverse<(Time, Addr)>>,
    /// This node's sequence number does not rise for a background request before then.
    next_increment: Time,
    unknown_limit: RateLimit,
}

impl Requests {
    pub fn new() -> Self {
        Self {
            repairs: Map::default(),
            next_repair: None,
            planned: BinaryHeap::new(),
            next_increment: Time::ZERO,
            unknown_limit: RateLimit::per_second(4),
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.next_repair, self.planned.peek().map(|request| request.0.0)])
    }

    /// Finds or starts a repair. One that has a new neighbour to `ask` starts afresh.
    fn repair(&mut self, now: Time, address: Addr, ask: Option<Addr>) -> Option<&mut Repair> {
        let places = if ask.is_some() { MAX_REPAIRS } else { MAX_REPAIRS / 2 };
        if self.repairs.len() >= places && !self.repairs.contains_key(&address) {
            return None;
        }
        let repair = self.repairs.entry(address).or_default();
        if repair.attempts == 0 || (ask.is_some() && ask != repair.asked) {
            (repair.due, repair.attempts) = (now, 0);
            self.next_repair = Some(now);
        }
        Some(repair)
    }

    /// Another node's search serves this one too.
    pub fn search_heard(&mut self, now: Time, address: Addr, config: &Config) {
        if let Some(repair) = self.repairs.get_mut(&address) {
            repair.put_off_search(now, config);
        }
    }

    /// Plans whatever requests a destination needs. Says whether a neighbour's has just been met.
    #[inline]
    pub fn review(&mut self, now: Time, selector: Selector, known: &mut Destination) -> bool {
        let (address, infeasible) = (selector.address, selector.infeasible(known));
        if infeasible.is_some() && !std::mem::replace(&mut known.state.request_planned, true) {
            self.planned.push(Reverse((now + GRACE, address)));
        }
        let in_use = now < known.state.in_use_until;
        if !in_use && self.repairs.is_empty() {
            return false;
        }
        let ask =
            infeasible.filter(|infeasible| infeasible.urgent).map(|infeasible| infeasible.via);
        let in_need = in_use && (ask.is_some() || is_cut_off(known));
        if in_need {
            self.repair(now, address, ask);
        }
        let Some(repair) = self.repairs.get_mut(&address) else { return false };
        if in_need && is_cut_off(known) {
            repair.due = repair.due.min(repair.search_at.unwrap_or(now));
            self.next_repair = earliest([self.next_repair, Some(repair.due)]);
        }
        let met = repair.owed.take_if(|&mut owed| has_sequence(selector, known, owed)).is_some();
        if !in_need && repair.owed.is_none() {
            self.repairs.swap_remove(&address);
        }
        met
    }
}

fn is_cut_off(known: &Destination) -> bool {
    known.active().is_none_or(|route| route.suspect)
}

fn has_sequence(selector: Selector, known: &Destination, wanted: u16) -> bool {
    selector
        .entry(known)
        .is_some_and(|entry| entry.cost < INFINITE && entry.sequence.ahead_of(wanted) >= 0)
}

impl Incremental {
    /// Data is waiting for an unknown destination. A neighbour may know it already.
    pub(super) fn request_unknown(&mut self, cx: &mut Context<'_>, destination: Addr) {
        if self.outbox.neighbour_count > 0 && self.requests.unknown_limit.allow(cx.now()) {
            let kind = RequestKind::Route { below: INFINITE };
            self.outbox.request(cx, Request { destination, urgent: true, kind });
        }
    }

    pub(super) fn send_due_requests(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        let now = cx.now();
        if self.requests.next_repair.is_some_and(|due| due <= now) {
            let mut repairs = std::mem::take(&mut self.requests.repairs);
            repairs.retain(|&address, repair| {
                repair.due > now || self.attempt(cx, node, address, repair)
            });
            self.requests.next_repair = repairs.values().map(|repair| repair.due).min();
            self.requests.repairs = repairs;
        }
        while let Some(&Reverse((due, destination))) = self.requests.planned.peek()
            && due <= now
        {
            self.requests.planned.pop();
            let again = now + self.increment_interval(node);
            let Some(known) = node.table.get_mut(destination) else { continue };
            let infeasible = Selector { me: node.me, address: destination }.infeasible(known);
            known.state.request_planned = infeasible.is_some();
            if let Some(infeasible) = infeasible {
                let kind = RequestKind::SequenceNumber {
                    via: infeasible.via,
                    sequence: infeasible.sequence,
                };
                self.outbox.request(cx, Request { destination, urgent: false, kind });
                self.requests.planned.push(Reverse((again, destination)));
            }
        }
    }

    /// The least time between our new sequence numbers. Each makes every node send an entry, so all
    /// nodes together must stay within the background budget.
    fn increment_interval(&self, node: &Node) -> Duration {
        secs(1).max(2 * self.outbox.time_for(node.table.len()))
    }

    /// Sends a repair's next request, and says whether there was one.
    fn attempt(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        address: Addr,
        repair: &mut Repair,
    ) -> bool {
        let Some(known) = node.table.get_mut(address) else { return false };
        let (now, selector) = (cx.now(), Selector { me: node.me, address });
        let owed = repair.owed.filter(|_| repair.attempts < RELAY_ATTEMPTS);
        if now >= known.state.in_use_until && owed.is_none() {
            return false;
        }
        let infeasible = selector.infeasible(known).filter(|infeasible| infeasible.urgent);
        let kind = match (infeasible, owed, known.active()) {
            (Some(infeasible), ..) => {
                let newer = owed.filter(|owed| owed.is_newer_than(infeasible.sequence));
                RequestKind::SequenceNumber {
                    via: infeasible.via,
                    sequence: newer.unwrap_or(infeasible.sequence),
                }
            }
            (None, Some(sequence), Some(route)) if !route.suspect => {
                RequestKind::SequenceNumber { via: route.next_hop, sequence }
            }
            _ if !is_cut_off(known) => return false,
            (.., route) => {
                RequestKind::Route { below: route.map_or(INFINITE, Route::detour_limit) }
            }
        };
        repair.asked = None;
        if let RequestKind::SequenceNumber { via, .. } = kind {
            // There was no answer. No data has tested this link, so it may have broken long ago.
            if repair.attempts > 0 && repair.owed.is_none() {
                cx.probe(via);
            }
            repair.asked = Some(via);
        }
        if is_cut_off(known) {
            // A neighbour that still sends us data has missed the retraction.
            self.answer(cx, address, known, true);
        }
        repair.due = now + back_off(&node.config, repair.attempts);
        repair.attempts = repair.attempts.saturating_add(1);
        // On a full channel links fail by collisions, and a flood would add to them.
        let (is_stuck, slower) = match cx.links.is_full(now) {
            true => (known.active().is_none(), FULL_FACTOR),
            false => (is_cut_off(known) || repair.attempts > ATTEMPTS_BEFORE_SEARCH, 1),
        };
        let later = now + node.config.request_timeout * slower;
        if !is_stuck || now >= known.state.in_use_until {
            repair.search_at = repair.search_at.max(Some(later));
        } else {
            if *repair.search_at.get_or_insert(later) <= now {
                let sequence = known.state.advertised.map(|entry| entry.sequence);
                match self.search(cx, address, sequence) {
                    true => repair.put_off_search(now, &node.config),
                    false => repair.search_at = Some(later),
                }
            }
            repair.due = repair.due.min(repair.search_at.unwrap_or(later));
        }
        self.outbox.request(cx, Request { destination: address, urgent: true, kind });
        true
    }

    pub(super) fn on_request(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        from: Addr,
        request: Request,
    ) {
        match request.kind {
            RequestKind::Search(search) => self.on_search(cx, node, request.destination, search),
            RequestKind::SequenceNumber { via, .. } if via != node.me => {}
            kind if request.destination == node.me => {
                if let RequestKind::SequenceNumber { sequence, .. } = kind {
                    self.raise_own_sequence(cx.now(), node, sequence, request.urgent);
                }
                self.outbox
                    .wake(cx, if request.urgent { Priority::Now } else { Priority::Background });
            }
            RequestKind::SequenceNumber { sequence, .. } => {
                self.on_sequence_request(cx, node, request, sequence)
            }
            RequestKind::Route { below } => self.on_route_request(cx, node, from, request, below),
        }
    }

    /// Takes the requested sequence number. This is also how a restarted node catches up with its
    /// old one.
    fn raise_own_sequence(&mut self, now: Time, node: &Node, sequence: u16, urgent: bool) {
        if sequence.is_newer_than(self.sequence) && (urgent || now >= self.requests.next_increment)
        {
            self.sequence = sequence;
            self.requests.next_increment = now + self.increment_interval(node);
        }
    }

    fn on_sequence_request(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        request: Request,
        sequence: u16,
    ) {
        let (now, address) = (cx.now(), request.destination);
        let Some(known) = node.table.get_mut(address) else { return };
        if has_sequence(Selector { me: node.me, address }, known, sequence) {
            if request.urgent {
                self.answer(cx, address, known, true);
            }
        } else if request.urgent {
            let next_hop = known.next_hop();
            if let Some(repair) = self.requests.repair(now, address, next_hop) {
                repair.owed =
                    repair.owed.filter(|owed| owed.is_newer_than(sequence)).or(Some(sequence));
            }
        } else if let Some(via) = known.next_hop() {
            self.outbox.request(
                cx,
                Request { kind: RequestKind::SequenceNumber { via, sequence }, ..request },
            );
        }
    }

    fn on_route_request(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        from: Addr,
        request: Request,
        below: u8,
    ) {
        let Some(known) = node.table.get_mut(request.destination) else { return };
        let share = ANSWERS / self.outbox.neighbour_count.max(1) as f64;
        if known.active().is_some_and(|route| route.next_hop != from && route.cost() < below)
            && (!request.urgent || cx.rng().chance(share))
        {
            self.answer(cx, request.destination, known, request.urgent);
        }
    }

    /// Advertises a destination whether or not it has changed.
    fn answer(
        &mut self,
        cx: &mut Context<'_>,
        address: Addr,
        known: &mut Destination,
        urgent: bool,
    ) {
        let priority = if urgent { Priority::Now } else { Priority::Background };
        known.state.asked_for = true;
        self.change_log.enqueue(address, known, priority, false);
        self.outbox.wake(cx, priority);
    }
}
