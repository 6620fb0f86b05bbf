//! The routing table: one route to each destination, and the changes not yet advertised.

use std::fmt;
use std::time::Duration;

use super::wire::{Entry, Metric};
use crate::routing::{Addr, Context, Cursor, Map, RouteInfo, Time, scaled};
use crate::routing::{Counts, explain};

pub(super) const CAPACITY: usize = 16_384;
/// A neighbour that is the next hop of this many routes cannot add more.
pub(super) const SHARE: usize = 8192;

/// A way to a destination.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offer {
    pub next_hop: Addr,
    pub metric: Metric,
    /// What the first link added to the metric.
    pub link_cost: u8,
}

impl fmt::Display for Offer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { next_hop, metric: Metric { sequence, cost, .. }, .. } = self;
        write!(f, "via {next_hop} (sequence number {sequence}, cost {cost})")
    }
}

#[derive(Debug)]
pub(super) struct Route {
    /// Changed only by [`Table::replace`].
    used: Offer,
    /// The best offer passed over for being newer but no cheaper.
    pub standby: Option<Offer>,
    /// When the next hop last offered it, or when it broke.
    pub confirmed_at: Time,
    pub settling: Settling,
    /// Until then it is left out of every update.
    pub quiet_until: Time,
    advertised_cost: Option<u16>,
}

impl Route {
    pub fn next_hop(&self) -> Addr {
        self.used.next_hop
    }

    pub fn metric(&self) -> Metric {
        self.used.metric
    }

    pub fn link_cost(&self) -> u8 {
        self.used.link_cost
    }

    pub fn is_up(&self) -> bool {
        self.metric().is_finite()
    }

    pub fn has_new_cost(&self) -> bool {
        self.advertised_cost != Some(self.metric().cost)
    }
}

/// How long the best route with a sequence number takes to follow the first.
#[derive(Debug)]
pub(super) struct Settling {
    pub average: Duration,
    first_at: Time,
    best_at: Time,
}

impl Settling {
    pub fn on_new_sequence(&mut self, now: Time, weight: f64) {
        let latest = self.best_at - self.first_at;
        let average = scaled(self.average, weight) + scaled(latest, 1.0 - weight);
        *self = Self { average, first_at: now, best_at: now };
    }

    pub fn on_better_route(&mut self, now: Time) {
        self.best_at = now;
    }
}

/// Why a route belongs in incremental updates.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Changed {
    /// For the next update only.
    pub sequence: bool,
    /// For every update until a full dump, if they are cumulative.
    pub cost: bool,
}

#[derive(Debug, Default)]
pub(super) struct Table {
    routes: Map<Addr, Route>,
    cursor: Cursor,
    changed: Map<Addr, Changed>,
    /// How many routes, broken ones too, each next hop has.
    shares: Counts,
}

impl Table {
    pub fn len(&self) -> usize {
        self.routes.len()
    }

    pub fn get(&self, destination: Addr) -> Option<&Route> {
        self.routes.get(&destination)
    }

    #[inline]
    pub fn get_mut(&mut self, destination: Addr) -> Option<&mut Route> {
        let index = self.cursor.seek(&self.routes, destination)?;
        Some(&mut self.routes[index])
    }

    pub fn next_hop(&self, destination: Addr) -> Option<Addr> {
        self.get(destination).filter(|route| route.is_up()).map(Route::next_hop)
    }

    /// Adds a destination, if there is room. The last places are kept for neighbours.
    pub fn insert(
        &mut self,
        cx: &mut Context<'_>,
        destination: Addr,
        offer: Offer,
        settling_time: Duration,
    ) -> Option<&mut Route> {
        let (now, share) = (cx.now(), self.shares.of(offer.next_hop));
        let has_room = if destination == offer.next_hop {
            self.len() < CAPACITY
        } else {
            self.len() < CAPACITY - crate::routing::link::CAPACITY && share < SHARE
        };
        if !has_room {
            return None;
        }
        self.shares.add(offer.next_hop);
        if offer.metric.is_finite() {
            explain!(cx, destination, "first route: {offer}");
            cx.set_route(destination, offer.next_hop);
        }
        Some(self.routes.entry(destination).or_insert(Route {
            used: offer,
            standby: None,
            confirmed_at: now,
            settling: Settling { average: settling_time, first_at: now, best_at: now },
            quiet_until: now,
            advertised_cost: None,
        }))
    }

