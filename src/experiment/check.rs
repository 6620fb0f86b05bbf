//! A check says that some quantity lies between bounds, and the data decide it.
//!
//! The quantity is a mean, or a difference or ratio of means, with runs paired by their seed. The check
//! holds if its 95% interval lies inside the bounds, does not hold if it lies outside them, and is
//! otherwise undecided.

use std::ops::Range;

use super::bounds::{Bounds, Quantity};
use super::flags::{text, truth, unknown};
use super::grid::{Cell, Experiment, Outcomes};
use super::measure;
use super::selection::Selection;
use super::statistics::{Estimate, Found, ratio_of_means};
use super::text::short;
use crate::scenario::units;
use crate::settings_file::{Entry, Mistake};

pub(super) const KEYS: [&str; 10] =
    ["experiment", "metric", "of", "minus", "over", "at", "is", "above", "below", "everywhere"];
pub(super) const NEEDS: &str = "a claim needs text, metric, of, either is or above or below, and at most one of minus and over";

/// Whether a part's key takes the place of one of its claim's.
pub(super) fn replaces(own: &str, inherited: &str) -> bool {
    let rivals = [["minus", "over"], ["is", "above"], ["is", "below"]];
    own == inherited || rivals.iter().any(|pair| pair.contains(&own) && pair.contains(&inherited))
}

#[derive(Default)]
pub(super) struct Check {
    pub experiment: usize,
    pub metric: String,
    of: Selection,
    against: Option<(Operation, Selection)>,
    /// What the bounds were made from, if from words.
    words: Option<String>,
    bounds: Bounds,
    /// At each selected point, and not just on average over them.
    everywhere: bool,
    /// The same check in each variation of its experiment that has the points for it.
    pub variations: Vec<Check>,
}

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Minus,
    Over,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Verdict {
    Fails,
    Undecided,
    Holds,
}

pub(super) struct Judgement {
    pub verdict: Verdict,
    /// From all the runs.
    pub found: Option<Found>,
    /// The verdicts of the first and the second half of the seeds, if it had to be confirmed.
    pub halves: Option<[Verdict; 2]>,
    /// For a check of every point: the one shown, which is the worst.
    pub point: Option<Vec<usize>>,
}

