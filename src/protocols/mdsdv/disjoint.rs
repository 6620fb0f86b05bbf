//! The thesis's rule for which routes to keep (figure 5.8), and which of them to use (5.4.1).
//!
//! Every route that a node hears is compared with all that it has to the same destination, and
//! that is most of a simulation's work. So they are stored field by field, and compared eight at once.

use std::cmp::Ordering;

use wide::{i16x8, u32x8};

use super::table::{Destination, Extra, Route, Routes, Table, Tick};
use crate::routing::explain;
use crate::routing::{Addr, Context, Sequence};

const LANES: usize = 8;
pub(super) const MAX_ROUTES: usize = Places::BITS as usize;

/// A bit for each route.
type Places = u32;

#[derive(Clone, Debug, Default)]
#[repr(C)]
struct Block {
    next_hop: [u32; LANES],
    second_hop: [u32; LANES],
    last_relay: [u32; LANES],
    sequence: [i16; LANES],
    /// 0 where there is no route.
    hops: [i16; LANES],
    heard: [u32; LANES],
}

/// The routes to one destination, oldest place first. Every link counts as clean.
#[derive(Debug, Default)]
pub(super) struct Disjoint {
    len: u8,
    first: Block,
    /// Only if `max_routes` is raised.
    more: Option<Box<[Block; MAX_ROUTES / LANES - 1]>>,
}

impl Extra for () {
    type Routes = Disjoint;
}

impl Routes for Disjoint {
    #[inline]
    fn each(&self) -> impl Iterator<Item = Route> {
        (0..self.len()).map(|place| self.get(place))
    }
}

#[inline]
fn equal(column: [u32; LANES], address: Addr) -> u32x8 {
    u32x8::from_array(column).simd_eq(u32x8::splat(address.0))
}

impl Disjoint {
    #[inline]
    pub fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    fn get(&self, place: usize) -> Route {
        let block = match &self.more {
            Some(more) if place >= LANES => {
                std::hint::cold_path();
                &more[place / LANES - 1]
            }
            _ => &self.first,
        };
        let (lane, hops) = (place % LANES, block.hops[place % LANES] as u8);
        Route {
            next_hop: Addr(block.next_hop[lane]),
            second_hop: Addr(block.second_hop[lane]),
            last_relay: Addr(block.last_relay[lane]),
            heard: Tick(block.heard[lane]),
            sequence: block.sequence[lane] as u16,
            hops,
            onward_cost: hops.saturating_sub(1),
            least_cost: hops.saturating_sub(1),
            link_cost: 1,
            suspect: false,
        }
    }

    #[inline(always)]
    fn block_mut(&mut self, place: usize) -> &mut Block {
        match place / LANES {
            0 => &mut self.first,
            later => &mut self.more_mut()[later - 1],
        }
    }

    #[cold]
    fn more_mut(&mut self) -> &mut [Block] {
        &mut **self.more.get_or_insert_default()
    }

    #[inline(always)]
    pub fn replace(&mut self, place: usize, route: Route) {
        let (block, lane) = (self.block_mut(place), place % LANES);
        block.next_hop[lane] = route.next_hop.0;
        block.second_hop[lane] = route.second_hop.0;
        block.last_relay[lane] = route.last_relay.0;
        block.heard[lane] = route.heard.0;
        block.sequence[lane] = route.sequence as i16;
        block.hops[lane] = route.hops.into();
    }

    #[inline(always)]
    pub fn push(&mut self, route: Route) {
        self.replace(self.len(), route);
        self.len += 1;
    }

    /// Keeps the order of the rest. Says whether there were any to remove.
    #[inline]
    pub fn remove(&mut self, unwanted: Places) -> bool {
        if unwanted != 0 {
            self.close_gaps(unwanted);
        }
        unwanted != 0
    }

    fn close_gaps(&mut self, gaps: Places) {
        let before = std::mem::replace(&mut self.len, gaps.trailing_zeros() as u8).into();
        for place in (self.len() + 1..before).filter(|place| gaps >> place & 1 == 0) {
            self.push(self.get(place));
        }
        (self.len()..before).for_each(|place| self.block_mut(place).hops[place % LANES] = 0);
    }

    /// Joins what `each` says of every block; `join` also gets the block's first place.
    #[inline(always)]
    fn gather<T>(&self, each: impl Fn(&Block) -> T, join: impl Fn(T, T, usize) -> T) -> T {
        let first = each(&self.first);
        let Some(more) = &self.more else { return first };
        std::hint::cold_path();
        (more.iter().zip(1..)).fold(first, |all, (block, n)| join(all, each(block), n * LANES))
    }

