//! Means and ratios of means, with their 95% confidence intervals.

use statrs::distribution::{ContinuousCDF, StudentsT};

/// A mean, with half the width of its 95% confidence interval if there were two values or more.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Estimate {
    pub mean: f64,
    pub margin: Option<f64>,
}

/// A quantity, with its 95% interval if there were two values or more.
pub(super) type Found = (f64, Option<(f64, f64)>);

fn mean(values: &[f64]) -> Option<f64> {
    Some(values.iter().copied().reduce(|sum, value| sum + value)? / values.len() as f64)
}

/// The covariance of two paired samples' means.
fn covariance(one: &[f64], other: &[f64]) -> Option<f64> {
    let (a, b, count) = (mean(one)?, mean(other)?, one.len() as f64);
    let products = one.iter().zip(other).map(|(x, y)| (x - a) * (y - b));
    Some(products.sum::<f64>() / (count - 1.0) / count)
}

/// How many standard errors a 95% interval reaches to each side.
fn students_t(count: usize) -> Option<f64> {
    Some(StudentsT::new(0.0, 1.0, count as f64 - 1.0).ok()?.inverse_cdf(0.975))
}

impl Estimate {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let values = Vec::from_iter(values);
        let error = covariance(&values, &values)?.sqrt();
        Some(Self { mean: mean(&values)?, margin: students_t(values.len()).map(|t| t * error) })
    }

    pub fn bounds(self) -> (f64, f64) {
        (self.mean - self.margin.unwrap_or(0.0), self.mean + self.margin.unwrap_or(0.0))
    }

    pub fn found(self) -> Found {
        (self.mean, self.margin.map(|_| self.bounds()))
    }
}

/// The mean of the pairs' first values over that of their second, with Fieller's interval: every
/// `r` for which a paired t-test cannot tell `first - r * second` from zero.
///
/// It reaches infinity if the divisor's mean cannot be told from zero. 0 over 0 is `None`.
pub(super) fn ratio_of_means(pairs: impl IntoIterator<Item = (f64, f64)>) -> Option<Found> {
    let (top, bottom): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
    let ratio = Some(mean(&top)? / mean(&bottom)?).filter(|ratio| !ratio.is_nan())?;
    let interval = || {
        let t = students_t(top.len())?;
        if top.iter().chain(&bottom).any(|value| *value < 0.0) {
            return Some((f64::NEG_INFINITY, f64::INFINITY));
        }
        Some((lowest_ratio(&top, &bottom, t)?, 1.0 / lowest_ratio(&bottom, &top, t)?))
    };
    Some((ratio, interval()))
}

/// The least `r` from zero up for which `a r² - 2 b r + c <= 0`.
fn lowest_ratio(top: &[f64], bottom: &[f64], t: f64) -> Option<f64> {
    let term = |x, y| Some(mean(x)? * mean(y)? - t * t * covariance(x, y)?);
    let (a, b, c) = (term(bottom, bottom)?, term(top, bottom)?, term(top, top)?);
    Some(if c > 0.0 { c / (b + (b * b - a * c).max(0.0).sqrt()) } else { 0.0 })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::Rng;

    #[test]
    fn intervals_follow_students_t() {
        // Standard deviation 1.5811, and t = 2.7764 with 4 degrees of freedom.
        let estimate = Estimate::of([1.0, 2.0, 3.0, 4.0, 5.0]).unwrap();
        assert!(
            estimate.mean == 3.0 && (estimate.margin.unwrap() - 1.9632).abs() < 1e-3,
            "{estimate:?}"
        );
        assert_eq!(Estimate::of([7.0]), Some(Estimate { mean: 7.0, margin: None }));
        assert_eq!(Estimate::of([]), None);
    }

    #[test]
    fn a_ratios_interval_ends_where_a_paired_test_begins_to_object() {
        let pairs = [(3.0, 10.0), (0.0, 7.0), (9.0, 12.0), (6.0, 15.0), (7.0, 6.0), (5.0, 0.0)];
        let (ratio, interval) = ratio_of_means(pairs).unwrap();
        assert_eq!(ratio, 0.6);
        let (low, high) = interval.unwrap();
        let excess = |r: f64| Estimate::of(pairs.map(|(x, y)| x - r * y)).unwrap().bounds();
        assert!(excess(low).0.abs() < 1e-9 && excess(high).1.abs() < 1e-9, "{low} to {high}");
    }

    #[test]
    fn zeros_count() {
        let (endless, of) = (f64::INFINITY, |pairs: &[_]| ratio_of_means(pairs.iter().copied()));
        assert_eq!(of(&[(0.0, 9.0), (0.0, 10.0)]), Some((0.0, Some((0.0, 0.0)))));
        assert_eq!(of(&[(9.0, 0.0), (10.0, 0.0)]), Some((endless, Some((endless, endless)))));
        assert_eq!(of(&[(0.0, 0.0), (4.0, 2.0)]), Some((2.0, Some((0.0, endless)))));
        assert_eq!(of(&[(0.0, 0.0), (0.0, 0.0)]), None);
        assert_eq!(of(&[(1.0, 2.0)]), Some((0.5, None)));
        let (low, high) = of(&[(50.0, 0.0), (52.0, 0.0), (51.0, 3.0)]).unwrap().1.unwrap();
        assert!((5.0..51.0).contains(&low) && high == endless, "{low} to {high}");
    }

    /// Log-normal, with a mean of 1.
    fn skewed(rng: &mut Rng, sigma: f64) -> f64 {
        libm::exp(sigma * rng.normal() - sigma * sigma / 2.0)
    }

    /// Each pair shares a scenario that is hard or easy, and the true ratio is 0.6.
    #[test]
    fn a_ratios_interval_covers_the_truth_95_times_in_100_on_skewed_data() {
        const TRIALS: u64 = 2000;
        for (sigmas, share_of_zeros, expected) in [
            ([0.2, 0.2], 0.0, 0.94..0.98),
            ([0.7, 0.7], 0.0, 0.94..0.98),
            ([1.0, 1.0], 0.0, 0.94..0.99),
            ([0.7, 0.7], 0.4, 0.94..0.99),
            // As with Student's interval for one skewed mean, few runs often miss the long tail.
            ([0.3, 1.0], 0.0, 0.88..0.96),
        ] {
            for runs in [5, 10, 30] {
                let covers = |trial: &u64| {
                    let mut rng = Rng::stream(runs, "coverage", *trial);
                    let pair = |_| {
                        let scenario = skewed(&mut rng, 0.7);
                        let [x, y] = sigmas.map(|sigma| match rng.chance(share_of_zeros) {
                            true => 0.0,
                            false => scenario * skewed(&mut rng, sigma),
                        });
                        (0.6 * x, y)
                    };
                    let interval = ratio_of_means((0..runs).map(pair)).and_then(|found| found.1);
                    interval.is_none_or(|(low, high)| (low..=high).contains(&0.6))
                };
                let coverage = (0..TRIALS).filter(covers).count() as f64 / TRIALS as f64;
                assert!(expected.contains(&coverage), "{sigmas:?}, {runs} runs: {coverage}");
            }
        }
    }
}
