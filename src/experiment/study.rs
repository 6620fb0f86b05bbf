//! A sweep file, read and checked. docs/sweeps.md describes the format.

use std::collections::BTreeMap;

use clap::CommandFactory;

use super::claims::Claim;
use super::measure;
use crate::scenario::units;
use crate::settings_file::{Entry, Mistake};
use crate::sim::Job;
use crate::suggest::did_you_mean;

const FORMAT: u32 = 1;
const DEFAULT_RUNS: u32 = 10;
pub(crate) const MAX_RUNS: u32 = 100_000;
const MAX_POINTS: usize = 100_000;
const DEFAULT_METRICS: [&str; 3] = ["pdf", "delay_ms", "nrl"];
const STUDY_KEYS: [&str; 14] = [
    "format",
    "title",
    "about",
    "published",
    "series",
    "experiment",
    "claim",
    "name",
    "runs",
    "protocols",
    "metrics",
    "lines",
    "base",
    "axes",
];

/// Flags of `manetd sim` by name, with `_` for `-`, and parameters as `set.NAME`.
pub(super) type Flags = BTreeMap<String, String>;

#[derive(Default)]
pub(crate) struct Study {
    pub(super) title: String,
    pub(super) about: String,
    pub(super) published: Option<String>,
    pub(super) experiments: Vec<Experiment>,
    pub(super) claims: Vec<Claim>,
}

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
}

/// A protocol, with whatever flags set it apart.
#[derive(Clone)]
pub(super) struct Series {
    pub name: String,
    pub flags: Flags,
}

pub(super) fn text(value: &str) -> Result<String, String> {
    Ok(value.to_owned())
}

pub(super) fn unknown(entry: &Entry<'_>, known: &[impl AsRef<str>]) -> Mistake {
    entry.wrong_key(format!(
        "there is no key {:?} here{}",
        entry.key,
        did_you_mean(&entry.key, known)
    ))
}

impl Study {
    pub fn parse(source: &str) -> Result<Self, Mistake> {
        let entries = Entry::parse_all(source)?;
        let named = |key: &'static str| entries.iter().find(|entry| entry.key == key);
        named("format").map(|entry| entry.value(check_format)).transpose()?;
        let mut defined = Vec::new();
        for entry in named("series").map(Entry::table).transpose()?.unwrap_or_default() {
            defined.push(Series {
                flags: flags(&entry)?.into_iter().map(single).collect::<Result<_, _>>()?,
                name: entry.key,
            });
        }
        let mut study = Self::default();
        let metrics = DEFAULT_METRICS.map(String::from).into();
        let mut common = Experiment {
            name: "sweep".into(),
            runs: DEFAULT_RUNS,
            metrics,
            ..Experiment::default()
        };
        for entry in &entries {
            match entry.key.as_str() {
                "title" => study.title = entry.value(text)?,
                "about" => study.about = entry.value(text)?,
                "published" => study.published = Some(entry.value(text)?),
                "format" | "series" | "experiment" | "claim" => {}
                _ => common.take(entry, &defined, &STUDY_KEYS)?,
            }
        }
        for (number, table) in
            (1..).zip(named("experiment").map(Entry::tables).transpose()?.unwrap_or_default())
        {
            let mut experiment =
                Experiment { name: format!("experiment-{number}"), ..common.clone() };
            table
                .iter()
                .try_for_each(|entry| experiment.take(entry, &defined, &STUDY_KEYS[7..]))?;
            let place = table.first().or(named("experiment"));
            study.add(experiment).map_err(|cause| Mistake::near(place, cause))?;
        }
        if study.experiments.is_empty() {
            study
                .add(common)
                .map_err(|cause| Mistake::near(named("axes").or(entries.first()), cause))?;
        }
        for table in named("claim").map(Entry::tables).transpose()?.unwrap_or_default() {
            study.claims.push(Claim::parse(&table, &study.experiments)?);
        }
        Ok(study)
    }

