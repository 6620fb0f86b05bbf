//! Route selection and the feasibility condition.
//!
//! Loops are prevented as in Babel (RFC 8966, 3.5.1). A node's feasibility distance for a destination
//! is the newest sequence number that it has advertised, and the least cost with that number. It never
//! gets worse. A node forwards only to neighbours whose distance is better than its own, so distances
//! improve along every path, and no path can close.
//!
//! Two additions make more routes feasible than in Babel. Ties in cost are broken by a fixed order
//! of the nodes. And updates carry the least cost beside the present one, so a route whose cost
//! grows stays feasible.

use std::cmp::{Ordering, Reverse};

use super::super::table::{Extra, INFINITE, Route, RouteList};
use super::super::wire::Entry;
use super::Destination;
use super::neighbours::Neighbours;
use crate::routing::{Addr, Sequence, Time};

/// Added to a route's cost before data is moved to a neighbour whose hello is overdue. Measured:
/// half or twice this delivers the same.
const OVERDUE_COST: u8 = 2;
/// An infeasible route is requested urgently only if it saves this much beyond twice the margin.
/// Measured: half or twice this delivers the same.
const URGENT_GAIN: u8 = 2;

/// What is kept for a destination besides its routes.
#[derive(Debug)]
pub(in super::super) struct State {
    /// What was last advertised. A retraction keeps the feasibility distance.
    pub advertised: Option<Entry>,
    /// Its number in the change log.
    pub stamp: u64,
    pub advertised_at: Time,
    /// Until then, data is going there.
    pub in_use_until: Time,
    /// The cheapest route that there was no room for.
    pub cheapest_dropped: u8,
    /// The queues of the change log that it is in.
    pub queued: u8,
    /// It is to be advertised even if nothing has changed.
    pub asked_for: bool,
    /// A background request is planned.
    pub request_planned: bool,
}

impl Extra for State {
    type Routes = RouteList;
}

impl Default for State {
    fn default() -> Self {
        Self {
            advertised: None,
            stamp: 0,
            advertised_at: Time::ZERO,
            in_use_until: Time::ZERO,
            cheapest_dropped: INFINITE,
            queued: 0,
            asked_for: false,
            request_planned: false,
        }
    }
}

impl Destination {
    /// Whether an offer can change what this node uses, advertises or asks for. Most are standbys.
    #[inline]
    pub(super) fn may_be_changed_by(&self, now: Time, offer: &Route) -> bool {
        now < self.state.in_use_until
            || self.active().is_none_or(|active| {
                active.next_hop == offer.next_hop
                    || offer.cost().min(self.state.cheapest_dropped) < active.cost()
            })
    }
}

/// How the route in use differs from the one advertised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Difference {
    Sequence,
    /// The same next hop, at a cost that is not much different.
    Cost,
    Path,
    Reachability,
    NeverAdvertised,
}

/// A route that would be better than the one in use, if its sequence number were newer.
#[derive(Clone, Copy, Debug)]
pub(super) struct Infeasible {
    pub via: Addr,
    pub sequence: u16,
    /// Whether it would save enough to be asked for in a hurry.
    pub urgent: bool,
}

/// One node's view of one destination.
#[derive(Clone, Copy, Debug)]
pub(super) struct Selector {
    pub me: Addr,
    pub address: Addr,
}

impl Selector {
    #[inline]
    pub fn is_feasible(self, state: &State, route: &Route) -> bool {
        #[cfg(test)]
        if super::super::IGNORES_FEASIBILITY.get() {
            return true;
        }
        let Some(distance) = &state.advertised else { return true };
        // A direct route cannot loop, even if the destination has lost its sequence number.
        route.next_hop == self.address
            || match route.sequence.ahead_of(distance.sequence) {
                0 => {
                    (route.least_cost, self.order(route.next_hop))
                        < (distance.least_cost, self.order(self.me))
                }
                ahead => ahead > 0,
            }
    }

    /// Differs from one destination to the next, so that no node loses every tie.
    fn order(self, node: Addr) -> u32 {
        (node.0 ^ self.address.0).wrapping_mul(0x9e37_79b1)
    }

