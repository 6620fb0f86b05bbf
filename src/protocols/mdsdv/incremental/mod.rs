//! The `field` exchange. As in Babel (RFC 8966), only changes are sent and only feasible routes are
//! used.
//!
//! A change to a route that carries data is sent within milliseconds. All other changes share a
//! small budget, so control traffic is bounded however fast the network changes.

mod change_log;
mod discovery;
mod feasibility;
mod neighbours;
mod outbox;
mod search;
mod send;

use std::time::Duration;

use change_log::ChangeLog;
use discovery::Requests;
use feasibility::{Difference, Selector, State};
use neighbours::Neighbours;
use outbox::{Outbox, Priority};
use search::Searches;

use super::table::{INFINITE, Route, Tick};
use super::wire::Entry;
use super::wire::{Draft, Entries, Failure, Head, Request, RequestKind, Update};
use super::{Config, Exchange, OTHER_EXCHANGE};
use crate::routing::explain;
use crate::routing::link::{Scale, Sensing, Settings, extend_path, units};
use crate::routing::{Addr, Context, LinkEvent, Message, Rejection, Time, earliest, secs};

type Node = super::Node<State>;
type Table = super::Table<State>;
type Destination = super::Destination<State>;

/// A route counts as in use for this long after a packet. Measured: half or twice this delivers the
/// same.
const IN_USE_FOR: Duration = secs(2);

pub(super) struct Incremental {
    me: Addr,
    pub sequence: u16,
    change_log: ChangeLog,
    neighbours: Neighbours,
    outbox: Outbox,
    requests: Requests,
    searches: Searches,
    next_purge: Option<Time>,
}

impl Incremental {
    /// After any change to a destination's routes: selects the route, and queues the update that
    /// this calls for.
    fn review(&mut self, cx: &mut Context<'_>, address: Addr, known: &mut Destination) {
        let (now, selector) = (cx.now(), Selector { me: self.me, address });
        known.activate(cx, address, selector.select(now, known, &self.neighbours));
        self.recover_dropped_routes(cx, address, known);

        let awaited = self.requests.review(now, selector, known);
        known.state.asked_for |= awaited;
        let in_use = now < known.state.in_use_until;
        let (priority, first) = match selector.difference(known) {
            _ if awaited => (Priority::Now, false),
            None => return,
            Some(Difference::Path | Difference::Reachability | Difference::NeverAdvertised)
                if in_use =>
            {
                (Priority::Now, false)
            }
            // Newest first, so that a real new node does not wait behind a flood of forged ones.
            Some(Difference::NeverAdvertised) => {
                cx.links.node_joined(now);
                (Priority::Soon, true)
            }
            // A retraction must catch up with the route that newcomers are passing on.
            Some(Difference::Reachability)
                if known.next_hop().is_none() && cx.links.has_turnover(now) =>
            {
                (Priority::Soon, true)
            }
            Some(difference) => (Priority::Background, difference == Difference::Reachability),
        };
        self.change_log.enqueue(address, known, priority, first);
        self.outbox.wake(cx, priority);
    }

    /// Neighbours send each route only once. So a route that was dropped for lack of room must be
    /// requested when it would be the best.
    fn recover_dropped_routes(
        &mut self,
        cx: &mut Context<'_>,
        destination: Addr,
        known: &mut Destination,
    ) {
        let best = known.routes.iter().min_by_key(|route| route.cost());
        let (cheapest, margin) = best.map_or((INFINITE, 0), |route| (route.cost(), route.margin()));
        if known.state.cheapest_dropped >= cheapest - 2 * margin {
            return;
        }
        if known.routes.is_empty() {
            known.state.cheapest_dropped = INFINITE;
            return self.neighbours.request_full_tables(|_| true);
        }
        known.state.cheapest_dropped = cheapest;
        let kind = RequestKind::Route { below: cheapest - 1 };
        self.outbox.request(cx, Request { destination, urgent: false, kind });
    }

    /// Takes a neighbour's route, and says whether the table had a place for it.
    #[inline]
    fn offer(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        address: Addr,
        route: Route,
    ) -> bool {
        let needed = || address == route.next_hop || node.pending.is_waiting_for(address);
        let Some(known) = node.table.place(address, route.next_hop, needed) else { return false };
        let selector = Selector { me: node.me, address };
        if cx.explains
            && known.active().is_none_or(|active| route.cost() < active.cost())
            && let Some(Entry { sequence, least_cost, .. }) = known.state.advertised
            && !selector.is_feasible(&known.state, &route)
        {
            explain!(
                cx,
                address,
                "refused the route {route}: the feasibility distance is sequence number {sequence}, cost {}",
                units(least_cost)
            );
        }
        let is_answer = search::is_answer(known, &route);
        if is_answer {
            self.on_answer(cx, address, known, &route);
        }
        let is_news = is_answer || known.may_be_changed_by(cx.now(), &route);
        if selector.keep(known, route, node.config.max_routes) && is_news {
            self.review(cx, address, known);
        }
        true
    }