    fn add(&mut self, mut experiment: Experiment) -> Result<(), String> {
        if let Some(proto) =
            experiment.base.remove("proto").filter(|_| experiment.series.is_empty())
        {
            experiment.series.push(Series::plain(&proto));
        }
        let points = experiment
            .axes
            .iter()
            .try_fold(1usize, |points, axis| points.checked_mul(axis.1.len()));
        if experiment.series.is_empty() {
            return Err("name the protocols to run, as in protocols = [\"aodv\", \"dsr\"], above the first [table]".into());
        } else if self.experiments.iter().any(|other| other.name == experiment.name) {
            return Err(format!("two experiments are named {:?}", experiment.name));
        } else if points.is_none_or(|points| points > MAX_POINTS) {
            return Err(format!("the axes make more than the limit of {MAX_POINTS} points"));
        } else if experiment
            .lines
            .as_ref()
            .is_some_and(|lines| experiment.axes.iter().skip(1).all(|axis| axis.0 != *lines))
        {
            return Err("`lines` must name an axis other than the first".into());
        }
        self.experiments.push(experiment);
        Ok(())
    }
}

impl Series {
    fn plain(proto: &str) -> Self {
        Self { name: proto.into(), flags: [("proto".into(), proto.into())].into() }
    }
}

impl Experiment {
    fn take(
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
            "metrics" => self.metrics = entry.list(measure::check_name)?,
            "lines" => self.lines = Some(entry.value(text)?.replace('-', "_")),
            "base" => self
                .base
                .extend(flags(entry)?.into_iter().map(single).collect::<Result<Flags, _>>()?),
            "axes" => {
                self.axes.clear();
                for (axis, name, values) in flags(entry)? {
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

fn check_format(value: &str) -> Result<(), String> {
    if value.parse() == Ok(FORMAT) {
        Ok(())
    } else {
        Err(format!("this version of manetd reads format {FORMAT}"))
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

type Setting<'a> = (Entry<'a>, String, Vec<String>);

fn single((entry, name, mut values): Setting<'_>) -> Result<(String, String), Mistake> {
    values
        .pop()
        .filter(|_| values.is_empty())
        .map(|value| (name, value))
        .ok_or_else(|| entry.wrong_key("expected one value; a list belongs in [axes]"))
}

/// The settings in a table, each value checked by the flag's own parser.
fn flags<'a>(table: &Entry<'a>) -> Result<Vec<Setting<'a>>, Mistake> {
    let command = Job::command();
    let known: Vec<_> = command
        .get_arguments()
        .filter_map(|flag| Some(flag.get_long()?.replace('-', "_")))
        .collect();
    let mut settings = Vec::new();
    for entry in table.table()? {
        let name = entry.key.replace('-', "_");
        if name == "set" {
            for parameter in entry.table()? {
                let (name, values) = (format!("set.{}", parameter.key), parameter.list(text)?);
                settings.push((parameter, name, values));
            }
        } else if known.contains(&name) || name.starts_with("set.") {
            let checked =
                |value: &str| job(&[(name.clone(), value.into())].into()).map(|_| value.to_owned());
            let values = entry.list(checked)?;
            settings.push((entry, name, values));
        } else {
            return Err(unknown(&entry, &known));
        }
    }
    Ok(settings)
}

/// What `manetd sim` would make of these flags.
pub(super) fn job(flags: &Flags) -> Result<Job, String> {
    use clap::Parser;
    let arguments = flags.iter().filter_map(|(name, value)| {
        match (name.strip_prefix("set."), value.as_str()) {
            (Some(parameter), _) => Some(format!("--set={parameter}={value}")),
            (None, "false") => None,
            (None, "true") => Some(format!("--{}", name.replace('_', "-"))),
            (None, _) => Some(format!("--{}={value}", name.replace('_', "-"))),
        }
    });
    Job::try_parse_from(arguments).map_err(|error| {
        let message = error.to_string();
        let lines: Vec<_> =
            message.lines().take_while(|line| !line.is_empty()).map(str::trim).collect();
        lines.join(" ").trim_start_matches("error: ").to_owned()
    })
}

/// Whether two values mean the same, as `5` and `5.0` do.
pub(super) fn same(one: &str, other: &str) -> bool {
    one == other || units::number(one, f64::MIN, f64::MAX).is_ok_and(|one| other.parse() == Ok(one))
}