    #[inline(always)]
    fn places(&self, lanes: impl Fn(&Block) -> u32) -> Places {
        let taken = ((1u64 << self.len) - 1) as Places;
        self.gather(lanes, |places, lanes, start| places | lanes << start) & taken
    }

    pub fn matching(&self, test: impl Fn(&Route) -> bool) -> Places {
        (self.each().zip(0..)).map(|(route, place)| Places::from(test(&route)) << place).sum()
    }

    #[inline]
    pub fn through(&self, next_hop: Addr) -> Places {
        self.places(|block| equal(block.next_hop, next_hop).to_bitmask())
    }

    #[inline]
    pub fn relayed_last_by(&self, relay: Addr) -> Places {
        self.places(|block| equal(block.last_relay, relay).to_bitmask())
    }

    /// The routes of several hops that have not been heard of for more than `lifetime` ticks.
    #[inline]
    pub fn stale(&self, now: Tick, lifetime: u32) -> Places {
        self.places(|block| {
            let age = u32x8::splat(now.0) - u32x8::from_array(block.heard);
            age.simd_gt(u32x8::splat(lifetime)).to_bitmask()
                & i16x8::from_array(block.hops).simd_gt(i16x8::splat(1)).to_bitmask()
        })
    }

    /// As [`Route::is_similar_to`].
    #[inline(always)]
    fn similar_to(&self, route: &Route, destination: Addr) -> Places {
        let names_relay = u32x8::splat(u32::from(route.second_hop != destination).wrapping_neg());
        self.places(
            #[inline(always)]
            |block| {
                let ends = equal(block.next_hop, route.next_hop)
                    | equal(block.last_relay, route.last_relay);
                (ends | equal(block.second_hop, route.second_hop) & names_relay).to_bitmask()
            },
        )
    }

    pub fn via(&self, neighbour: Addr) -> Option<Route> {
        let places = self.through(neighbour);
        (places != 0).then(|| self.get(places.trailing_zeros() as usize))
    }

    /// The first of the best routes that do not start with `avoided`.
    #[inline]
    pub fn best(&self, avoided: Option<Addr>) -> Option<Route> {
        let reference = self.first.sequence[0] as u16;
        let key = |(route, place): (Route, u32)| match Some(route.next_hop) == avoided {
            true => u32::MAX,
            false => preference_key(&route, reference) << 8 | place,
        };
        let best = self.each().zip(0..).map(key).min().filter(|&key| key != u32::MAX)?;
        Some(self.get(usize::from(best as u8)))
    }

    fn best_next_hop(&self) -> Option<Addr> {
        self.best(None).map(|route| route.next_hop)
    }

    /// The place of the first of the worst routes, if `route` is better.
    #[inline(always)]
    fn worst_beaten_by(&self, route: &Route) -> Option<usize> {
        let greatest = |a: i16, b: i16, _| a.max(b);
        let hops = self.gather(|block| i16x8::from_array(block.hops).reduce_max(), greatest);
        let is_longest = |block: &Block| i16x8::from_array(block.hops).simd_eq(i16x8::splat(hops));
        let ages = |block: &Block| {
            let ages = i16x8::splat(route.sequence as i16) - i16x8::from_array(block.sequence);
            is_longest(block).select(ages, i16x8::splat(i16::MIN))
        };
        let age = self.gather(|block| ages(block).reduce_max(), greatest);
        let is_worst = |block: &Block| is_longest(block) & ages(block).simd_eq(i16x8::splat(age));
        if (i16::from(route.hops), 0) >= (hops, age) && route.hops != 1 {
            return None;
        }
        Some(self.places(|block| is_worst(block).to_bitmask()).trailing_zeros() as usize)
    }

    /// Adds a route that is similar to none, and lets one that is similar to exactly one overwrite
    /// it if it is newer, or as new and shorter. A direct route is always taken, and never
    /// overwritten by another kind. Says whether the route was taken.
    #[inline(always)]
    pub fn admit(&mut self, destination: Addr, route: Route, max_routes: usize) -> bool {
        let similar = self.similar_to(&route, destination);
        let place = if similar != 0 {
            let place = similar.ilog2() as usize;
            let old = self.get(place);
            let order = route.sequence.compare_age(old.sequence).then(old.hops.cmp(&route.hops));
            let supersedes =
                similar.is_power_of_two() & (old.hops > 1) & (order == Ordering::Greater);
            (supersedes | (route.hops == 1)).then_some(place)
        } else if self.len() < max_routes {
            self.push(route);
            return true;
        } else {
            self.worst_beaten_by(&route)
        };
        let Some(place) = place else { return false };
        self.replace(place, route);
        true
    }
}

