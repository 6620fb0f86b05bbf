//! How a signal's mean strength falls with distance.

use super::settings::{Channel, Model, Settings};
use crate::scenario::{Movement, Point};

/// Of the default radio, on the ground.
const DEFAULT_RANGE: f64 = 250.0;
/// How far ns-2's radio senses on the ground, in ranges.
const SENSED: f64 = 2.2;
/// Above the node.
const ANTENNA: f64 = 1.5;
/// Nearer than this, two antennas on the ground are in free space: 4π × 1.5 m × 1.5 m over the
/// wavelength, at ns-2's 914 MHz and at 802.11g's 2,412 MHz.
const CROSSOVER_DCF: f64 = 86.14;
const CROSSOVER_WIFI: f64 = 227.48;
/// Under [`Law::FourthPower`], a signal grows no stronger nearer than this share of the range.
const NEAREST: f64 = 0.04;
/// The least squared distance, so that no signal is infinite.
const LEAST_SQUARED: f64 = 1e-9;

#[derive(Clone, Copy, PartialEq)]
enum Law {
    /// Two-ray, as if every node stood on the ground.
    Ground,
    /// The same without free space nearby, which is 802.11g's default.
    FourthPower,
    TwoRay,
    /// Free space for the first metre, and then this exponent.
    Power(f64),
}

#[derive(Clone, Copy)]
pub(super) struct Propagation {
    law: Law,
    crossover: f64,
    /// Where the signal has the strength 1. Under two-ray, between nodes on the ground.
    pub range: f64,
    loss_at_range: f64,
}

impl Propagation {
    pub fn new(settings: &Settings) -> Self {
        let is_wifi = settings.channel == Channel::Wifi;
        let law = match settings.propagation.unwrap_or(Model::Ground) {
            Model::Ground if is_wifi => Law::FourthPower,
            Model::Ground => Law::Ground,
            Model::TwoRay => Law::TwoRay,
            Model::Friis => Law::Power(2.0),
            Model::LogDistance => Law::Power(settings.path_loss_exponent),
        };
        let crossover = if is_wifi { CROSSOVER_WIFI } else { CROSSOVER_DCF };
        let unscaled = Self { law, crossover, range: 0.0, loss_at_range: 0.0 };
        // Unless a range is asked for, the radio keeps its power and the law decides how far that goes.
        let range = settings.range.unwrap_or(match law {
            Law::Power(_) => unscaled.distance_at_loss(DEFAULT_RANGE.powi(4), 0.0),
            _ => DEFAULT_RANGE,
        });
        Self { range, loss_at_range: unscaled.loss(range * range, || (0.0, 0.0)), ..unscaled }
    }

    /// Where ns-2's radio stops sensing: 13.7 dB below what it decodes.
    pub fn default_sense_range(&self) -> f64 {
        match self.law {
            Law::Power(exponent) => self.range * libm::pow(SENSED, 4.0 / exponent),
            _ => self.range * SENSED,
        }
    }

    pub fn uses_heights(&self) -> bool {
        self.law == Law::TwoRay
    }

    /// Path loss times 1.5⁴, which is what two antennas on the ground gain.
    #[inline(always)]
    fn loss(&self, squared: f64, heights: impl FnOnce() -> (f64, f64)) -> f64 {
        let (free_space, squared) = (self.crossover * self.crossover, squared.max(LEAST_SQUARED));
        match self.law {
            Law::Ground => ground_loss(squared, free_space),
            Law::FourthPower => squared * squared,
            Law::TwoRay => squared * (squared / height_gain(heights())).max(free_space),
            Law::Power(exponent) => free_space * libm::pow(squared, exponent / 2.0),
        }
    }

    /// The inverse of [`Propagation::loss`], between two nodes at this height.
    fn distance_at_loss(&self, loss: f64, height: f64) -> f64 {
        let two_ray = |gain: f64| (loss * gain).sqrt().sqrt().min(loss.sqrt() / self.crossover);
        match self.law {
            Law::Ground => two_ray(1.0),
            Law::FourthPower => loss.sqrt().sqrt(),
            Law::TwoRay => two_ray(height_gain((height, height))),
            Law::Power(exponent) => libm::pow(loss / self.crossover.powi(2), 1.0 / exponent),
        }
    }

