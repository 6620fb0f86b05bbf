//! How strongly each node hears each other: two-ray ground, as in ns-2, with optional shadowing.

use super::events::Nanos;
use super::filter::BranchlessFilter;
use super::geography::{CACHED_NODES, Geography};
use super::settings::{Channel, Settings};
use crate::routing::{Rng, prefetch};
use crate::scenario::Scenario;

/// Nearer than this, free space applies: 4π × 1.5 m × 1.5 m over the wavelength at 914 MHz.
const CROSSOVER: f64 = 86.14;
/// Positions are right to this share of the range: half a metre in 250.
const TOLERANCE: f64 = 0.002;
/// Shadowing is cut off at this many standard deviations, so that a frame's reach has a limit.
const SHADOW_LIMIT: f64 = 3.0;

/// A frame as one node gets it.
#[derive(Clone, Copy, Default)]
pub(super) struct Signal {
    pub node: u32,
    /// 1 is just enough to decode.
    pub power: f32,
}

/// Everyone who senses a frame. Those who can decode it come first, and each part is in the order
/// of the search.
#[derive(Clone, Default)]
pub(super) struct Signals {
    all: Vec<Signal>,
    decodable: usize,
}

impl Signals {
    #[inline]
    pub fn parts(&self) -> (&[Signal], &[Signal]) {
        self.all.split_at(self.decodable)
    }

    fn set(&mut self, (strong, weak): (&[Signal], &[Signal])) {
        self.all.clear();
        self.all.reserve_exact(strong.len() + weak.len());
        self.all.extend_from_slice(strong);
        self.all.extend_from_slice(weak);
        self.decodable = strong.len();
    }
}

pub(super) struct Radio<'a> {
    geography: Geography<'a>,
    /// For each sender, who senses it, and the epoch for which that holds.
    listeners: Vec<(Nanos, Signals)>,
    loss_at_range: f64,
    weakest: f32,
    shadowing_db: f64,
    shadowed: Signals,
    unsorted: Vec<Signal>,
    filters: [BranchlessFilter<Signal>; 2],
    rng: Rng,
}

/// Path loss, up to a constant.
#[inline]
fn loss(squared_distance: f64) -> f64 {
    squared_distance.max(1e-9) * squared_distance.max(CROSSOVER * CROSSOVER)
}

impl<'a> Radio<'a> {
    pub fn new(scenario: &'a Scenario, settings: &Settings) -> Self {
        let sensed = if settings.channel == Channel::Ideal {
            settings.range
        } else {
            settings.sense_range()
        };
        let greatest_loss =
            loss(sensed * sensed) * libm::pow(10.0, SHADOW_LIMIT * settings.shadowing / 10.0);
        let reach = greatest_loss.sqrt().sqrt().min(greatest_loss.sqrt() / CROSSOVER).max(sensed);
        let loss_at_range = loss(settings.range * settings.range);
        Self {
            geography: Geography::new(scenario, reach, settings.range * TOLERANCE),
            listeners: vec![(0, Signals::default()); scenario.movement.len()],
            loss_at_range,
            weakest: (loss_at_range / loss(sensed * sensed)) as f32,
            shadowing_db: settings.shadowing,
            shadowed: Signals::default(),
            unsorted: Vec::new(),
            filters: [(); 2].map(|()| BranchlessFilter::new(scenario.movement.len())),
            rng: Rng::stream(scenario.seed, "shadowing", 0),
        }
    }

    #[inline]
    pub fn prefetch(&self, sender: usize) {
        prefetch(&self.listeners[sender]);
        prefetch(&self.geography.places[sender]);
    }

    /// For a frame that `sender` starts now.
    #[inline]
    pub fn signals(&mut self, now: Nanos, sender: usize) -> &Signals {
        self.geography.advance(now);
        let ((epoch, in_reach), [strong, weak]) = (&mut self.listeners[sender], &mut self.filters);
        let is_strong = |signal: Signal| signal.power >= 1.0;
        if self.geography.places.len() > CACHED_NODES {
            prefetch(in_reach.all.as_slice());
        }
        if *epoch != self.geography.valid_until {
            *epoch = self.geography.valid_until;
            let loss_at_range = self.loss_at_range;
            self.unsorted.clear();
            self.unsorted.extend(self.geography.near(sender).iter().map(|&(node, squared)| {
                Signal { node, power: (loss_at_range / loss(squared)) as f32 }
            }));
            // Shadowing is drawn in the order of the search.
            in_reach.set(if self.shadowing_db == 0.0 {
                strong.split(weak, &self.unsorted, is_strong)
            } else {
                (&self.unsorted, &[])
            });
        }
        if self.shadowing_db == 0.0 {
            return in_reach;
        }
        self.unsorted.clear();
        for &Signal { node, power } in &in_reach.all {
            let decibels = self.rng.normal().clamp(-SHADOW_LIMIT, SHADOW_LIMIT) * self.shadowing_db;
            let power = power * libm::exp10(decibels / 10.0) as f32;
            self.unsorted.extend((power >= self.weakest).then_some(Signal { node, power }));
        }
        self.shadowed.set(strong.split(weak, &self.unsorted, is_strong));
        &self.shadowed
    }
}
