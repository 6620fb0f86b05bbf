//! A claim is a statement that some quantity lies between bounds, and the data decide it.
//!
//! The quantity is a mean, or a difference or ratio of means, with runs paired by their seed. The claim
//! holds if its 95% interval lies inside the bounds, does not hold if it lies outside them, and is
//! otherwise undecided.

use super::flags::{same, text, unknown};
use super::grid::{Cell, Experiment, Outcomes};
use super::statistics::{Estimate, Found, ratio_of_means};
use super::{measure, names};
use crate::scenario::units;
use crate::settings_file::{Entry, Mistake};

/// A cause has neither of the last two.
const KEYS: [&str; 11] = [
    "text",
    "experiment",
    "metric",
    "of",
    "minus",
    "over",
    "above",
    "below",
    "everywhere",
    "section",
    "cause",
];

#[derive(Default)]
pub(super) struct Claim {
    pub text: String,
    /// Where the paper makes it.
    pub section: String,
    pub experiment: usize,
    pub metric: String,
    of: Selection,
    against: Option<(Operation, Selection)>,
    above: Option<f64>,
    below: Option<f64>,
    /// At each selected point, and not just on average over them.
    everywhere: bool,
    /// Further tests that show why it comes out as it does. They are not counted as claims.
    pub causes: Vec<Claim>,
    /// The same test in each variation of its experiment that has the points for it.
    pub variations: Vec<Claim>,
}

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Minus,
    Over,
}

