//! The routing table, and the choice of successors that fills it.
//!
//! Only destinations that an offer can affect are looked at again. Whether an offer is the
//! shortest depends on shorter offers alone, so the work ends, and in any order at the same result.

use std::collections::VecDeque;

use super::UNREACHABLE;
use super::column::{Column, Offer, Status};
use super::index::{ME, Slot};
use crate::routing::{Addr, Map, Time};

#[derive(Clone, Copy, Debug)]
pub(super) struct Route {
    pub successor: Option<Addr>,
    pub path: Offer,
    /// As the neighbours were last told.
    pub announced: Offer,
    pub changed_at: Time,
    /// The distance that the offers give; `path` follows once they have all been looked at.
    shortest: u16,
    queued: bool,
    reviewed: bool,
}

impl Route {
    pub const UNKNOWN: Self = Self {
        successor: None,
        path: Offer::NOTHING,
        announced: Offer::NOTHING,
        changed_at: Time::ZERO,
        shortest: UNREACHABLE,
        queued: false,
        reviewed: false,
    };
}

#[derive(Debug, Default)]
pub(super) struct Routes {
    pub by_slot: Vec<Route>,
    queue: VecDeque<Slot>,
    reviewed: Vec<Slot>,
}

impl Routes {
    pub fn get(&self, slot: Slot) -> &Route {
        &self.by_slot[usize::from(slot)]
    }

    /// Puts an offer into a column, and has the route reviewed if it matters.
    #[inline]
    pub fn record(&mut self, column: &mut Column, slot: Slot, offer: Offer) {
        if column.set(slot, offer, self.get(slot).shortest) {
            self.review(slot);
        }
    }

    pub fn review(&mut self, slot: Slot) {
        let route = &mut self.by_slot[usize::from(slot)];
        if slot != ME && !std::mem::replace(&mut route.queued, true) {
            self.queue.push_back(slot);
        }
    }

    pub fn review_all_of(&mut self, column: &Column) {
        column.offers().for_each(|(slot, _)| self.review(slot));
    }

    /// Works off the reviews, and calls `changed` with each route that differs, old and new.
    pub fn settle(
        &mut self,
        now: Time,
        columns: &mut Map<Addr, Column>,
        mut changed: impl FnMut(Slot, &Route, &Route),
    ) {
        while let Some(slot) = self.queue.pop_front() {
            self.compare_offers(slot, columns);
        }
        for slot in self.reviewed.drain(..) {
            let route = &mut self.by_slot[usize::from(slot)];
            route.reviewed = false;
            let old = *route;
            (route.successor, route.path) = match choose(slot, old.successor, columns) {
                Some((address, column)) => {
                    (Some(address), Offer { distance: old.shortest, ..column.offer(slot) })
                }
                None => (None, Offer::NOTHING),
            };
            if (route.successor, route.path) != (old.successor, old.path) {
                route.changed_at = now;
                changed(slot, &old, route);
            }
        }
    }

    fn compare_offers(&mut self, slot: Slot, columns: &mut Map<Addr, Column>) {
        let distances = columns.values().map(|column| column.traced_distance(slot));
        let shortest = distances.min().unwrap_or(UNREACHABLE);
        let route = &mut self.by_slot[usize::from(slot)];
        (route.shortest, route.queued) = (shortest, false);
        if !std::mem::replace(&mut route.reviewed, true) {
            self.reviewed.push(slot);
        }
        for column in columns.values_mut() {
            let wins = shortest != UNREACHABLE && column.traced_distance(slot) == shortest;
            if column.set_status(slot, if wins { Status::Shortest } else { Status::Passed }) {
                column.children(slot).for_each(|child| self.review(child));
            }
        }
    }
}

/// Among equals: one that is not suspect, then the present one, then the one heard last.
fn choose(
    slot: Slot,
    present: Option<Addr>,
    columns: &Map<Addr, Column>,
) -> Option<(Addr, &Column)> {
    let equals = columns.iter().filter(|(_, column)| column.is_shortest(slot));
    equals.map(|(&address, column)| (address, column)).max_by_key(|&(address, column)| {
        (!column.suspect, Some(address) == present, column.heard_at)
    })
}
