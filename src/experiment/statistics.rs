use statrs::distribution::{ContinuousCDF, StudentsT};

/// A mean, with half the width of its 95% confidence interval if there were two values or more.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Estimate {
    pub mean: f64,
    pub margin: Option<f64>,
}

impl Estimate {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let values: Vec<_> = values.into_iter().collect();
        let count = values.len() as f64;
        let mean = values.iter().copied().reduce(|sum, value| sum + value)? / count;
        let variance =
            values.iter().map(|value| (value - mean) * (value - mean)).sum::<f64>() / (count - 1.0);
        let margin = StudentsT::new(0.0, 1.0, count - 1.0)
            .ok()
            .map(|t| t.inverse_cdf(0.975) * (variance / count).sqrt());
        Some(Self { mean, margin })
    }

    pub fn bounds(self) -> (f64, f64) {
        (self.mean - self.margin.unwrap_or(0.0), self.mean + self.margin.unwrap_or(0.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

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
}
