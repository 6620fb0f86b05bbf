//! Who could reach whom, whatever the protocol does: links, and the shortest paths over them.

use super::events::{Nanos, nanos};
use super::geography::Geography;
use super::propagation::Propagation;
use super::settings::{Channel, Settings};
use super::wifi;
use crate::scenario::{Point, Scenario};

/// Says which nodes have a link: those whose mean signal carries data at the slowest rate.
#[derive(Clone, Copy)]
pub(super) struct Reach {
    /// No link is longer.
    pub farthest: f64,
    /// The least strength of a link, where heights matter too.
    by_height: Option<(Propagation, f64)>,
}

impl Reach {
    pub fn new(scenario: &Scenario, settings: &Settings) -> Self {
        let model = Propagation::new(settings);
        let margin_db = if settings.channel == Channel::Wifi { wifi::margin_db() } else { 0.0 };
        Self {
            farthest: model.beyond(model.range, margin_db, scenario.movement.greatest_height()),
            by_height: model.uses_heights().then(|| (model, libm::exp10(-margin_db / 10.0))),
        }
    }

    pub fn links(&self, one: Point, other: Point) -> bool {
        let squared = one.squared_distance_to(other);
        squared <= self.farthest * self.farthest && self.holds(squared, || (one, other))
    }

    /// As [`Reach::links`], for two nodes that are known to be within [`Reach::farthest`].
    #[inline]
    fn holds(&self, squared: f64, ends: impl FnOnce() -> (Point, Point)) -> bool {
        self.by_height.as_ref().is_none_or(|(model, least)| model.strength(squared, ends) >= *least)
    }
}

/// The mean number of a node's links, and how many seconds a link lasts if any breaks.
///
/// The second is the time that all links exist over the number that break, so links that outlast
/// the run do not shorten it. Both come from samples.
pub(super) fn survey(scenario: &Scenario, reach: Reach) -> (Option<f64>, Option<f64>) {
    /// A link that comes and goes while a node travels this share of its reach may be missed.
    const STRIDE: f64 = 0.25;
    const MOST_SAMPLES: f64 = 1000.0;
    let (movement, span) = (&scenario.movement, scenario.counted());
    let mut step = span.min(STRIDE * reach.farthest / movement.top_speed(scenario.duration));
    if !movement.presence.is_empty() {
        step = step.min(span / MOST_SAMPLES).max(step.min(0.1));
    }
    let samples = (span / step).ceil().min(MOST_SAMPLES);
    let step = step.min(span / samples);
    let [mut before, mut after] = [(); 2].map(|()| Geography::new(scenario, reach.farthest, 1e-9));
    let (mut nodes, mut links, mut broken) = (0_u64, 0_u64, 0_u64);
    for sample in 0..samples as u32 {
        let time = scenario.warm_up + span * f64::from(sample) / samples;
        before.advance(nanos(time));
        after.advance(nanos(time + step));
        for node in 0..movement.len() {
            nodes += u64::from(before.is_present(node));
            let (near, places) = before.near(node);
            for &(other, squared) in near {
                if reach.holds(squared, || (places[node], places[other as usize])) {
                    links += 1;
                    broken +=
                        u64::from(!reach.links(after.places[node], after.places[other as usize]));
                }
            }
        }
    }
    let per = |count: u64| (count > 0).then(|| links as f64 / count as f64);
    (per(nodes), per(broken).map(|steps| steps * step))
}

/// The fewest hops between two nodes, to compare with the paths that protocols find.
pub(super) struct ShortestPaths<'a> {
    geography: Geography<'a>,
    pub reach: Reach,
    /// For each node, the search that last reached it and in how many hops.
    reached: Vec<(u64, u32)>,
    searches: u64,
    /// By estimated total length, less the least possible.
    frontier: Vec<Vec<u32>>,
}

impl<'a> ShortestPaths<'a> {
    /// This needs less exact positions than the radio.
    const TOLERANCE: f64 = 0.02;

    pub fn new(scenario: &'a Scenario, reach: Reach) -> Self {
        let geography = Geography::new(scenario, reach.farthest, reach.farthest * Self::TOLERANCE);
        Self {
            reached: vec![(0, 0); geography.places.len()],
            geography,
            reach,
            searches: 0,
            frontier: Vec::new(),
        }
    }

    /// The answer, and until when it holds. An A* search, with the straight line as its estimate.
    /// A node whose radio `is_off` has no links.
    pub fn hops(
        &mut self,
        now: Nanos,
        from: usize,
        to: usize,
        is_off: impl Fn(usize) -> bool,
    ) -> (Option<u32>, Nanos) {
        self.geography.advance(now);
        let Self { geography, reach, reached, searches, frontier } = self;
        let at_least = |places: &[Point], node: usize| {
            let ranges = places[node].distance_to(places[to]) / reach.farthest;
            // Rounds up, which without SSE4.1 would be a call.
            ranges as u32 as usize + usize::from(f64::from(ranges as u32) < ranges)
        };
        if is_off(from) || is_off(to) {
            return (None, geography.valid_until);
        } else if from != to && reach.links(geography.places[from], geography.places[to]) {
            return (Some(1), geography.valid_until);
        }
        let (least, mut level) = (at_least(&geography.places, from), 0);
        *searches += 1;
        reached[from] = (*searches, 0);
        frontier.iter_mut().for_each(Vec::clear);
        frontier.resize_with(frontier.len().max(1), Vec::new);
        frontier[0].push(from as u32);
        while reached[to].0 != *searches || reached[to].1 as usize > least + level {
            let Some(nodes) = frontier.get_mut(level) else { break };
            let Some(node) = nodes.pop() else {
                level += 1;
                continue;
            };
            let hops = reached[node as usize].1 + 1;
            let (near, places) = geography.near(node as usize);
            for &(other, squared) in near {
                let known = &mut reached[other as usize];
                if (known.0 != *searches || known.1 > hops)
                    && reach.holds(squared, || (places[node as usize], places[other as usize]))
                    && !is_off(other as usize)
                {
                    *known = (*searches, hops);
                    let slot = (hops as usize + at_least(places, other as usize))
                        .saturating_sub(least)
                        .max(level);
                    frontier.resize_with(frontier.len().max(slot + 1), Vec::new);
                    frontier[slot].push(other);
                }
            }
        }
        ((reached[to].0 == *searches).then_some(reached[to].1), geography.valid_until)
    }
}
