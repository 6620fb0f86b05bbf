//! Which routes are safe to use (RFC 8966, 3.5.1).
//!
//! A node's feasibility distance for a destination is the newest sequence number that it has used, and
//! the least cost with that number. It advertises nothing better, and keeps only routes that were
//! advertised as better. So distances improve along every path, and no path can close.

use std::cmp::Ordering;

use crate::protocols::mdsdv::table::{self, Route};
use crate::routing::{Addr, Context, Sequence, Time};

pub(super) type Destination = table::Destination<State>;

#[derive(Debug, Default)]
pub(in super::super) struct State {
    /// Sequence number and cost.
    pub distance: Option<(u16, u8)>,
    /// When it last had a route.
    pub reachable_at: Time,
    /// Until then a search is under way, and the next new sequence number is its answer.
    pub sought_until: Time,
    /// The link in use has grown worse, and the feasibility distance may be keeping a better route out.
    pub degraded: bool,
}

impl table::Extra for State {
    type Routes = table::RouteList;
}

/// A direct route cannot loop, even if the destination has lost its sequence number.
pub(super) fn is_feasible(distance: Option<(u16, u8)>, address: Addr, route: &Route) -> bool {
    route.next_hop == address || improves(distance, route.sequence, route.onward_cost)
}

fn improves(distance: Option<(u16, u8)>, sequence: u16, cost: u8) -> bool {
    distance.is_none_or(|(old, least)| sequence.compare_age(old).then(least.cmp(&cost)).is_gt())
}

/// Keeps a feasible route, in place of the same neighbour's older one or of a costlier standby.
pub(super) fn keep(known: &mut Destination, route: Route, max_routes: usize) {
    let active = known.next_hop();
    if let Some(old) = known.routes.iter_mut().find(|old| old.next_hop == route.next_hop) {
        if route.hops == 1 || !old.sequence.is_newer_than(route.sequence) {
            *old = route;
        }
    } else if known.routes.len() < max_routes {
        known.routes.push(route);
    } else {
        let standbys = known.routes.iter_mut().filter(|old| Some(old.next_hop) != active);
        let costliest = standbys.max_by_key(|old| (old.cost(), route.heard.since(old.heard)));
        if let Some(old) = costliest.filter(|old| route.cost() <= old.cost()) {
            *old = route;
        }
    }
}

/// Uses the cheapest route, and says whether that has improved the feasibility distance.
pub(super) fn settle(cx: &mut Context<'_>, address: Addr, known: &mut Destination) -> bool {
    let active = known.next_hop();
    let order = |a: &&Route, b: &&Route| -> Ordering {
        let key = |route: &Route| (route.cost(), Some(route.next_hop) != active);
        key(a).cmp(&key(b)).then(b.sequence.compare_age(a.sequence))
    };
    let best = known.routes.iter().min_by(order).copied();
    known.activate(cx, address, best.map(|route| route.next_hop));
    if active.is_some() || best.is_some() {
        known.state.reachable_at = cx.now();
    }
    let Some(best) = best.filter(|best| improves(known.state.distance, best.sequence, best.cost()))
    else {
        return false;
    };
    let distance = Some((best.sequence, best.cost()));
    known.state.distance = distance;
    known.remove(|route| !is_feasible(distance, address, route));
    true
}