/// The order for forwarding, fewest hops and then newest, as a number of 24 bits that is lowest for
/// the best. `reference` is any recent sequence number of the destination's.
#[inline]
fn preference_key(route: &Route, reference: u16) -> u32 {
    u32::from(route.hops) << 16 | u32::from(reference.wrapping_sub(route.sequence) ^ 0x8000)
}

impl Destination<()> {
    #[inline(always)]
    pub fn activate_best(&mut self, cx: &mut Context<'_>, destination: Addr) {
        if cx.keeps_routes | cx.explains {
            self.activate(cx, destination, self.routes.best_next_hop());
        }
    }

    /// Removes routes and falls back on the best that remain. Says whether any was removed.
    #[inline]
    pub fn remove_routes(
        &mut self,
        cx: &mut Context<'_>,
        destination: Addr,
        why: &str,
        unwanted: impl Fn(&Disjoint) -> Places,
    ) -> bool {
        let removed = self.routes.remove(unwanted(&self.routes));
        if removed {
            explain!(cx, destination, "removed a route: {why}");
            self.activate_best(cx, destination);
        }
        removed
    }
}

impl Table<()> {
    /// As [`Destination::remove_routes`], if the destination is known.
    #[inline]
    pub fn remove_routes_to(
        &mut self,
        cx: &mut Context<'_>,
        destination: Addr,
        unwanted: impl Fn(&Disjoint) -> Places,
    ) -> bool {
        let why = "an error or a failure packet names it";
        self.seek(destination)
            .is_some_and(|known| known.remove_routes(cx, destination, why, unwanted))
    }

    /// The same for every destination. Those left with no route are forgotten.
    pub fn remove_routes(
        &mut self,
        cx: &mut Context<'_>,
        why: &str,
        unwanted: impl Fn(&Disjoint) -> Places,
    ) {
        let mut emptied = false;
        for (address, known) in self.iter_mut() {
            known.remove_routes(cx, address, why, &unwanted);
            emptied |= known.routes.is_empty();
        }
        if emptied {
            self.retain(|_, known| !known.routes.is_empty());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::Rng;

    /// The rule of [`Disjoint::admit`], a route at a time.
    fn admit(routes: &mut Vec<Route>, destination: Addr, route: Route, max_routes: usize) {
        let similar: Vec<_> =
            (0..routes.len()).filter(|&at| routes[at].is_similar_to(&route, destination)).collect();
        let badness = |it: &Route| (it.hops, route.sequence.wrapping_sub(it.sequence) as i16);
        let place = match similar[..] {
            [] if routes.len() < max_routes => return routes.push(route),
            [] => (0..routes.len())
                .rev()
                .max_by_key(|&at| badness(&routes[at]))
                .filter(|&at| route.hops == 1 || badness(&route) < badness(&routes[at])),
            [.., last] if route.hops == 1 => Some(last),
            [only] => {
                let (hops, age) = badness(&routes[only]);
                (hops > 1 && (age, hops) > (0, route.hops)).then_some(only)
            }
            _ => None,
        };
        place.into_iter().for_each(|place| routes[place] = route);
    }

    #[test]
    fn comparing_eight_routes_at_once_is_the_same_as_one_by_one() {
        let (mut rng, destination) = (Rng::new(1), Addr::of_node(0));
        let fields = |it: Route| (it.next_hop, it.second_hop, it.last_relay, it.sequence, it.hops);
        for max_routes in [1, 3, LANES, LANES + 1, MAX_ROUTES] {
            let (mut routes, mut expected, mut most) = (Disjoint::default(), Vec::new(), 0);
            for _ in 0..2000 {
                let mut node = || Addr::of_node(rng.below(150) as usize);
                let route = Route {
                    next_hop: node(),
                    second_hop: node(),
                    last_relay: node(),
                    sequence: (rng.below(8) as u16).wrapping_sub(4),
                    hops: 1 + rng.below(6) as u8,
                    ..routes.get(0)
                };
                routes.admit(destination, route, max_routes);
                admit(&mut expected, destination, route, max_routes);
                most = most.max(routes.len());
                if rng.chance(0.02) {
                    routes.remove(routes.matching(|it| it.hops == route.hops));
                    expected.retain(|it| it.hops != route.hops);
                }
                assert!(routes.each().map(fields).eq(expected.iter().copied().map(fields)));
            }
            assert_eq!(most, max_routes);
        }
    }
}