    /// Changes the route to a destination that is in the table, and tells the driver.
    pub fn replace(&mut self, cx: &mut Context<'_>, destination: Addr, new: Offer) -> &mut Route {
        let index = self.cursor.seek(&self.routes, destination).expect("it is in the table");
        let route = &mut self.routes[index];
        let old = std::mem::replace(&mut route.used, new);
        route.confirmed_at = cx.now();
        let moved = old.next_hop != new.next_hop;
        match (old.metric.is_finite(), new.metric.is_finite()) {
            (true, false) => {
                explain!(cx, destination, "the route via {} is broken", old.next_hop);
                cx.withdraw_route(destination)
            }
            (was_up, true) if moved || !was_up => {
                explain!(cx, destination, "the route {new} replaces the one {old}");
                cx.set_route(destination, new.next_hop)
            }
            _ => {}
        }
        if moved {
            self.shares.remove(old.next_hop);
            self.shares.add(new.next_hop);
        }
        route
    }

    pub fn changed(&mut self, destination: Addr) -> &mut Changed {
        self.changed.entry(destination).or_default()
    }

    /// Discards the standbys through a neighbour, and lists the working routes through it.
    pub fn abandon(&mut self, neighbour: Addr) -> Vec<Addr> {
        let affected = self.routes.iter_mut().filter_map(|(&destination, route)| {
            route.standby.take_if(|standby| standby.next_hop == neighbour);
            (route.is_up() && route.next_hop() == neighbour).then_some(destination)
        });
        affected.collect()
    }

    /// Lists the working routes that have outlived `lifetime`. A broken one is forgotten after three
    /// times as long, by when no neighbour can still be relying on it.
    pub fn expire(&mut self, now: Time, lifetime: Duration) -> Vec<Addr> {
        self.routes.retain(|_, route| {
            let keep = route.is_up() || now < route.confirmed_at + 3 * lifetime;
            if !keep {
                self.shares.remove(route.next_hop());
            }
            keep
        });
        self.changed.retain(|destination, _| self.routes.contains_key(destination));
        let is_stale = |route: &Route| route.is_up() && now >= route.confirmed_at + lifetime;
        self.routes.iter().filter(|(_, route)| is_stale(route)).map(|(&to, _)| to).collect()
    }

    /// How many entries an incremental update would have.
    pub fn count_changes(&self, now: Time) -> usize {
        let is_due = |(to, changed): &(&Addr, &Changed)| {
            (changed.sequence || changed.cost) && self.routes[*to].quiet_until <= now
        };
        self.changed.iter().filter(is_due).count()
    }

    pub fn write_changes(&mut self, now: Time, cumulative: bool, entries: &mut Vec<Entry>) {
        Cursor::sort(&mut self.changed);
        self.changed.retain(|&destination, changed| {
            let route = &mut self.routes[&destination];
            if (changed.sequence || changed.cost) && route.quiet_until <= now {
                entries.push(advertise(destination, route));
                *changed = Changed { sequence: false, cost: changed.cost && cumulative };
            }
            changed.sequence || changed.cost
        });
    }

    pub fn write_all(&mut self, now: Time, entries: &mut Vec<Entry>) {
        Cursor::sort(&mut self.routes);
        let settled = self.routes.iter_mut().filter(|(_, route)| route.quiet_until <= now);
        entries.extend(settled.map(|(&destination, route)| advertise(destination, route)));
        self.changed.retain(|destination, _| self.routes[destination].quiet_until > now);
    }

    pub fn rows(&self, now: Time) -> Vec<RouteInfo> {
        let mut rows = Vec::new();
        for (&destination, route) in self.routes.iter().filter(|(_, route)| route.is_up()) {
            let row = |Offer { next_hop, metric, .. }, active: bool| RouteInfo {
                cost: Some(metric.cost.into()),
                sequence: Some(metric.sequence),
                active,
                detail: if active && route.quiet_until > now { "settling" } else { "" }.into(),
                ..RouteInfo::new(destination, next_hop, metric.hops.into())
            };
            rows.push(row(route.used, true));
            rows.extend(route.standby.map(|standby| row(standby, false)));
        }
        rows
    }
}

fn advertise(destination: Addr, route: &mut Route) -> Entry {
    route.advertised_cost = Some(route.metric().cost);
    Entry::Route(destination, route.metric())
}
