//! The routing table: several routes to each destination.

use std::fmt::{self, Debug};
use std::time::Duration;

use smallvec::SmallVec;

use super::wire::Entry;
use crate::routing::link::{extend_path, multiply, units};
use crate::routing::{Addr, Context, Cursor, Map, RouteInfo, Time, prefetch};
use crate::routing::{Counts, explain};

/// A neighbour may add destinations while it has added fewer than there are free places. So one
/// neighbour can fill half the table, and always leaves room for the others.
const SHARED_PLACES: usize = 16_384;
/// Further places, for neighbours and for destinations that packets are waiting for.
const RESERVED_PLACES: usize = 1024;
/// A suspect link costs this many times as much: more than a detour of several hops.
const SUSPECT_FACTOR: u32 = 8;
/// The cost and the hop count of no route.
pub(super) const INFINITE: u8 = u8::MAX;

/// A time in sixteenths of a second, which keeps a [`Route`] small. It wraps after eight years.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tick(pub u32);

impl Tick {
    const NANOS: u64 = 62_500_000;

    pub fn at(time: Time) -> Self {
        Self((time.as_nanos() / Self::NANOS) as u32)
    }

    /// How many ticks make up `span`.
    pub fn count(span: Duration) -> u32 {
        Self::at(Time::ZERO + span).0
    }

    pub fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Route {
    pub next_hop: Addr,
    /// The destination itself on a route of one or two hops.
    pub second_hop: Addr,
    /// The node before the destination: with it, the thesis's link id.
    pub last_relay: Addr,
    pub heard: Tick,
    pub sequence: u16,
    pub hops: u8,
    /// The next hop's own cost.
    pub onward_cost: u8,
    /// The lowest cost that the next hop has advertised with this sequence number.
    pub least_cost: u8,
    pub link_cost: u8,
    pub suspect: bool,
}

impl Route {
    pub fn direct(me: Addr, neighbour: Addr, sequence: u16, heard: Tick) -> Self {
        Self {
            next_hop: neighbour,
            second_hop: neighbour,
            last_relay: me,
            heard,
            sequence,
            hops: 1,
            onward_cost: 0,
            least_cost: 0,
            link_cost: 1,
            suspect: false,
        }
    }

    /// The route that an entry of `neighbour`'s offers, over a clean link.
    #[inline]
    pub fn through(neighbour: Addr, entry: &Entry, heard: Tick) -> Self {
        Self {
            next_hop: neighbour,
            second_hop: entry.next_hop,
            last_relay: entry.last_relay,
            heard,
            sequence: entry.sequence,
            hops: entry.hops.saturating_add(1),
            onward_cost: entry.cost,
            least_cost: entry.least_cost,
            link_cost: 1,
            suspect: false,
        }
    }

    /// What to tell the neighbours of it.
    pub fn entry(&self, destination: Addr) -> Entry {
        let Self { next_hop, second_hop, last_relay, sequence, hops, .. } = *self;
        let cost = self.cost();
        Entry {
            destination,
            next_hop,
            second_hop,
            last_relay,
            sequence,
            hops,
            cost,
            least_cost: cost,
        }
    }

    #[inline]
    pub fn cost(&self) -> u8 {
        let link =
            if self.suspect { multiply(self.link_cost, SUSPECT_FACTOR) } else { self.link_cost };
        extend_path(self.onward_cost, link).min(INFINITE - 1)
    }

    /// What a detour must cost less than, to be worth a search while the link is suspect.
    pub fn detour_limit(&self) -> u8 {
        extend_path(self.onward_cost, multiply(self.link_cost, SUSPECT_FACTOR / 2 + 1))
    }

    /// By how much another route must be cheaper to be better for certain. Hops are counted
    /// exactly, but airtime is an estimate. Two steps of a high cost are 9%.
    #[inline]
    pub fn margin(&self) -> u8 {
        (extend_path(self.onward_cost, self.link_cost).saturating_sub(self.hops) / 12).min(2)
    }

    /// Whether the two share their first hop, their second hop or their last link.
    #[inline]
    pub fn is_similar_to(&self, other: &Self, destination: Addr) -> bool {
        (self.next_hop == other.next_hop)
            | (self.last_relay == other.last_relay)
            | ((self.second_hop == other.second_hop) & (self.second_hop != destination))
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "via {} (sequence number {}, cost {})",
            self.next_hop,
            self.sequence,
            units(self.cost())
        )
    }
}

/// What an exchange keeps for each destination besides its routes.
pub(super) trait Extra: Default + Debug {
    type Routes: Routes;
}

/// A way to store the routes to one destination.
pub(super) trait Routes: Default + Debug {
    fn each(&self) -> impl Iterator<Item = Route>;
}

/// For an exchange that weighs costs, and keeps few routes.
pub(super) type RouteList = SmallVec<[Route; 4]>;

impl Routes for RouteList {
    fn each(&self) -> impl Iterator<Item = Route> {
        self.iter().copied()
    }
}

/// The routes to one destination, at most one per neighbour, and the caller's own `state`.
#[derive(Debug)]
pub(super) struct Destination<S: Extra> {
    pub routes: S::Routes,
    pub state: S,
    /// What the driver was last told.
    next_hop: Option<Addr>,
    /// The neighbour whose share of the table it counts against.
    introduced_by: Addr,
}

impl<S: Extra> Destination<S> {
    pub fn next_hop(&self) -> Option<Addr> {
        self.next_hop
    }

    fn describe_choice(&self) -> String {
        let count = self.routes.each().count();
        match self.routes.each().find(|route| Some(route.next_hop) == self.next_hop) {
            Some(route) => format!("selected the route {route}, the best usable one of {count}"),
            None if count == 0 => "no route is left".into(),
            None => format!("no feasible route is left, only {count} that might loop"),
        }
    }

