//! What has been learnt of one interface, and of how far its driver can be trusted.

use std::time::Duration;

use super::cost::OVERHEAD;

/// HaLow on 1 MHz is about this much slower than 802.11n on 20.
const MOST_SLOWNESS: f32 = 20.0;
/// Measurements have errors of their own, so only a factor beyond this shows another kind of radio.
const MARKED: f32 = 2.5;

/// How an interface's measured links compare with the guess: about 1 for Wi-Fi on 20 MHz, and
/// far more for HaLow. It carries what was measured over to the links that were not.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    pub factor: f32,
    samples: f32,
}

impl Default for Pace {
    fn default() -> Self {
        Self { factor: 1.0, samples: 0.0 }
    }
}

impl Pace {
    pub fn is_known(&self) -> bool {
        self.samples > 0.0
    }

    pub fn if_marked(&self) -> f32 {
        if self.factor.max(1.0 / self.factor) > MARKED { self.factor } else { 1.0 }
    }

    pub fn learn(&mut self, factor: f32) {
        // One link says little of the others, unless it shows another kind of radio.
        let is_usual = self.samples == 0.0 && Self { factor, ..*self }.if_marked() == 1.0;
        self.samples = if is_usual { 4.0 } else { (self.samples + 1.0).min(8.0) };
        self.factor *= libm::powf(factor / self.factor, 1.0 / self.samples);
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Interface {
    pub index: u32,
    pub pace: Pace,
    /// How much longer trains took than the driver's figures say, and the quickest plain probe.
    pub understated: Pace,
    pub quickest: Option<Duration>,
    /// Whether it has been seen to send at a rate that aggregates frames.
    pub aggregates: bool,
    /// Whether the driver has ever counted a failed frame. Realtek's report every frame as
    /// acknowledged.
    pub counts_failures: bool,
    /// Whether it has ever counted a retry, which can then stand in for a failure.
    pub counts_retries: bool,
}

impl Interface {
    /// Compares a link's `timed` airtime with what the driver has `claimed`.
    pub fn check_driver(&mut self, timed: f32, claimed: f32, round_trip: Option<Duration>) {
        self.understated.learn(timed / (claimed + OVERHEAD / 2.0));
        self.quickest = self.quickest.into_iter().chain(round_trip).min();
    }

    /// The factor on timeouts, if the air is far slower than Wi-Fi's.
    pub fn slowness(&self) -> Option<f32> {
        Some(self.pace.if_marked().min(MOST_SLOWNESS)).filter(|&it| it > 1.0)
    }

    /// The factor on the driver's figures, for one that gives the rates of faster air than it has, as
    /// HaLow's do. Trains alone are slowed by other traffic, and plain probes alone by USB.
    pub fn stretch(&self) -> f32 {
        let by_probes = self.quickest.map_or(1.0, |it| it.as_micros() as f32 / (2.0 * OVERHEAD));
        Some(self.understated.factor.min(by_probes)).filter(|&it| it > MARKED).unwrap_or(1.0)
    }
}
