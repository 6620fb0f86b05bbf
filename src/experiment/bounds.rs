//! The one rule that turns a paper's words into bounds.

use crate::scenario::units;

/// Two values are the same within this factor, and differ beyond it.
const SAME: f64 = 1.1;
const FAR: f64 = 2.0;
/// The same two steps for deliveries, which are compared in points.
pub(super) const SAME_POINTS: f64 = 2.0;
const FAR_POINTS: f64 = 10.0;
/// A printed figure is met within this factor.
pub(super) const ABOUT: f64 = 1.25;

const WORDS: &str = "the same, more, less, slightly more, slightly less, far more, far less, any more, \
    any less, no more, no less, about X, X to Y, up to X, at least X or at most X";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Bounds {
    pub above: Option<f64>,
    pub below: Option<f64>,
}

/// What the words are said of.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Quantity {
    Delivery,
    /// One delivery minus another.
    Points,
    Ratio,
    Other,
}

impl Quantity {
    pub fn of_metric(metric: &str) -> Self {
        if matches!(metric, "pdf" | "pdf_connected" | "multicast_pdf") {
            Self::Delivery
        } else {
            Self::Other
        }
    }

    /// The lowest and the highest value that meet a printed figure.
    fn about(self, figure: f64) -> (f64, f64) {
        let (low, high) = (figure / ABOUT, figure * ABOUT);
        match self {
            // The factor applies to the loss.
            Self::Delivery => {
                let (least, most) = Self::Other.about(100.0 - figure);
                (
                    (100.0 - most).min(figure - SAME_POINTS),
                    (100.0 - least).max(figure + SAME_POINTS),
                )
            }
            // A gain is not met by a loss.
            Self::Ratio if figure < 1.0 => (low, high.min(1.0)),
            Self::Ratio if figure > 1.0 => (low.max(1.0), high),
            _ => (low.min(high), low.max(high)),
        }
    }

    /// Whether our mean meets a published one.
    pub fn agrees(self, ours: f64, published: f64) -> bool {
        let (low, high) = self.about(published);
        (low..=high).contains(&ours)
    }
}

impl Bounds {
    pub fn from_words(words: &str, quantity: Quantity) -> Result<Self, String> {
        let number = |text: &str| units::number(text, -1e18, 1e18);
        let about = |text: &str| number(text).map(|figure| quantity.about(figure));
        // From "far less" to "far more".
        let step = |index: usize| match quantity {
            Quantity::Ratio => Ok(Some([1.0 / FAR, 1.0 / SAME, 1.0, SAME, FAR][index])),
            Quantity::Points => {
                Ok(Some([-FAR_POINTS, -SAME_POINTS, 0.0, SAME_POINTS, FAR_POINTS][index]))
            }
            _ => Err("a comparison needs `over`, or `minus` for a delivery".to_owned()),
        };
        let (above, below) = match Vec::from_iter(words.split_whitespace())[..] {
            ["far", "less"] => (None, step(0)?),
            ["less"] => (None, step(1)?),
            ["slightly", "less"] => (step(0)?, step(2)?),
            ["any", "less"] => (None, step(2)?),
            ["no", "more"] => (None, step(3)?),
            ["the", "same"] => (step(1)?, step(3)?),
            ["no", "less"] => (step(1)?, None),
            ["any", "more"] => (step(2)?, None),
            ["slightly", "more"] => (step(2)?, step(4)?),
            ["more"] => (step(3)?, None),
            ["far", "more"] => (step(4)?, None),
            ["about", figure] => (Some(about(figure)?.0), Some(about(figure)?.1)),
            ["up", "to", figure] => (None, Some(about(figure)?.1)),
            ["at", "least", figure] => (Some(number(figure)?), None),
            ["at", "most", figure] => (None, Some(number(figure)?)),
            [low, "to", high] if number(low)? < number(high)? => {
                (Some(about(low)?.0), Some(about(high)?.1))
            }
            _ => return Err(format!("expected {WORDS}")),
        };
        Ok(Self { above, below })
    }

    /// Whether all of the interval lies within them.
    pub fn contain(self, (low, high): (f64, f64)) -> bool {
        self.above.is_none_or(|bound| low > bound) && self.below.is_none_or(|bound| high < bound)
    }

    /// Whether none of it does.
    pub fn exclude(self, (low, high): (f64, f64)) -> bool {
        self.above.is_some_and(|bound| high <= bound)
            || self.below.is_some_and(|bound| low >= bound)
    }

    /// How far the value lies within them; negative outside.
    pub fn room(self, value: f64) -> f64 {
        let sides = [self.above.map(|bound| value - bound), self.below.map(|bound| bound - value)];
        sides.into_iter().flatten().fold(f64::INFINITY, f64::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(words: &str, quantity: Quantity, value: f64) -> bool {
        Bounds::from_words(words, quantity).unwrap().contain((value, value))
    }

    #[test]
    fn every_value_is_just_one_of_less_the_same_and_more() {
        for step in 0..400 {
            let value = f64::from(step) / 100.0 + 0.001;
            for (quantity, value) in
                [(Quantity::Ratio, value), (Quantity::Points, 3.0 * value - 6.0)]
            {
                let said = ["less", "the same", "more"].map(|words| holds(words, quantity, value));
                assert_eq!(said.iter().filter(|it| **it).count(), 1, "{value}: {said:?}");
            }
        }
    }

    #[test]
    fn figures_and_slight_differences_are_tested_from_both_sides() {
        for (words, quantity, within, beyond) in [
            ("about 4000", Quantity::Other, [3300.0, 4900.0], [36.0, 5100.0]),
            ("about -10", Quantity::Other, [-12.0, -9.0], [-13.0, -7.0]),
            ("about 88", Quantity::Delivery, [85.5, 90.2], [84.5, 90.6]),
            ("about 99", Quantity::Delivery, [97.5, 100.0], [96.5, 50.0]),
            ("about 0.84", Quantity::Ratio, [0.7, 0.99], [0.6, 1.01]),
            ("1.06 to 2", Quantity::Ratio, [1.01, 2.4], [0.99, 2.6]),
            ("slightly more", Quantity::Points, [0.1, 9.0], [-0.1, 11.0]),
            ("2 to 3", Quantity::Points, [1.7, 3.7], [1.5, 3.8]),
        ] {
            assert!(within.iter().all(|&value| holds(words, quantity, value)), "{words}");
            assert!(!beyond.iter().any(|&value| holds(words, quantity, value)), "{words}");
        }
    }

    #[test]
    fn words_that_mean_nothing_are_refused() {
        for words in ["", "bigger", "about", "about x", "3 to 2"] {
            assert!(Bounds::from_words(words, Quantity::Ratio).is_err(), "{words}");
        }
        assert!(Bounds::from_words("more", Quantity::Other).is_err());
    }
}
