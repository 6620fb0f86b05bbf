//! How strongly each node hears each other, on ns-2's channel and the ideal one.

use super::events::Nanos;
use super::fading::Fading;
use super::filter::BranchlessFilter;
use super::geography::{CACHED_NODES, Geography, TOLERANCE};
use super::propagation::{Propagation, on_the_ground};
use super::settings::{Channel, Settings};
use crate::routing::{Rng, prefetch};
use crate::scenario::Scenario;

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
    propagation: Propagation,
    weakest: f32,
    fading: Fading,
    faded: Signals,
    unsorted: Vec<Signal>,
    filters: [BranchlessFilter<Signal>; 2],
    rng: Rng,
}

impl<'a> Radio<'a> {
    pub fn new(scenario: &'a Scenario, settings: &Settings) -> Self {
        let (propagation, fading) = (Propagation::new(settings), Fading::new(settings, 0.0));
        let is_ideal = settings.channel == Channel::Ideal;
        let sensed = if is_ideal { propagation.range } else { settings.sense_range() };
        let reach =
            propagation.beyond(sensed, fading.greatest_db(), scenario.movement.greatest_height());
        Self {
            geography: Geography::new(scenario, reach, propagation.range * TOLERANCE),
            listeners: vec![(0, Signals::default()); scenario.movement.len()],
            propagation,
            weakest: propagation.strength(sensed * sensed, on_the_ground) as f32,
            fading,
            faded: Signals::default(),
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
            let (propagation, (near, places)) = (&self.propagation, self.geography.near(sender));
            self.unsorted.clear();
            let signal = |node, strength: f64| Signal { node, power: strength as f32 };
            if let Some(strength) = propagation.ground_strength() {
                self.unsorted.extend(
                    near.iter().map(move |&(node, squared)| signal(node, strength(squared))),
                );
            } else {
                self.unsorted.extend(near.iter().map(|&(node, squared)| {
                    let ends = || (places[sender], places[node as usize]);
                    signal(node, propagation.strength(squared, ends))
                }));
            }
            // The search goes as far as the highest nodes reach.
            if propagation.uses_heights() && self.fading.is_steady() {
                self.unsorted.retain(|signal| signal.power >= self.weakest);
            }
            // Fading is drawn in the order of the search.
            in_reach.set(if self.fading.is_steady() {
                strong.split(weak, &self.unsorted, is_strong)
            } else {
                (&self.unsorted, &[])
            });
        }
        if self.fading.is_steady() {
            return in_reach;
        }
        self.unsorted.clear();
        for &Signal { node, power } in &in_reach.all {
            let power = power * libm::exp10(self.fading.decibels(&mut self.rng) / 10.0) as f32;
            self.unsorted.extend((power >= self.weakest).then_some(Signal { node, power }));
        }
        self.faded.set(strong.split(weak, &self.unsorted, is_strong));
        &self.faded
    }
}