    /// `link` is the direct route to the sender.
    fn learn(&mut self, cx: &mut Context<'_>, node: &mut Node, link: &Route, entries: Entries<'_>) {
        let Route { next_hop: from, link_cost, suspect, heard, .. } = *link;
        let mut refused = false;
        if node.table.is_large() {
            entries.for_each(|entry| node.table.warm(entry.destination));
        }
        entries.for_each(
            #[inline(always)]
            |entry| {
                let address = entry.destination;
                if address == node.me || address == from || !address.is_host() {
                    return;
                }
                let leads_there = entry.next_hop != node.me
                    && extend_path(entry.cost, link_cost) < INFINITE
                    && (1..=entry.cost).contains(&entry.least_cost)
                    && (1..=entry.cost).contains(&entry.hops);
                if leads_there {
                    let route = Route { link_cost, suspect, ..Route::through(from, &entry, heard) };
                    refused |= !self.offer(cx, node, address, route);
                } else if let Some(known) = node.table.get_mut(address)
                    && known.remove(|route| route.next_hop == from)
                {
                    explain!(
                        cx,
                        address,
                        "{from} has retracted its route, or now routes through this node"
                    );
                    self.review(cx, address, known);
                    self.plan_purge(cx, &node.config);
                }
            },
        );
        if refused {
            cx.reject(Rejection::TableFull);
        }
    }

    fn drop_routes_through(&mut self, cx: &mut Context<'_>, node: &mut Node, neighbour: Addr) {
        for (address, known) in node.table.iter_mut() {
            if known.remove(|route| route.next_hop == neighbour) {
                explain!(
                    cx,
                    address,
                    "removed the route via {neighbour}, which is lost or has restarted"
                );
                self.review(cx, address, known);
            }
        }
        self.plan_purge(cx, &node.config);
    }

    fn plan_purge(&mut self, cx: &Context<'_>, config: &Config) {
        self.next_purge.get_or_insert(cx.now() + config.forget_after / 4);
    }

    /// Forgets destinations that were retracted so long ago that no neighbour can be relying on them.
    fn purge(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        self.next_purge = None;
        let config = &node.config;
        node.table.retain(|address, known| {
            if known.next_hop().is_some() {
                return true;
            }
            let state = &known.state;
            let expired = cx.now() >= state.advertised_at + config.forget_after;
            if state.advertised.is_some_and(|entry| entry.cost == INFINITE && expired) {
                self.change_log.forget(known);
                self.review(cx, address, known);
            }
            let state = &known.state;
            let kept = !known.routes.is_empty()
                || state.advertised.is_some()
                || state.queued != 0
                || state.request_planned;
            if kept {
                self.plan_purge(cx, config);
            }
            kept
        });
    }

    fn on_update(&mut self, cx: &mut Context<'_>, node: &mut Node, from: Addr, update: Update<'_>) {
        cx.hello_heard(from, &update.hello);
        self.take_neighbour_changes(cx, node);
        let Some(link_cost) = cx.links.cost(from) else { return };
        let Some(verdict) = self.neighbours.on_update(cx.now(), from, &update) else { return };
        if verdict.start_over {
            self.drop_routes_through(cx, node, from);
        }
        let direct = Route::direct(node.me, from, update.sequence, Tick::at(cx.now()));
        let direct = Route { link_cost, suspect: cx.links.is_suspect(from), ..direct };
        self.offer(cx, node, from, direct);
        let replay = update.replay.filter(|_| verdict.needs_replay);
        for entries in [replay.map(|replay| replay.entries), update.changes].into_iter().flatten() {
            self.learn(cx, node, &direct, entries);
        }
        if let Some(ask) = update.replay_requests.iter().find(|ask| ask.neighbour == node.me) {
            self.change_log.ask_for_replay(ask.since, ask.urgent);
        }
        for priority in [verdict.ask, self.change_log.replay_priority()].into_iter().flatten() {
            self.outbox.wake(cx, priority);
        }
        for request in update.requests {
            self.on_request(cx, node, from, request);
        }
    }
}

impl Exchange for Incremental {
    type State = State;

    fn new(config: &Config, me: Addr) -> Self {
        Self {
            me,
            sequence: 0,
            change_log: ChangeLog::default(),
            neighbours: Neighbours::default(),
            outbox: Outbox::new(config),
            requests: Requests::new(),
            searches: Searches::new(),
            next_purge: None,
        }
    }

    fn link_settings(config: &Config) -> Settings {
        let Config { hello_min, hello_max, hello_patience: patience, .. } = *config;
        let hellos = Sensing::Hellos { min_interval: hello_min, max_interval: hello_max, patience };
        Settings::new(hellos, Scale::FINE)
    }