/// A series, and values for some of the axes.
#[derive(Default)]
struct Selection {
    series: usize,
    axes: Vec<(usize, usize)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verdict {
    Fails,
    Undecided,
    Holds,
}

pub(super) struct Judgement {
    pub verdict: Verdict,
    pub found: Option<Found>,
    /// For a claim about every point: the one shown, which is the worst.
    pub point: Option<Vec<usize>>,
}

impl Claim {
    pub fn parse(table: &[Entry<'_>], experiments: &[Experiment]) -> Result<Self, Mistake> {
        let (own, test): (Vec<_>, Vec<_>) =
            table.iter().partition(|entry| KEYS[9..].contains(&entry.key.as_str()));
        let mut claim = Self::parse_test(&test, experiments, None, &KEYS)?;
        for entry in own {
            if entry.key == "section" {
                claim.section = entry.value(text)?;
                continue;
            }
            for cause in entry.tables()? {
                let cause = Vec::from_iter(&cause);
                claim.causes.push(Self::parse_test(&cause, experiments, None, &KEYS[..9])?);
            }
        }
        let varies = |index: &usize| {
            experiments[*index].varies.is_some_and(|it| it.experiment == claim.experiment)
        };
        let again = |index| Self::parse_test(&test, experiments, Some(index), &KEYS).ok();
        claim.variations = (0..experiments.len()).filter(varies).filter_map(again).collect();
        Ok(claim)
    }

    /// `elsewhere` is an experiment to use in place of the one that the table names.
    fn parse_test(
        table: &[&Entry<'_>],
        experiments: &[Experiment],
        elsewhere: Option<usize>,
        known: &[&str],
    ) -> Result<Self, Mistake> {
        let named = table.iter().find(|entry| entry.key == "experiment");
        let named = named.map(|entry| entry.value(|name| Experiment::find(experiments, name)));
        let mut claim =
            Self { experiment: elsewhere.or(named.transpose()?).unwrap_or(0), ..Self::default() };
        let (experiment, bound) =
            (&experiments[claim.experiment], |value: &str| units::number(value, -1e18, 1e18));
        for entry in table {
            match entry.key.as_str() {
                "text" => claim.text = entry.value(text)?,
                "experiment" => {}
                "metric" => claim.metric = entry.value(measure::check_name)?,
                "of" => claim.of = Selection::parse(entry, experiment)?,
                "minus" => {
                    claim.against = Some((Operation::Minus, Selection::parse(entry, experiment)?))
                }
                "over" => {
                    claim.against = Some((Operation::Over, Selection::parse(entry, experiment)?))
                }
                "above" => claim.above = Some(entry.value(bound)?),
                "below" => claim.below = Some(entry.value(bound)?),
                "everywhere" => {
                    claim.everywhere = entry
                        .value(|value| value.parse().map_err(|_| "expected true or false".into()))?
                }
                _ => return Err(unknown(entry, known)),
            }
        }
        let has = |key: &str| table.iter().any(|entry| entry.key == key);
        if !(has("text") && has("metric") && has("of") && (has("above") || has("below")))
            || (has("minus") && has("over"))
        {
            return Err(Mistake::near(
                table.first().copied(),
                "a claim needs text, metric, of, above or below, and at most one of minus and over",
            ));
        }
        let free = |selection: &Selection| {
            Vec::from_iter(
                (0..experiment.axes.len())
                    .filter(|&axis| selection.axes.iter().all(|fixed| fixed.0 != axis)),
            )
        };
        if claim.everywhere
            && claim.against.as_ref().is_some_and(|(_, other)| free(other) != free(&claim.of))
        {
            return Err(Mistake::near(
                table.first().copied(),
                "to be compared everywhere, both sides must fix the same axes",
            ));
        }
        Ok(claim)
    }

    /// Whether the cell is on either side of it.
    pub fn is_about(&self, cell: &Cell) -> bool {
        self.of.admits(cell) || self.against.as_ref().is_some_and(|(_, other)| other.admits(cell))
    }

    /// The test, in words.
    pub fn describe(&self, experiment: &Experiment) -> String {
        let against = self.against.as_ref().map(|(operation, other)| {
            format!(
                " {} that of {}",
                if *operation == Operation::Minus { "minus" } else { "divided by" },
                other.describe(experiment)
            )
        });
        let bounds: Vec<_> = [("above", self.above), ("below", self.below)]
            .iter()
            .filter_map(|(side, bound)| Some(format!("{side} {}", (*bound)?)))
            .collect();
        let is_one_point = self.of.axes.len() == experiment.axes.len();
        let scope = if is_one_point {
            ""
        } else if self.everywhere {
            " at every point"
        } else {
            " on average"
        };
        format!(
            "{} of {}{} is {}{scope}",
            measure::label(&self.metric),
            self.of.describe(experiment),
            against.unwrap_or_default(),
            bounds.join(" and ")
        )
    }

    pub fn judge<'a>(
        &self,
        cells: impl Iterator<Item = &'a Cell> + Clone,
        outcomes: &Outcomes,
    ) -> Judgement {
        let select = |selection: &Selection| {
            cells.clone().filter(|cell| selection.admits(cell)).collect::<Vec<_>>()
        };
        let (ours, theirs) = (
            select(&self.of),
            self.against.as_ref().map(|(_, other)| select(other)).unwrap_or_default(),
        );
        let no_data = Judgement { verdict: Verdict::Undecided, found: None, point: None };
        if !ours.iter().chain(&theirs).any(|cell| cell.counts(&self.metric, outcomes)) {
            return no_data;
        }
        if !self.everywhere {
            return self.weigh(&ours, &theirs, outcomes);
        }
        let at_each = ours.iter().enumerate().map(|(index, cell)| Judgement {
            point: Some(cell.point.clone()),
            ..self.weigh(&[cell], theirs.get(index..=index).unwrap_or_default(), outcomes)
        });
        let room = |judgement: &Judgement| {
            judgement
                .found
                .map_or(f64::MIN, |(mean, _)| (mean - self.lowest()).min(self.highest() - mean))
        };
        let worst =
            at_each.min_by(|a, b| a.verdict.cmp(&b.verdict).then(room(a).total_cmp(&room(b))));
        worst.unwrap_or(no_data)
    }

    fn weigh(&self, ours: &[&Cell], theirs: &[&Cell], outcomes: &Outcomes) -> Judgement {
        let mean = |cells: &[&Cell], run: usize| {
            let values = cells
                .iter()
                .map(|cell| measure::value(&self.metric, outcomes.get(&(cell.tasks.start + run))?));
            Some(values.sum::<Option<f64>>()? / cells.len() as f64)
        };
        let runs = 0..ours.first().map_or(0, |cell| cell.tasks.len());
        let pairs = runs.clone().filter_map(|run| mean(ours, run).zip(mean(theirs, run)));
        let found = match self.against {
            None => Estimate::of(runs.filter_map(|run| mean(ours, run))).map(Estimate::found),
            Some((Operation::Minus, _)) => {
                Estimate::of(pairs.map(|(ours, theirs)| ours - theirs)).map(Estimate::found)
            }
            Some((Operation::Over, _)) => ratio_of_means(pairs),
        };
        Judgement { verdict: self.verdict(found.and_then(|found| found.1)), found, point: None }
    }

    fn verdict(&self, interval: Option<(f64, f64)>) -> Verdict {
        let Some((low, high)) = interval else { return Verdict::Undecided };
        if self.above.is_none_or(|bound| low > bound) && self.below.is_none_or(|bound| high < bound)
        {
            Verdict::Holds
        } else if self.above.is_some_and(|bound| high <= bound)
            || self.below.is_some_and(|bound| low >= bound)
        {
            Verdict::Fails
        } else {
            Verdict::Undecided
        }
    }

    fn lowest(&self) -> f64 {
        self.above.unwrap_or(f64::NEG_INFINITY)
    }

    fn highest(&self) -> f64 {
        self.below.unwrap_or(f64::INFINITY)
    }
}

impl Selection {
    /// A series' name, or a table of `protocol` and axes.
    fn parse(entry: &Entry<'_>, experiment: &Experiment) -> Result<Self, Mistake> {
        let series = |name: &str| {
            experiment
                .series
                .iter()
                .position(|series| series.name == name)
                .ok_or("the experiment does not run this protocol".into())
        };
        let Ok(table) = entry.table() else {
            return Ok(Self { series: entry.value(series)?, axes: Vec::new() });
        };
        let mut selection = Self::default();
        for entry in &table {
            match experiment.axes.iter().position(|axis| axis.0 == entry.key.replace('-', "_")) {
                Some(axis) => {
                    let find = |value: &str| {
                        experiment.axes[axis]
                            .1
                            .iter()
                            .position(|each| same(each, value))
                            .ok_or("the axis has no such value".into())
                    };
                    selection.axes.push((axis, entry.value(find)?));
                }
                None if entry.key == "protocol" => selection.series = entry.value(series)?,
                None => {
                    return Err(unknown(
                        entry,
                        &Vec::from_iter(
                            experiment.axes.iter().map(|axis| axis.0.as_str()).chain(["protocol"]),
                        ),
                    ));
                }
            }
        }
        if experiment.series.len() > 1 && table.iter().all(|entry| entry.key != "protocol") {
            return Err(entry.wrong_key("say which protocol"));
        }
        Ok(selection)
    }

