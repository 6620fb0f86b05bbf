//! A sweep file, read and checked. docs/reference/sweeps.md describes the format.

use super::claims::Claim;
use super::flags::{flags, single, text};
use super::grid::{Experiment, Series};
use super::names;
use crate::settings_file::{Entry, Mistake};

const FORMAT: u32 = 1;
const DEFAULT_RUNS: u32 = 10;

const MAX_POINTS: usize = 100_000;
const DEFAULT_METRICS: [&str; 3] = ["pdf", "delay_ms", "nrl"];
const STUDY_KEYS: [&str; 15] = [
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
    "y_range",
    "base",
    "axes",
];

#[derive(Default)]
pub(crate) struct Study {
    pub(super) title: String,
    pub(super) about: String,
    pub(super) published: Option<String>,
    pub(super) experiments: Vec<Experiment>,
    pub(super) claims: Vec<Claim>,
}

impl Study {
    pub fn parse(source: &str) -> Result<Self, Mistake> {
        let entries = Entry::parse_all(source)?;
        let named = |key: &'static str| entries.iter().find(|entry| entry.key == key);
        named("format").map(|entry| entry.value(check_format)).transpose()?;
        let mut defined = Vec::new();
        for entry in named("series").map(Entry::table).transpose()?.unwrap_or_default() {
            let (label, settings): (Vec<_>, _) =
                entry.table()?.into_iter().partition(|it| it.key == "label");
            let label = label.first().map(|label| label.value(text)).transpose()?;
            defined.push(Series {
                label: label.unwrap_or_else(|| names::series(&entry.key)),
                flags: flags(settings)?.into_iter().map(single).collect::<Result<_, _>>()?,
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

fn check_format(value: &str) -> Result<(), String> {
    if value.parse() == Ok(FORMAT) {
        Ok(())
    } else {
        Err(format!("this version of manetd reads format {FORMAT}"))
    }
}