impl Check {
    /// In the experiment at `index`, whichever the entries name.
    pub fn with_variations(
        entries: &[&Entry<'_>],
        place: Option<&Entry<'_>>,
        experiments: &[Experiment],
        index: usize,
    ) -> Result<Self, Mistake> {
        let parse = |index| {
            let check = Self::parse(entries, place, &experiments[index])?;
            Ok(Self { experiment: index, ..check })
        };
        let varies = |at: &usize| experiments[*at].varies.is_some_and(|it| it.experiment == index);
        let variations = (0..experiments.len()).filter(varies).flat_map(parse).collect();
        parse(index).map(|check| Self { variations, ..check })
    }

    fn parse(
        entries: &[&Entry<'_>],
        place: Option<&Entry<'_>>,
        experiment: &Experiment,
    ) -> Result<Self, Mistake> {
        let named = |key: &str| entries.iter().copied().find(|entry| entry.key == key);
        let select = |entry| Selection::parse(entry, named("at"), experiment);
        let (mut check, bound) = (Self::default(), |value: &str| units::number(value, -1e18, 1e18));
        for entry in entries {
            match entry.key.as_str() {
                "experiment" | "at" => {}
                "metric" => check.metric = entry.value(measure::check_name)?,
                "of" => check.of = select(entry)?,
                "minus" => check.against = Some((Operation::Minus, select(entry)?)),
                "over" => check.against = Some((Operation::Over, select(entry)?)),
                "is" => check.words = Some(entry.value(text)?),
                "above" => check.bounds.above = Some(entry.value(bound)?),
                "below" => check.bounds.below = Some(entry.value(bound)?),
                "everywhere" => check.everywhere = entry.value(truth)?,
                _ => return Err(unknown(entry, &KEYS)),
            }
        }
        let has = |key: &str| named(key).is_some();
        if !(has("metric") && has("of"))
            || has("is") == (has("above") || has("below"))
            || (has("minus") && has("over"))
        {
            return Err(Mistake::near(place, NEEDS));
        }
        if let Some(entry) = named("is") {
            check.bounds = entry.value(|words| Bounds::from_words(words, check.quantity()))?;
        }
        let pairs_up = |(_, other): &(_, Selection)| check.of.pairs_with(other);
        if check.everywhere && !check.against.as_ref().is_none_or(pairs_up) {
            let cause = "to be compared everywhere, both sides must fix the same axes";
            return Err(Mistake::near(place, cause));
        }
        Ok(check)
    }

    fn quantity(&self) -> Quantity {
        match (&self.against, Quantity::of_metric(&self.metric)) {
            (None, plain) => plain,
            (Some((Operation::Over, _)), _) => Quantity::Ratio,
            (Some(_), Quantity::Delivery) => Quantity::Points,
            (Some(_), _) => Quantity::Other,
        }
    }

    #[cfg(test)]
    pub fn is_in_words(&self) -> bool {
        self.words.is_some()
    }

    /// Whether the cell is on either side of it.
    pub fn is_about(&self, cell: &Cell) -> bool {
        self.of.admits(cell) || self.against.as_ref().is_some_and(|(_, other)| other.admits(cell))
    }

    pub fn describe(&self, experiment: &Experiment) -> String {
        let against = self.against.as_ref().map(|(operation, other)| {
            format!(
                " {} that of {}",
                if *operation == Operation::Minus { "minus" } else { "divided by" },
                other.describe(experiment)
            )
        });
        let number =
            |bound: f64| if self.words.is_some() { short(bound) } else { bound.to_string() };
        let bounds: Vec<_> = [("above", self.bounds.above), ("below", self.bounds.below)]
            .iter()
            .filter_map(|(side, bound)| Some(format!("{side} {}", number((*bound)?))))
            .collect();
        let scope = match self.everywhere {
            _ if self.of.is_one_point() => "",
            true => " at every point",
            false => " on average",
        };
        format!(
            "{} of {}{} is {}{scope}{}",
            measure::label(&self.metric),
            self.of.describe(experiment),
            against.unwrap_or_default(),
            bounds.join(" and "),
            self.words.as_ref().map(|words| format!(" (“{words}”)")).unwrap_or_default()
        )
    }

    /// With `confirm`, a verdict stands only if each half of the seeds gives it.
    pub fn judge<'a>(
        &self,
        cells: impl Iterator<Item = &'a Cell> + Clone,
        outcomes: &Outcomes,
        confirm: bool,
    ) -> Judgement {
        let select = |selection: &Selection| {
            cells.clone().filter(|cell| selection.admits(cell)).collect::<Vec<_>>()
        };
        let (ours, theirs) = (
            select(&self.of),
            self.against.as_ref().map(|(_, other)| select(other)).unwrap_or_default(),
        );
        let no_data =
            Judgement { verdict: Verdict::Undecided, found: None, halves: None, point: None };
        if !ours.iter().chain(&theirs).any(|cell| cell.counts(&self.metric, outcomes)) {
            return no_data;
        }
        let weigh = |ours: &[&Cell], theirs: &[&Cell]| {
            let runs = ours.first().map_or(0, |cell| cell.tasks.len());
            decide(self.bounds, runs, confirm, |runs| self.find(ours, theirs, runs, outcomes))
        };
        if !self.everywhere {
            return weigh(&ours, &theirs);
        }
        let at_each = ours.iter().enumerate().map(|(index, cell)| Judgement {
            point: (ours.len() > 1).then(|| cell.point.clone()),
            ..weigh(&[cell], theirs.get(index..=index).unwrap_or_default())
        });
        let room = |it: &Judgement| it.found.map_or(f64::MIN, |(mean, _)| self.bounds.room(mean));
        let worst =
            at_each.min_by(|a, b| a.verdict.cmp(&b.verdict).then(room(a).total_cmp(&room(b))));
        worst.unwrap_or(no_data)
    }

    fn find(
        &self,
        ours: &[&Cell],
        theirs: &[&Cell],
        runs: Range<usize>,
        outcomes: &Outcomes,
    ) -> Option<Found> {
        let mean = |cells: &[&Cell], run: usize| {
            let values = cells
                .iter()
                .map(|cell| measure::value(&self.metric, outcomes.get(&(cell.tasks.start + run))?));
            Some(values.sum::<Option<f64>>()? / cells.len() as f64)
        };
        let pairs = runs.clone().filter_map(|run| mean(ours, run).zip(mean(theirs, run)));
        match self.against {
            None => Estimate::of(runs.filter_map(|run| mean(ours, run))).map(Estimate::found),
            Some((Operation::Minus, _)) => {
                Estimate::of(pairs.map(|(ours, theirs)| ours - theirs)).map(Estimate::found)
            }
            Some((Operation::Over, _)) => ratio_of_means(pairs),
        }
    }
}

fn decide(
    bounds: Bounds,
    runs: usize,
    confirm: bool,
    find: impl Fn(Range<usize>) -> Option<Found>,
) -> Judgement {
    let verdict = |found: Option<Found>| match found.and_then(|found| found.1) {
        Some(interval) if bounds.contain(interval) => Verdict::Holds,
        Some(interval) if bounds.exclude(interval) => Verdict::Fails,
        _ => Verdict::Undecided,
    };
    let found = find(0..runs);
    let halves = confirm.then(|| [0..runs / 2, runs / 2..runs].map(|half| verdict(find(half))));
    let repeats = halves.is_none_or(|halves| halves == [verdict(found); 2]);
    let verdict = if repeats { verdict(found) } else { Verdict::Undecided };
    Judgement { verdict, found, halves, point: None }
}

#[cfg(test)]
mod tests {
    use super::Verdict::{Fails, Holds, Undecided};
    use super::*;