    /// The mean signal between two places, whose squared distance is known. It is 1 at the range.
    #[inline(always)]
    pub fn strength(&self, squared: f64, ends: impl FnOnce() -> (Point, Point)) -> f64 {
        let heights = || {
            let (one, other) = ends();
            (one.z, other.z)
        };
        self.loss_at_range / self.loss(squared, heights)
    }

    /// [`Propagation::strength`] under the default law, in a form that the compiler can vectorise.
    #[inline]
    pub fn ground_strength(&self) -> Option<impl Fn(f64) -> f64 + use<>> {
        let (loss_at_range, free_space) = (self.loss_at_range, self.crossover * self.crossover);
        let strength =
            move |squared: f64| loss_at_range / ground_loss(squared.max(LEAST_SQUARED), free_space);
        (self.law == Law::Ground).then_some(strength)
    }

    /// [`Propagation::strength`] in decibels.
    #[inline]
    pub fn decibels(&self, squared: f64, ends: impl FnOnce() -> (Point, Point)) -> f32 {
        if self.law == Law::FourthPower {
            let relative = (squared / (self.range * self.range)).max(NEAREST * NEAREST);
            return -20.0 * libm::log10f(relative as f32);
        }
        10.0 * libm::log10f(self.strength(squared, ends).min(NEAREST.powi(-4)) as f32)
    }

    /// How far apart two nodes at `height` are whose signal is `decibels` weaker than that of two
    /// on the ground at `distance`.
    pub fn beyond(&self, distance: f64, decibels: f64, height: f64) -> f64 {
        let loss = self.loss(distance * distance, || (0.0, 0.0)) * libm::pow(10.0, decibels / 10.0);
        self.distance_at_loss(loss, height).max(distance)
    }
}

/// The ranges that follow from the settings.
impl Settings {
    /// Between two nodes on the ground.
    pub fn range(&self) -> f64 {
        Propagation::new(self).range
    }

    /// Between two nodes at the mean of the heights at which all start.
    pub fn range_among(&self, movement: &Movement) -> f64 {
        let (model, places) = (Propagation::new(self), movement.places_at(0.0));
        let height = places.iter().map(|place| place.z).sum::<f64>() / places.len() as f64;
        if model.uses_heights() { model.beyond(model.range, 0.0, height) } else { model.range }
    }

    /// Says how far the radio reaches, if the propagation has changed that.
    pub fn note(&self, movement: &Movement) -> Option<String> {
        let range = self.range_among(movement);
        let rate = if self.channel == Channel::Wifi { " at about 9 Mb/s" } else { "" };
        (range != self.range.unwrap_or(DEFAULT_RANGE))
            .then(|| format!("with this propagation, the range is {range:.0} m{rate}"))
    }

    pub fn sense_range(&self) -> f64 {
        self.sense_range.unwrap_or_else(|| Propagation::new(self).default_sense_range())
    }
}

#[inline(always)]
fn ground_loss(squared: f64, free_space: f64) -> f64 {
    squared * squared.max(free_space)
}

/// Two nodes on the ground.
pub(super) fn on_the_ground() -> (Point, Point) {
    Default::default()
}

/// What two-ray gives nodes at these heights over nodes on the ground.
fn height_gain((one, other): (f64, f64)) -> f64 {
    ((1.0 + one.max(0.0) / ANTENNA) * (1.0 + other.max(0.0) / ANTENNA)).powi(2)
}

#[cfg(test)]
mod tests {
    use std::f64::consts::PI;

    use clap::Parser;

    use super::*;
    use crate::sim::Job;

    fn model(flags: &str) -> Propagation {
        Propagation::new(&Job::parse_from(flags.split_whitespace()).settings)
    }