    /// Tells the driver of the next hop, if it has changed.
    #[inline]
    pub fn activate(&mut self, cx: &mut Context<'_>, destination: Addr, next_hop: Option<Addr>) {
        if std::mem::replace(&mut self.next_hop, next_hop) != next_hop {
            match next_hop {
                Some(next_hop) => cx.set_route(destination, next_hop),
                None => cx.withdraw_route(destination),
            }
            explain!(cx, destination, "{}", self.describe_choice());
        }
    }
}

impl<S: Extra<Routes = RouteList>> Destination<S> {
    pub fn via(&self, neighbour: Addr) -> Option<&Route> {
        self.routes.iter().find(|route| route.next_hop == neighbour)
    }

    pub fn active(&self) -> Option<&Route> {
        self.via(self.next_hop?)
    }

    /// Says whether any route was removed.
    pub fn remove(&mut self, mut unwanted: impl FnMut(&Route) -> bool) -> bool {
        let before = self.routes.len();
        self.routes.retain(|route| !unwanted(route));
        self.routes.len() < before
    }
}

#[derive(Debug, Default)]
pub(super) struct Table<S: Extra = ()> {
    destinations: Map<Addr, Destination<S>>,
    /// Only for a table that is kept sorted. In any other its guesses are cache misses.
    cursor: Option<Cursor>,
    /// How many of the destinations each neighbour introduced.
    shares: Counts,
}

impl<S: Extra> Table<S> {
    pub fn len(&self) -> usize {
        self.destinations.len()
    }

    #[inline]
    pub fn get(&self, destination: Addr) -> Option<&Destination<S>> {
        self.destinations.get(&destination)
    }

    #[inline]
    pub fn get_mut(&mut self, destination: Addr) -> Option<&mut Destination<S>> {
        self.destinations.get_mut(&destination)
    }

    /// As [`Table::get_mut`], but quicker in a table that is kept sorted.
    #[inline]
    pub fn seek(&mut self, destination: Addr) -> Option<&mut Destination<S>> {
        let index = self.index_of(destination)?;
        Some(&mut self.destinations[index])
    }

    #[inline]
    fn index_of(&mut self, destination: Addr) -> Option<usize> {
        match &mut self.cursor {
            Some(cursor) => cursor.seek(&self.destinations, destination),
            None => self.destinations.get_index_of(&destination),
        }
    }

    /// Puts the destinations in order of address, so that a neighbour can read the next list of them
    /// in one pass over its own table.
    pub fn sort(&mut self) {
        Cursor::sort(&mut self.destinations);
        self.cursor.get_or_insert_default();
    }

    /// Whether it is unlikely to be in the processor's cache.
    pub fn is_large(&self) -> bool {
        self.len() > 200
    }

    /// Brings a destination into the cache. Called for many in a row, the fetches overlap.
    #[inline]
    pub fn warm(&self, destination: Addr) {
        self.get(destination).into_iter().for_each(prefetch);
    }

    /// Finds a destination, or adds it if `introduced_by` has a place for it or it is `needed`.
    #[inline(always)]
    pub fn place(
        &mut self,
        destination: Addr,
        introduced_by: Addr,
        needed: impl FnOnce() -> bool,
    ) -> Option<&mut Destination<S>> {
        let index = match self.index_of(destination) {
            Some(index) => index,
            None => self.add(destination, introduced_by, needed())?,
        };
        Some(&mut self.destinations[index])
    }

    #[cold]
    fn add(&mut self, destination: Addr, introduced_by: Addr, needed: bool) -> Option<usize> {
        let fits = self.len() + self.shares.of(introduced_by) < SHARED_PLACES
            || (needed && self.len() < SHARED_PLACES + RESERVED_PLACES);
        if !fits {
            return None;
        }
        self.shares.add(introduced_by);
        let new = Destination {
            routes: S::Routes::default(),
            state: S::default(),
            next_hop: None,
            introduced_by,
        };
        Some(self.destinations.insert_full(destination, new).0)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Addr, &Destination<S>)> {
        self.destinations.iter().map(|(&address, known)| (address, known))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (Addr, &mut Destination<S>)> {
        self.destinations.iter_mut().map(|(&address, known)| (address, known))
    }

    /// Visits every destination, and forgets those for which `keep` is false.
    pub fn retain(&mut self, mut keep: impl FnMut(Addr, &mut Destination<S>) -> bool) {
        self.destinations.retain(|&address, known| {
            let kept = keep(address, known);
            if !kept {
                self.shares.remove(known.introduced_by);
            }
            kept
        });
    }

    /// The routes that are `usable`, for `Protocol::routes`. Data goes to the `chosen` next hop.
    pub fn rows(
        &self,
        usable: impl Fn(Addr, &Destination<S>, &Route) -> bool,
        chosen: impl Fn(Addr, &Destination<S>) -> Option<Addr>,
    ) -> Vec<RouteInfo> {
        let mut rows = Vec::new();
        for (address, known) in self.iter() {
            let next_hop = chosen(address, known);
            for route in known.routes.each().filter(|route| usable(address, known, route)) {
                let detail = match route.hops {
                    0..=2 => String::new(),
                    3 => format!("then {}", route.second_hop),
                    _ => format!("then {}, last {}", route.second_hop, route.last_relay),
                };
                rows.push(RouteInfo {
                    cost: Some(units(route.cost()) as f32),
                    sequence: Some(route.sequence.into()),
                    active: next_hop == Some(route.next_hop),
                    detail,
                    ..RouteInfo::new(address, route.next_hop, route.hops.into())
                });
            }
        }
        rows.sort_by_key(|row| (row.destination, !row.active, row.hops));
        rows
    }
}