    /// Stores a neighbour's route, and returns whether there was room. The cheapest routes are
    /// kept. Among equals, feasible ones win, then those disjoint from the route in use, then the
    /// newest.
    #[inline]
    pub fn keep(self, known: &mut Destination, route: Route, max_routes: usize) -> bool {
        if let Some(old) = known.routes.iter_mut().find(|old| old.next_hop == route.next_hop) {
            *old = route;
            return true;
        } else if known.routes.len() < max_routes {
            known.routes.push(route);
            return true;
        }
        let cost = route.cost();
        if known.routes.iter().all(|old| old.cost() < cost) {
            known.state.cheapest_dropped = known.state.cheapest_dropped.min(cost);
            return false;
        }
        let active = known.active().copied();
        let preference_key = |route: &Route| {
            let similar = active.is_some_and(|active| active.is_similar_to(route, self.address));
            let infeasible = !self.is_feasible(&known.state, route);
            (route.cost(), infeasible, similar)
        };
        let standbys = known
            .routes
            .iter()
            .enumerate()
            .filter(|(_, old)| Some(old.next_hop) != known.next_hop());
        let worst =
            standbys.max_by_key(|(_, old)| (preference_key(old), route.heard.since(old.heard)));
        let place = worst
            .filter(|(_, old)| preference_key(&route) <= preference_key(old))
            .map(|(place, _)| place);
        let dropped =
            place.map_or(route, |place| std::mem::replace(&mut known.routes[place], route));
        known.state.cheapest_dropped = known.state.cheapest_dropped.min(dropped.cost());
        place.is_some()
    }

    /// Selects the cheapest feasible route. The route in use is kept while it is within its margin.
    /// Other ties go to the neighbour that was heard last. A neighbour whose hello is overdue gets
    /// a penalty.
    #[inline]
    pub fn select(self, now: Time, known: &Destination, neighbours: &Neighbours) -> Option<Addr> {
        let (current, in_use) = (known.next_hop(), now < known.state.in_use_until);
        let price = |route: &Route| {
            let risky = in_use
                && Some(route.next_hop) != current
                && neighbours.is_overdue(now, route.next_hop);
            route.cost().saturating_add(if risky { OVERDUE_COST } else { 0 })
        };
        let feasible = || known.routes.iter().filter(|route| self.is_feasible(&known.state, route));
        let least = feasible().map(price).min()?;
        let stays = |route: &&Route| {
            Some(route.next_hop) == current && route.cost() - route.margin() <= least
        };
        let cheapest = feasible().filter(|route| price(route) == least);
        (feasible().find(stays))
            .or_else(|| cheapest.max_by_key(|route| neighbours.heard_at(route.next_hop)))
            .map(|route| route.next_hop)
    }

    /// The best route that only the feasibility condition keeps out of use.
    #[inline]
    pub fn infeasible(self, known: &Destination) -> Option<Infeasible> {
        let distance = known.state.advertised.as_ref()?;
        let (cost, margin) =
            known.active().map_or((INFINITE, 0), |route| (route.cost(), route.margin()));
        let better = known.routes.iter().filter(|route| {
            route.cost() < cost - margin && !route.suspect && !self.is_feasible(&known.state, route)
        });
        let route = better.min_by_key(|route| {
            (route.cost(), Reverse(route.sequence.ahead_of(distance.sequence)))
        })?;
        let may_catch_up =
            route.sequence != distance.sequence && route.onward_cost < distance.least_cost;
        let sequence = distance.sequence.wrapping_add(u16::from(!may_catch_up));
        let urgent = cost - route.cost() >= URGENT_GAIN + 2 * margin;
        Some(Infeasible { via: route.next_hop, sequence, urgent })
    }

    /// What would be advertised now: `None` if there is neither a route nor one to retract.
    #[inline]
    pub fn entry(self, known: &Destination) -> Option<Entry> {
        let (route, distance) = (known.active(), known.state.advertised);
        let Some(entry) = route.map(|route| route.entry(self.address)) else {
            return distance.map(|distance| Entry { cost: INFINITE, hops: INFINITE, ..distance });
        };
        Some(match distance {
            Some(distance)
                if entry.sequence.compare_age(distance.sequence) != Ordering::Greater =>
            {
                Entry {
                    sequence: distance.sequence,
                    least_cost: distance.least_cost.min(entry.cost),
                    ..entry
                }
            }
            _ => entry,
        })
    }

    #[inline]
    pub fn difference(self, known: &Destination) -> Option<Difference> {
        let new = self.entry(known)?;
        let Some(old) = &known.state.advertised else { return Some(Difference::NeverAdvertised) };
        let (change, margin) =
            (new.cost.abs_diff(old.cost), known.active().map_or(0, Route::margin));
        if (new.cost == INFINITE) != (old.cost == INFINITE) {
            Some(Difference::Reachability)
        } else if new.next_hop != old.next_hop || change > margin.saturating_mul(3) {
            Some(Difference::Path)
        } else if change > margin / 2 {
            Some(Difference::Cost)
        } else {
            (new.sequence != old.sequence).then_some(Difference::Sequence)
        }
    }
}
