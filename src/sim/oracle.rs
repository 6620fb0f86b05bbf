//! Names the next hops of `--proto oracle`: those of the paths with the least expected airtime.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::events::Nanos;
use super::fading::Fading;
use super::frame::{Body, Frame};
use super::geography::{Geography, TOLERANCE};
use super::propagation::Propagation;
use super::settings::{Channel, Settings};
use super::wifi;
use super::world::World;
use crate::protocols::BEST_NEXT_HOP;
use crate::routing::{Addr, Map, Packet, Rng};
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
    fn new(scenario: &'a Scenario, settings: &Settings) -> Self {
        let (propagation, costs) = (Propagation::new(settings), costs(settings));
        let weakest_db = costs.iter().position(Option::is_some).unwrap_or(0) as i32 - SPAN_DB;
        let height = scenario.movement.greatest_height();
        let reach = propagation.beyond(propagation.range, f64::from(-weakest_db), height);
        let geography = Geography::new(scenario, reach, propagation.range * TOLERANCE);
        Self { geography, propagation, costs, trees: Map::default(), valid_until: 0 }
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

impl World<'_> {
    pub fn forward_for_oracle(&mut self, node: usize, packet: Packet) {
        let (now, to) = (self.now, packet.destination.node_index());
        let paths =
            self.oracle.get_or_insert_with(|| Box::new(Paths::new(self.scenario, self.settings)));
        if now >= paths.valid_until {
            paths.geography.advance(now);
            paths.trees.clear();
            let recheck = if self.may_be_off { now + RECHECK } else { Nanos::MAX };
            paths.valid_until = paths.geography.valid_until.min(recheck);
        }
        if !paths.trees.contains_key(&to) {
            let tree = paths.tree(to, |node| self.interfaces[node].off);
            paths.trees.insert(to, tree);
        }
        let Some(next_hop) = paths.trees[&to][node] else {
            let now = self.time();
            return self.nodes[node].stack.send_failed(now, BEST_NEXT_HOP, packet);
        };
        let next_hop = Addr::of_node(next_hop as usize);
        // It knows link addresses for free as well, so no frame ever waits for one.
        self.interfaces[node].arp.learn(next_hop);
        let bytes = packet.size();
        self.send(node, Frame { to: Some(next_hop), bytes, body: Body::Packet(packet) });
    }
}
