//! One experiment: a grid of protocols and points, and the runs in each of its cells.

use std::collections::BTreeMap;

use super::flags::{Flags, flags, single, text, truth, unknown};
use super::statistics::Estimate;
use super::{measure, names};
use crate::protocols::Descriptor;
use crate::scenario::metrics::Metrics;
use crate::scenario::units;
use crate::settings_file::{Entry, Mistake};
use crate::sim::Job;

/// How a paper's settings are taken.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reading {
    Stated,
    Inferred,
}

impl Reading {
    pub const BOTH: [Self; 2] = [Self::Stated, Self::Inferred];

    pub fn parse(word: &str) -> Result<Self, String> {
        match word {
            "stated" => Ok(Self::Stated),
            "inferred" => Ok(Self::Inferred),
            _ => Err("expected stated or inferred".into()),
        }
    }

    pub fn words(self) -> &'static str {
        ["as stated", "as inferred"][self as usize]
    }
}

pub(crate) const MAX_RUNS: u32 = 100_000;

#[derive(Clone, Default)]
pub(super) struct Experiment {
    pub name: String,
    pub title: String,
    pub runs: u32,
    pub base: Flags,
    /// The first runs along the figures' x axis.
    pub axes: Vec<(String, Vec<String>)>,
    pub series: Vec<Series>,
    pub metrics: Vec<String>,
    /// The axis that gives the figures' lines, in place of the series.
    pub lines: Option<String>,
    /// By metric.
    pub y_ranges: BTreeMap<String, YRange>,
    pub varies: Option<Varies>,
    /// `None` if it serves for both.
    pub reading: Option<Reading>,
    /// Where the same experiment stands as inferred.
    pub twin: Option<usize>,
    /// Whether a verdict must repeat on both halves of the seeds.
    pub confirm: bool,
}

/// Marks an experiment that a `[[variation]]` made of another. Both are places in the study's lists.
#[derive(Clone, Copy)]
pub(super) struct Varies {
    pub experiment: usize,
    pub variation: usize,
}

#[derive(Clone, Copy)]
pub(super) enum YRange {
    /// One range for all of the metric's figures in the experiment.
    Shared,
    Fixed(f64, f64),
}

impl YRange {
    fn parse(entry: &Entry<'_>) -> Result<Self, Mistake> {
        let number = |text: &String| units::number(text, -1e18, 1e18).ok();
        match &entry.list(text)?[..] {
            [word] if word == "shared" => Ok(Self::Shared),
            [low, high]
                if let Some((low, high)) = number(low).zip(number(high))
                    && high - low > 1e-9 * high.abs().max(1.0) =>
            {
                Ok(Self::Fixed(low, high))
            }
            _ => Err(entry.wrong_key(
                "expected \"shared\", or the lowest and the highest value, as in [80, 100]",
            )),
        }
    }
}

/// A protocol, with whatever flags set it apart.
#[derive(Clone)]
pub(super) struct Series {
    pub name: String,
    /// See [`Experiment::label`].
    pub label: String,
    pub flags: Flags,
}

/// One series at one point of one experiment.
pub(super) struct Cell {
    pub study: usize,
    pub experiment: usize,
    pub series: usize,
    pub point: Vec<usize>,
    pub flags: Flags,
    pub job: Job,
    pub protocol: &'static Descriptor,
    pub tasks: std::ops::Range<usize>,
}

/// The finished runs, by their place in the plan.
pub(super) type Outcomes = BTreeMap<usize, Metrics>;

impl Cell {
    pub fn runs<'a>(
        &self,
        outcomes: &'a Outcomes,
    ) -> impl Iterator<Item = &'a Metrics> + Clone + use<'a> {
        outcomes.range(self.tasks.clone()).map(|(_, run)| run)
    }

    /// Whether its runs count this metric, so that a zero means something. A registered protocol's
    /// kinds of message show only in its runs.
    pub fn counts(&self, metric: &str, outcomes: &Outcomes) -> bool {
        let was_sent = |kind| self.runs(outcomes).any(|run| run.control.contains_key(kind));
        measure::check_count(metric, &[self.protocol]).is_ok()
            && (self.protocol.is_built_in()
                || metric.strip_prefix(measure::MESSAGES).is_none_or(was_sent))
    }

    /// The mean of a metric over its runs.
    pub fn estimate(&self, metric: &str, outcomes: &Outcomes) -> Option<Estimate> {
        Estimate::of(self.runs(outcomes).filter_map(|run| measure::value(metric, run)))
    }
}

impl Series {
    pub fn plain(proto: &str) -> Self {
        Self {
            name: proto.into(),
            label: names::series(proto),
            flags: [("proto".into(), proto.into())].into(),
        }
    }
}

