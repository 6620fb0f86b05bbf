//! How a signal varies about its mean from frame to frame.

use super::settings::{FadingModel, Settings};
use crate::routing::Rng;

/// Shadowing is cut off at this many standard deviations, so that a frame's reach has a limit.
const SHADOW_LIMIT: f64 = 3.0;
/// Multipath gains are cut off likewise. Rayleigh fading exceeds this once in 22,000 frames.
const MULTIPATH_LIMIT_DB: f64 = 10.0;

#[derive(Clone, Copy)]
pub(super) struct Fading {
    /// Of the log-normal part.
    pub deviation_db: f64,
    multipath: Option<Multipath>,
}

#[derive(Clone, Copy)]
enum Multipath {
    Nakagami { m: f64 },
    Rician { k: f64 },
}

impl Fading {
    /// `usual_db` is the channel's own log-normal fading, which a chosen model replaces.
    pub fn new(settings: &Settings, usual_db: f64) -> Self {
        let multipath = settings.fading.map(|model| match model {
            FadingModel::Nakagami => Multipath::Nakagami { m: settings.nakagami_m },
            FadingModel::Rician => Multipath::Rician { k: settings.rician_k },
        });
        let usual_db = if multipath.is_some() { 0.0 } else { usual_db };
        Self { deviation_db: libm::hypot(usual_db, settings.shadowing), multipath }
    }

    #[inline]
    pub fn is_steady(&self) -> bool {
        self.deviation_db == 0.0 && self.multipath.is_none()
    }

    /// The most that [`Fading::decibels`] gives.
    pub fn greatest_db(&self) -> f64 {
        SHADOW_LIMIT * self.deviation_db + self.multipath.map_or(0.0, |_| MULTIPATH_LIMIT_DB)
    }

    /// What one frame gains at one listener.
    #[inline]
    pub fn decibels(&self, rng: &mut Rng) -> f64 {
        rng.normal().clamp(-SHADOW_LIMIT, SHADOW_LIMIT) * self.deviation_db + self.multipath_db(rng)
    }

    /// The part of that which is not log-normal. As a power, its mean is 1.
    #[inline]
    pub fn multipath_db(&self, rng: &mut Rng) -> f64 {
        self.multipath.map_or(0.0, |multipath| multipath.decibels(rng))
    }
}

impl Multipath {
    #[inline(never)]
    fn decibels(self, rng: &mut Rng) -> f64 {
        let power = match self {
            Self::Nakagami { m } => gamma(m, rng) / m,
            Self::Rician { k } => {
                let (in_phase, quadrature) = ((2.0 * k).sqrt() + rng.normal(), rng.normal());
                (in_phase * in_phase + quadrature * quadrature) / (2.0 * (k + 1.0))
            }
        };
        (10.0 * libm::log10(power)).min(MULTIPATH_LIMIT_DB)
    }
}

/// Gamma-distributed with a scale of 1, by Marsaglia and Tsang's method.
fn gamma(shape: f64, rng: &mut Rng) -> f64 {
    if shape < 1.0 {
        return gamma(shape + 1.0, rng) * libm::pow(rng.uniform(0.0, 1.0), 1.0 / shape);
    }
    let d = shape - 1.0 / 3.0;
    loop {
        let x = rng.normal();
        let root = 1.0 + x / (9.0 * d).sqrt();
        let v = root * root * root;
        if v > 0.0 && libm::log(rng.uniform(0.0, 1.0)) < x * x / 2.0 + d * (1.0 - v + libm::log(v))
        {
            return d * v;
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;
    use statrs::distribution::{ContinuousCDF, Discrete, Gamma, Poisson};

    use super::*;
    use crate::sim::Job;

    const LEVELS_DB: [f64; 4] = [-10.0, -3.0, 0.0, 3.0];

    /// The shares of frames that are weaker than each of [`LEVELS_DB`] must be these.
    #[track_caller]
    fn assert_shares(flags: &str, expected: [f64; 4]) {
        let fading = Fading::new(&Job::parse_from(flags.split_whitespace()).settings, 3.0);
        let mut rng = Rng::new(1);
        let draws = Vec::from_iter((0..100_000).map(|_| fading.decibels(&mut rng)));
        let found =
            LEVELS_DB.map(|level| draws.iter().filter(|&&it| it < level).count() as f64 / 1e5);
        assert!(
            found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 0.006),
            "{found:?} {expected:?}"
        );
    }

    fn below(shape: f64, rate: f64, level_db: f64) -> f64 {
        Gamma::new(shape, rate).unwrap().cdf(libm::exp10(level_db / 10.0))
    }

    #[test]
    fn nakagami_powers_are_gamma_distributed() {
        for m in [0.5, 1.0, 2.5, 30.0] {
            let flags = format!("--fading nakagami --nakagami-m {m}");
            assert_shares(&flags, LEVELS_DB.map(|level| below(m, m, level)));
        }
    }

    /// From ns-3.37, by `benches/ns3.py propagation`.
    #[test]
    fn nakagami_fades_as_in_ns3() {
        assert_shares("--fading nakagami --nakagami-m 0.75", [0.1505, 0.4470, 0.6511, 0.8514]);
        assert_shares("--fading nakagami --nakagami-m 1.5", [0.0404, 0.3172, 0.6075, 0.8880]);
    }

    /// Marcum's Q function is a Poisson mixture of gamma distributions.
    #[test]
    fn rician_powers_follow_marcums_q() {
        for k in [0.5, 4.0, 20.0] {
            let term = |n: u64, level| {
                Poisson::new(k).unwrap().pmf(n) * below(n as f64 + 1.0, k + 1.0, level)
            };
            let expected = LEVELS_DB.map(|level| (0..100).map(|n| term(n, level)).sum());
            assert_shares(&format!("--fading rician --rician-k {k}"), expected);
        }
        assert_shares(
            "--fading rician --rician-k 0",
            LEVELS_DB.map(|level| below(1.0, 1.0, level)),
        );
    }
}