    const BOUNDS: Bounds = Bounds { above: Some(0.0), below: Some(10.0) };

    #[test]
    fn only_a_whole_interval_decides() {
        let verdict =
            |bounds, interval| decide(bounds, 2, false, |_| Some((0.0, interval))).verdict;
        let intervals =
            [Some((1.0, 9.0)), Some((-1.0, 5.0)), Some((0.0, 0.0)), Some((11.0, 12.0)), None];
        assert_eq!(
            intervals.map(|interval| verdict(BOUNDS, interval)),
            [Holds, Undecided, Fails, Fails, Undecided]
        );
        assert_eq!(verdict(Bounds { below: None, ..BOUNDS }, Some((3.0, f64::INFINITY))), Holds);
    }

    #[test]
    fn a_confirmed_verdict_is_that_of_both_halves() {
        for (values, alone, confirmed) in [
            ([5.0, 5.1, 5.2, 6.0, 6.1, 6.2], Holds, Holds),
            ([5.0, 5.1, 5.2, 1.0, 5.0, 9.0], Holds, Undecided),
            ([15.0, 15.1, 15.2, 11.0, 15.0, 19.0], Fails, Undecided),
            ([15.0, 15.1, 15.2, 16.0, 16.1, 16.2], Fails, Fails),
            // Each half is sure of itself, and they contradict each other.
            ([9.0, 9.1, 9.2, 11.0, 11.1, 11.2], Undecided, Undecided),
        ] {
            let find =
                |runs: Range<usize>| Estimate::of(values[runs].to_vec()).map(Estimate::found);
            let verdicts = [false, true].map(|confirm| decide(BOUNDS, 6, confirm, find).verdict);
            assert_eq!(verdicts, [alone, confirmed], "{values:?}");
        }
    }
}