    fn admits(&self, cell: &Cell) -> bool {
        cell.series == self.series
            && self.axes.iter().all(|&(axis, value)| cell.point[axis] == value)
    }

    fn describe(&self, experiment: &Experiment) -> String {
        let fixed: Vec<_> = self
            .axes
            .iter()
            .map(|&(axis, value)| {
                names::setting(&experiment.axes[axis].0, &experiment.axes[axis].1[value])
            })
            .collect();
        let name = &experiment.series[self.series].label;
        if fixed.is_empty() { name.clone() } else { format!("{name} at {}", fixed.join(", ")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_interval_decides() {
        let claim = Claim { above: Some(0.0), below: Some(10.0), ..Claim::default() };
        let verdicts =
            [Some((1.0, 9.0)), Some((-1.0, 5.0)), Some((0.0, 0.0)), Some((11.0, 12.0)), None]
                .map(|interval| claim.verdict(interval));
        assert_eq!(
            verdicts,
            [
                Verdict::Holds,
                Verdict::Undecided,
                Verdict::Fails,
                Verdict::Fails,
                Verdict::Undecided
            ]
        );
        let at_least = Claim { above: Some(2.0), ..Claim::default() };
        assert_eq!(at_least.verdict(Some((3.0, f64::INFINITY))), Verdict::Holds);
    }
}