    fn deadline(&self) -> Option<Time> {
        earliest([
            self.outbox.deadline(),
            self.requests.deadline(),
            self.searches.answer_at,
            self.next_purge,
        ])
    }

    fn start(&mut self, cx: &mut Context<'_>, _: &mut Node) {
        cx.start_hellos();
    }

    fn stop(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        let farewell = Draft::new(&cx.farewell(), self.sequence);
        cx.send(Message::broadcast("error", farewell.encode(node.me, self.change_log.version())));
    }

    fn on_deadline(&mut self, cx: &mut Context<'_>, node: &mut Node) {
        if self.next_purge.is_some_and(|due| due <= cx.now()) {
            self.purge(cx, node);
        }
        if self.searches.answer_at.take_if(|due| *due <= cx.now()).is_some() {
            self.outbox.wake(cx, Priority::Now);
        }
        self.send_due_requests(cx, node);
        self.send_update(cx, node);
    }

    fn on_message(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        from: Addr,
        head: Head,
        rest: &[u8],
    ) -> Result<(), Rejection> {
        if head != Head::Incremental {
            return Err(OTHER_EXCHANGE);
        }
        self.on_update(cx, node, from, Update::decode(from, rest)?);
        Ok(())
    }

    fn on_neighbour(
        &mut self,
        cx: &mut Context<'_>,
        node: &mut Node,
        neighbour: Addr,
        change: LinkEvent,
    ) {
        match change {
            LinkEvent::Up => {
                self.neighbours.add(cx.now(), neighbour, cx.links.cost(neighbour).unwrap_or(1));
            }
            LinkEvent::Lost => {
                self.neighbours.remove(neighbour);
                self.drop_routes_through(cx, node, neighbour);
            }
            _ => {
                let Some(link_cost) = cx.links.cost(neighbour) else { return };
                let suspect = cx.links.is_suspect(neighbour);
                for (address, known) in node.table.iter_mut() {
                    if let Some(route) =
                        known.routes.iter_mut().find(|route| route.next_hop == neighbour)
                    {
                        // An idle route ignores a suspect link until it is lost, and so does not
                        // flap.
                        let in_use = cx.now() < known.state.in_use_until;
                        (route.link_cost, route.suspect) = (link_cost, suspect && in_use);
                        if known.next_hop() == Some(neighbour) {
                            explain!(
                                cx,
                                address,
                                "the link to its next hop {neighbour} has changed: {change}"
                            );
                        }
                        self.review(cx, address, known);
                    }
                }
                self.neighbours.link_cost_changed(neighbour, link_cost);
            }
        }
        self.outbox.neighbour_count = self.neighbours.len();
    }

    /// After a failure packet, switches to an equally good route if there is one. Otherwise the
    /// relay's own update will correct the route.
    fn on_failure(&mut self, cx: &mut Context<'_>, node: &mut Node, failure: Failure) {
        let Failure { destination: address, first_hop, .. } = failure;
        let Some(known) = node.table.get_mut(address) else { return };
        let as_good = |route: &&Route| {
            route.next_hop != first_hop && Self::is_as_good(node.me, address, known, route)
        };
        if known.next_hop() == Some(first_hop)
            && let Some(&Route { next_hop, .. }) = known.routes.iter().find(as_good)
        {
            known.activate(cx, address, Some(next_hop));
            self.review(cx, address, known);
        }
    }

    fn on_use(&mut self, cx: &mut Context<'_>, node: &mut Node, address: Addr) {
        let Some(known) = node.table.get_mut(address) else {
            if node.pending.has_waited(cx.now(), address, node.config.request_timeout) {
                self.search_unknown(cx, address);
            } else if !node.pending.is_waiting_for(address)
                && node.pending.len() < node.config.queue_total
            {
                self.request_unknown(cx, address);
            }
            return;
        };
        known.state.in_use_until = cx.now() + IN_USE_FOR;
        self.review(cx, address, known);
    }

    fn is_usable(me: Addr, address: Addr, known: &Destination, route: &Route) -> bool {
        Selector { me, address }.is_feasible(&known.state, route)
    }

    /// Any feasible route is safe, so the hop that a packet names is taken unless it is worse.
    fn choose(
        me: Addr,
        address: Addr,
        known: &Destination,
        _: Option<Addr>,
        named: Option<Addr>,
    ) -> (Option<Route>, bool) {
        let named = named.and_then(|named| known.via(named));
        let route =
            named.filter(|route| Self::is_as_good(me, address, known, route)).or(known.active());
        (route.copied(), route.is_none())
    }
}

impl Incremental {
    fn is_as_good(me: Addr, address: Addr, known: &Destination, route: &Route) -> bool {
        Self::is_usable(me, address, known, route)
            && known.active().is_some_and(|active| route.cost() <= active.cost())
    }
}
