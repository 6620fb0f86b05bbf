//! Rate control after Linux's Minstrel: it knows nothing of the signal, and learns by trying.

use super::phy::{RATES, SLOT};
use crate::routing::Rng;
use crate::sim::events::Nanos;

/// On a quiet link, nearly every frame therefore starts with a try at another rate.
const SAMPLE_INTERVAL: Nanos = 20_000_000;
/// The weight of one try in a rate's chance of success.
const GAIN: f32 = 0.25;
/// A rate that succeeds less often is worth nothing, and one that succeeds more often is reliable.
const HOPELESS: f32 = 0.1;
const RELIABLE: f32 = 0.75;
/// Rates are compared by frames of this size.
const TYPICAL_BYTES: usize = 1200;
/// Each rate of a retry chain is tried for about this long, within these counts.
const SEGMENT: Nanos = 6_000_000;
const TRIES: (u64, u64) = (2, 5);

/// Indices into [`RATES`], one for each try of a frame.
pub(super) type Chain = smallvec::SmallVec<[u8; 16]>;

/// One sender's view of one link.
#[derive(Clone, Default)]
pub(super) struct RateControl {
    chances: [Option<f32>; RATES.len()],
    next_sample: Nanos,
}

impl RateControl {
    pub fn tried(&mut self, rate: u8, success: bool) {
        let (chance, outcome) =
            (&mut self.chances[usize::from(rate)], f32::from(u8::from(success)));
        *chance = Some(chance.map_or(outcome, |old| old + GAIN * (outcome - old)));
    }

    /// In Mb/s, at the best rate.
    pub fn expected_throughput(&self) -> Option<f32> {
        let best = (0..RATES.len()).map(|rate| self.throughput(rate)).fold(0.0, f32::max);
        (best > 0.0).then_some(best)
    }

    fn throughput(&self, rate: usize) -> f32 {
        let time = RATES[rate].exchange(TYPICAL_BYTES) + 10 * SLOT;
        self.chances[rate].unwrap_or(0.0).min(0.9) * (8000 * TYPICAL_BYTES) as f32 / time as f32
    }

    /// Perhaps a sample, then the two best rates, then the best reliable one.
    pub fn chain(&mut self, now: Nanos, rng: &mut Rng) -> Chain {
        let chance = |rate: usize| self.chances[rate].unwrap_or(0.0);
        let best_of = |fits: &dyn Fn(usize) -> bool| {
            let rates = (0..RATES.len()).filter(|&rate| chance(rate) >= HOPELESS && fits(rate));
            let worth = |rate: &usize| self.throughput(*rate);
            rates.max_by(|a, b| worth(a).total_cmp(&worth(b))).unwrap_or(0)
        };
        let best = best_of(&|_| true);
        let stages =
            [best, best_of(&|rate| rate != best), best_of(&|rate| chance(rate) >= RELIABLE)];
        let mut chain = Chain::new();
        if now >= self.next_sample {
            self.next_sample = now + SAMPLE_INTERVAL;
            // Of every three samples one goes to the next rate up, and one to any that is faster.
            let lowest = if rng.chance(1.0 / 3.0) { 0 } else { (best + 1).min(RATES.len() - 1) };
            let choices = if lowest > 0 && rng.chance(0.5) { 1 } else { RATES.len() - lowest };
            chain.push((lowest as u64 + rng.below(choices as u64)) as u8);
        }
        for rate in stages {
            let tries = (SEGMENT / RATES[rate].exchange(TYPICAL_BYTES)).clamp(TRIES.0, TRIES.1);
            chain.extend(std::iter::repeat_n(rate as u8, tries as usize));
        }
        chain
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_climbs_to_the_fastest_rate_that_works_and_falls_with_it() {
        let (mut control, mut rng, mut now) = (RateControl::default(), Rng::new(1), 0);
        let mut settle = |fastest: u8| {
            for _ in 0..200 {
                now += SAMPLE_INTERVAL;
                let chain = control.chain(now, &mut rng);
                chain.into_iter().any(|rate| {
                    control.tried(rate, rate <= fastest);
                    rate <= fastest
                });
            }
            control.chain(now, &mut rng)[0]
        };
        assert_eq!([settle(9), settle(3), settle(11)], [9, 3, 11]);
    }
}
