//! Names the next hops of `--proto oracle`: those of the paths with the least expected airtime.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::events::Nanos;
use super::fading::Fading;
use super::geography::{Geography, TOLERANCE};
use super::propagation::Propagation;
use super::settings::{Channel, Settings};
use super::wifi;
use crate::routing::{Map, Rng};
use crate::scenario::Scenario;

/// Costs are tabulated for each whole decibel from this far below the strength at the range to as
/// far above.
const SPAN_DB: i32 = 60;
/// Of a link that never fails.
const UNIT: f64 = 100.0;
/// How long paths are trusted if radios can fall silent.
const RECHECK: Nanos = 100_000_000;

pub(super) struct Paths<'a> {
    geography: Geography<'a>,
    propagation: Propagation,
    costs: Vec<Option<u64>>,
    /// For each destination, every node's next hop.
    trees: Map<usize, Vec<Option<u32>>>,
    valid_until: Nanos,
}

impl<'a> Paths<'a> {
    pub fn new(scenario: &'a Scenario, settings: &Settings) -> Self {
        let (propagation, costs) = (Propagation::new(settings), costs(settings));
        let weakest_db = costs.iter().position(Option::is_some).unwrap_or(0) as i32 - SPAN_DB;
        let height = scenario.movement.greatest_height();
        let reach = propagation.beyond(propagation.range, f64::from(-weakest_db), height);
        let geography = Geography::new(scenario, reach, propagation.range * TOLERANCE);
        Self { geography, propagation, costs, trees: Map::default(), valid_until: 0 }
    }

    /// Forgets the paths that may have changed by `now`.
    pub fn advance(&mut self, now: Nanos, radios_may_be_off: bool) {
        if now >= self.valid_until {
            self.geography.advance(now);
            self.trees.clear();
            let recheck = if radios_may_be_off { now + RECHECK } else { Nanos::MAX };
            self.valid_until = self.geography.valid_until.min(recheck);
        }
    }

    pub fn next_hop(
        &mut self,
        from: usize,
        to: usize,
        is_off: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        if !self.trees.contains_key(&to) {
            let tree = self.tree(to, is_off);
            self.trees.insert(to, tree);
        }
        self.trees[&to][from].map(|node| node as usize)
    }

    /// Dijkstra's search, outwards from the destination.
    fn tree(&mut self, to: usize, is_off: impl Fn(usize) -> bool) -> Vec<Option<u32>> {
        let count = self.geography.places.len();
        let (mut next_hops, mut distances) = (vec![None; count], vec![u64::MAX; count]);
        let mut frontier = BinaryHeap::from([Reverse((0, to))]);
        distances[to] = 0;
        while let Some(Reverse((distance, node))) = frontier.pop() {
            if distance > distances[node] || is_off(node) {
                continue;
            }
            let (near, places) = self.geography.near(node);
            for &(other, squared) in near {
                let other = other as usize;
                if distances[other] <= distance {
                    continue;
                }
                let decibels = self.propagation.decibels(squared, || (places[node], places[other]));
                let level = (decibels.floor() as i32).clamp(-SPAN_DB, SPAN_DB) + SPAN_DB;
                if let Some(cost) = self.costs[level as usize]
                    && distance + cost < distances[other]
                {
                    (distances[other], next_hops[other]) = (distance + cost, Some(node as u32));
                    frontier.push(Reverse((distance + cost, other)));
                }
            }
        }
        next_hops
    }
}

/// What a link of each mean strength costs. Without fading all that work cost the same, so the
/// best path has the fewest hops.
fn costs(settings: &Settings) -> Vec<Option<u64>> {
    const DRAWS: usize = 2000;
    /// A link whose frames fail more often is no link.
    const LEAST_CHANCE: f64 = 0.05;
    let is_wifi = settings.channel == Channel::Wifi;
    let fading = if is_wifi { wifi::fading(settings) } else { Fading::new(settings, 0.0) };
    let mut rng = Rng::new(0);
    let mut gains = Vec::from_iter((0..DRAWS).map(|_| fading.decibels(&mut rng)));
    gains.sort_by(f64::total_cmp);
    let chance = |margin_db: f64| {
        let share =
            1.0 - gains.partition_point(|gain| gain + margin_db < 0.0) as f64 / DRAWS as f64;
        if share < LEAST_CHANCE { 0.0 } else { share }
    };
    let cost = |level: i32| {
        let level = f64::from(level);
        let cost = match settings.channel {
            Channel::Wifi => wifi::expected_airtime(level, chance),
            Channel::Ideal => UNIT / chance(level),
            // RTS, CTS, the data and its acknowledgement must all get through.
            Channel::Dcf => UNIT / chance(level).powi(4),
        };
        cost.is_finite().then_some(cost as u64)
    };
    (-SPAN_DB..=SPAN_DB).map(cost).collect()
}