impl Experiment {
    pub fn find(experiments: &[Self], name: &str) -> Result<usize, String> {
        let found = experiments.iter().position(|each| each.name == name);
        found.ok_or("there is no such experiment".into())
    }

    /// A series' name in figures. One that the file has not chosen says if it is a `field` variant,
    /// unless an axis does.
    pub fn label(&self, series: usize) -> String {
        let Series { name, label, flags } = &self.series[series];
        let is_field =
            flags.get("profile").or(self.base.get("profile")).is_some_and(|it| it == "field")
                && self.axes.iter().all(|axis| axis.0 != "profile");
        if is_field && *label == names::series(name) {
            names::as_field(label)
        } else {
            label.clone()
        }
    }

    /// Its name in a report.
    pub fn heading(&self) -> String {
        match (self.title.as_str(), self.name.as_str()) {
            ("", "sweep") => "Results".to_owned(),
            ("", name) => names::capitalised(&name.replace(['-', '_'], " ")),
            (title, _) => title.to_owned(),
        }
    }

    pub fn take(
        &mut self,
        entry: &Entry<'_>,
        defined: &[Series],
        known: &[&str],
    ) -> Result<(), Mistake> {
        let series = |name: &str| match defined.iter().find(|series| series.name == name) {
            Some(series) if series.flags.contains_key("proto") => Ok(series.clone()),
            // [series.dsr] needs no `proto`.
            found => {
                let mut series = Series::plain(
                    crate::protocols::find(name).map_err(|error| error.to_string())?.name,
                );
                series.flags.extend(found.map(|found| found.flags.clone()).unwrap_or_default());
                if let Some(found) = found {
                    series.label.clone_from(&found.label);
                }
                Ok(series)
            }
        };
        match entry.key.as_str() {
            "name" => self.name = entry.value(text)?,
            "title" => self.title = entry.value(text)?,
            "runs" => {
                self.runs = entry.value(|value| {
                    value
                        .parse()
                        .ok()
                        .filter(|runs| (1..=MAX_RUNS).contains(runs))
                        .ok_or(format!("expected a whole number from 1 to {MAX_RUNS}"))
                })?
            }
            "protocols" => {
                self.series = entry.list(series)?;
                distinct(
                    entry,
                    &self.series.iter().map(|series| series.name.clone()).collect::<Vec<_>>(),
                )?;
            }
            "only" => self.reading = Some(entry.value(Reading::parse)?),
            "confirm" => self.confirm = entry.value(truth)?,
            "metrics" => self.metrics = entry.list(measure::check_name)?,
            "lines" => self.lines = Some(entry.value(text)?.replace('-', "_")),
            "y_range" => {
                for entry in entry.table()? {
                    let metric =
                        measure::check_name(&entry.key).map_err(|cause| entry.wrong_key(cause))?;
                    self.y_ranges.insert(metric, YRange::parse(&entry)?);
                }
            }
            "base" => self.base.extend(
                flags(entry.table()?)?.into_iter().map(single).collect::<Result<Flags, _>>()?,
            ),
            "axes" => {
                self.axes.clear();
                for (axis, name, values) in flags(entry.table()?)? {
                    if matches!(name.as_str(), "proto" | "seed") {
                        return Err(axis.wrong_key("this is no axis: use `protocols` and `runs`"));
                    }
                    distinct(&axis, &values)?;
                    self.axes.push((name, values));
                }
            }
            _ => return Err(unknown(entry, known)),
        }
        Ok(())
    }

    pub fn needs_details(&self) -> bool {
        self.metrics.iter().any(|metric| measure::curve(metric).is_some())
    }

    /// Each point as an index into every axis; the first axis changes fastest.
    pub fn points(&self) -> impl Iterator<Item = Vec<usize>> {
        (0..self.axes.iter().map(|axis| axis.1.len()).product()).map(|mut rest: usize| {
            let digit = |axis: &(String, Vec<String>)| {
                let index = rest % axis.1.len();
                rest /= axis.1.len();
                index
            };
            self.axes.iter().map(digit).collect()
        })
    }

    pub fn flags(&self, series: usize, point: &[usize]) -> Flags {
        let along = self
            .axes
            .iter()
            .zip(point)
            .map(|((name, values), &index)| (name.clone(), values[index].clone()));
        self.base
            .clone()
            .into_iter()
            .chain(self.series[series].flags.clone())
            .chain(along)
            .collect()
    }
}

fn distinct(entry: &Entry<'_>, values: &[String]) -> Result<(), Mistake> {
    let mut seen = std::collections::BTreeSet::new();
    match values.iter().find(|value| !seen.insert(*value)) {
        Some(twice) => Err(entry.wrong_key(format!("{twice} is listed twice"))),
        None if values.is_empty() => Err(entry.wrong_key("the list is empty")),
        None => Ok(()),
    }
}
