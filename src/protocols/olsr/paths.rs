//! The two calculations: multipoint relays, and routes.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use indexmap::map::Entry;

use super::table::{Known, Neighbours, Topology, WILL_ALWAYS};
use crate::routing::link::units;
use crate::routing::{Addr, Counts, Map, Time};

const MAX_ROUTES: usize = 16_384;

/// Marks the MPRs by the heuristic of RFC 3626, 8.3.1. Says whether there is a new one.
pub(super) fn select_mprs(neighbours: &mut Neighbours) -> bool {
    let is_strict = |node: &Addr| neighbours.get(node).is_none_or(|it| it.cost.is_none());
    let candidates =
        Vec::from_iter(neighbours.iter().filter(|(_, it)| it.relays()).map(|(&node, it)| {
            let reached = Vec::from_iter(it.two_hop.iter().map(|link| link.0).filter(is_strict));
            (node, it.willingness, reached)
        }));
    let mut uncovered = Counts::default();
    candidates.iter().flat_map(|it| &it.2).for_each(|&node| uncovered.add(node));
    let mut chosen = Vec::from_iter(candidates.iter().filter(|(_, willingness, reached)| {
        *willingness == WILL_ALWAYS || reached.iter().any(|&node| uncovered.of(node) == 1)
    }));
    let mut done = 0;
    loop {
        for node in chosen[done..].iter().flat_map(|it| &it.2) {
            uncovered.0.swap_remove(node);
        }
        done = chosen.len();
        let ranked = candidates.iter().filter_map(|candidate @ (node, willingness, reached)| {
            let gain = reached.iter().filter(|&&node| uncovered.of(node) > 0).count();
            (gain > 0).then_some(((*willingness, gain, reached.len(), Reverse(*node)), candidate))
        });
        let Some((_, best)) = ranked.max_by_key(|(rank, _)| *rank) else { break };
        chosen.push(best);
    }
    let mut has_new = false;
    for (node, neighbour) in neighbours {
        let is_mpr = chosen.iter().any(|it| it.0 == *node);
        has_new |= is_mpr & !std::mem::replace(&mut neighbour.is_mpr, is_mpr);
    }
    has_new
}

/// The fields' order decides between two routes.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Route {
    pub cost: u32,
    pub hops: u32,
    /// How far the next hop's willingness is below the greatest.
    reluctance: u8,
    /// A newer link from the next hop has longer to last.
    second_link: Reverse<Time>,
    pub next_hop: Addr,
}

/// The cheapest routes, which where every link costs 1 are those of section 10. A neighbour's links
/// are taken from its HELLOs, which are newer than its TCs. Also returns how many links it looked at.
pub(super) fn routes(
    me: Addr,
    neighbours: &Neighbours,
    topology: &Topology,
) -> (Map<Addr, Route>, u32) {
    let first_hops = neighbours.iter().filter_map(|(&next_hop, it)| {
        let reluctance = WILL_ALWAYS.saturating_sub(it.willingness);
        Some((
            next_hop,
            Route {
                cost: units(it.cost?),
                hops: 1,
                reluctance,
                second_link: Reverse(Time::ZERO),
                next_hop,
            },
        ))
    });
    let mut best = Map::with_capacity_and_hasher(topology.nodes.len(), Default::default());
    best.extend(first_hops);
    // Every link costs something, so among nodes of one cost the order does not matter.
    let key = |cost: u32, index: usize| Reverse(u64::from(cost) << 32 | index as u64);
    let mut frontier =
        BinaryHeap::from_iter(best.values().enumerate().map(|(index, it)| key(it.cost, index)));
    let mut work = 0;
    while let Some(Reverse(popped)) = frontier.pop() {
        let Some((&node, &route)) = best.get_index(popped as u32 as usize) else { continue };
        let links = match neighbours.get(&node).filter(|it| it.cost.is_some()) {
            _ if u64::from(route.cost) != popped >> 32 => None,
            Some(neighbour) => neighbour.relays().then_some(&neighbour.two_hop),
            None => topology.nodes.get(&node).map(|(_, links)| links),
        };
        for &Known { link: (to, cost), since, .. } in links.iter().flat_map(|it| &it.0) {
            let (cost, hops) = (route.cost + units(cost), route.hops + 1);
            let second_link = if hops == 2 { Reverse(since) } else { route.second_link };
            let longer = Route { cost, hops, second_link, ..route };
            let has_room = best.len() < MAX_ROUTES;
            match best.entry(to) {
                Entry::Occupied(mut known) if cost <= known.get().cost && longer < *known.get() => {
                    let is_cheaper = cost < known.insert(longer).cost;
                    frontier.extend(is_cheaper.then(|| key(cost, known.index())));
                }
                Entry::Vacant(place) if to != me && has_room => {
                    frontier.push(key(cost, place.index()));
                    place.insert(longer);
                }
                _ => {}
            }
            work += 1;
        }
    }
    (best, work)
}