    /// The default radios allow for the loss over 250 m of ground.
    fn loss_db(model: &Propagation, distance: f64, heights: (f64, f64)) -> f64 {
        let ends = || {
            (Point { z: heights.0, ..Point::default() }, Point { z: heights.1, ..Point::default() })
        };
        40.0 * (250.0_f64 / 1.5).log10() - f64::from(model.decibels(distance * distance, ends))
    }

    #[test]
    fn each_model_follows_its_formula() {
        for (channel, wavelength) in [("dcf", 3e8 / 914e6), ("802.11g", 299_792_458.0 / 2412e6)] {
            let of = |flags| model(&format!("--channel {channel} --propagation {flags}"));
            let friis = |distance: f64| 20.0 * (4.0 * PI * distance / wavelength).log10();
            for distance in [20.0_f64, 90.0, 250.0, 400.0, 3000.0] {
                for heights in [(0.0, 0.0), (0.0, 3.0), (100.0, 0.0), (100.0, 120.0)] {
                    let antennas: f64 = (heights.0 + 1.5) * (heights.1 + 1.5);
                    let reflected = 40.0 * distance.log10() - 20.0 * antennas.log10();
                    let is_near = distance < 4.0 * PI * antennas / wavelength;
                    for (flags, expected) in [
                        ("friis", friis(distance)),
                        ("two-ray", if is_near { friis(distance) } else { reflected }),
                        (
                            "log-distance --path-loss-exponent 2.7",
                            friis(1.0) + 27.0 * distance.log10(),
                        ),
                    ] {
                        let found = loss_db(&of(flags), distance, heights);
                        assert!((found - expected).abs() < 0.002, "{flags}, {distance} m: {found}");
                    }
                }
            }
        }
    }

    /// From ns-3.37, by `benches/ns3.py propagation`. It takes light to be 0.07% slower than ns-2 does.
    #[test]
    fn each_model_gives_the_losses_of_ns3() {
        for (flags, height, losses) in [
            ("--channel dcf --propagation friis", 0.0, [65.6461, 83.7079, 97.6873]),
            ("--channel dcf --propagation log-distance", 0.0, [82.6358, 109.729, 130.698]),
            ("--channel dcf --propagation two-ray", 0.0, [65.6461, 97.0387, 124.998]),
            ("--channel dcf --propagation two-ray", 2.0, [65.6461, 83.7079, 110.278]),
            ("--channel dcf --propagation two-ray", 100.0, [65.6461, 83.7079, 97.6873]),
            ("--channel 802.11g --propagation friis", 0.0, [74.0747, 92.1365, 106.116]),
            ("--channel 802.11g --propagation log-distance", 0.0, [91.0644, 118.157, 139.126]),
            ("--channel 802.11g --propagation two-ray", 0.0, [74.0747, 97.0387, 124.998]),
            ("--channel 802.11g --propagation two-ray", 2.0, [74.0747, 92.1365, 110.278]),
            ("--channel 802.11g --propagation two-ray", 100.0, [74.0747, 92.1365, 106.116]),
        ] {
            for (distance, expected) in [50.0, 400.0, 2000.0].into_iter().zip(losses) {
                let found = loss_db(&model(flags), distance, (height, height));
                assert!((found - expected).abs() < 0.015, "{flags}, {distance} m: {found}");
            }
        }
    }

    #[test]
    fn a_range_that_is_asked_for_holds_under_every_model() {
        for name in ["ground", "two-ray", "friis", "log-distance"] {
            for channel in ["dcf", "802.11g"] {
                let model = model(&format!("--channel {channel} --propagation {name} --range 70"));
                assert_eq!(model.strength(70.0 * 70.0, on_the_ground), 1.0);
                for height in [0.0, 2.0, 100.0] {
                    let (far, up) =
                        (model.beyond(70.0, 20.0, height), Point { x: 0.0, y: 0.0, z: height });
                    assert!((model.strength(far * far, || (up, up)) - 0.01).abs() < 1e-9, "{name}");
                }
            }
        }
    }
}
