//! A sweep file, read and checked. docs/reference/sweeps.md describes the format.

use super::claims::Claim;
use super::flags::{flags, single, text, unknown};
use super::grid::{Experiment, Reading, Series, Varies};
use super::names;
use super::readings::{Inferred, SeriesFlags};
use crate::settings_file::{Entry, Mistake};

const FORMAT: u32 = 1;
const DEFAULT_RUNS: u32 = 10;

const MAX_POINTS: usize = 100_000;
const DEFAULT_METRICS: [&str; 3] = ["pdf", "delay_ms", "nrl"];
const STUDY_KEYS: [&str; 21] = [
    "format",
    "title",
    "about",
    "finding",
    "inferred",
    "published",
    "series",
    "experiment",
    "claim",
    "setting",
    "variation",
    "name",
    "runs",
    "confirm",
    "only",
    "protocols",
    "metrics",
    "lines",
    "y_range",
    "base",
    "axes",
];
const EXPERIMENT_KEYS: &[&str] = STUDY_KEYS.split_at(11).1;
const SETTING_KEYS: [&str; 4] = ["name", "value", "basis", "reason"];
const BASES: [&str; 3] = ["stated", "inferred", "chosen"];

/// Where one part of the set-up comes from, in words, in the order of [`SETTING_KEYS`].
pub(super) type Setting = [String; 4];

#[derive(Default)]
pub(crate) struct Study {
    pub(super) title: String,
    pub(super) about: String,
    /// The paper's main one, in a sentence.
    pub(super) finding: String,
    pub(super) inferred: Option<Inferred>,
    pub(super) published: Option<String>,
    pub(super) experiments: Vec<Experiment>,
    pub(super) claims: Vec<Claim>,
    pub(super) settings: Vec<Setting>,
    /// Their titles.
    pub(super) variations: Vec<String>,
}

impl Study {
    pub fn parse(source: &str) -> Result<Self, Mistake> {
        let entries = Entry::parse_all(source)?;
        let named = |key: &'static str| entries.iter().find(|entry| entry.key == key);
        let tables = |key| named(key).map(Entry::tables).transpose().map(Option::unwrap_or_default);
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
                "finding" => study.finding = entry.value(text)?,
                "published" => study.published = Some(entry.value(text)?),
                "format" | "series" | "inferred" | "experiment" | "claim" | "setting"
                | "variation" => {}
                _ => common.take(entry, &defined, &STUDY_KEYS)?,
            }
        }
        // Each with the place at which a mistake in it is shown.
        let (mut written, mut places) = (Vec::new(), Vec::new());
        let experiments = tables("experiment")?;
        for (number, table) in (1..).zip(&experiments) {
            let mut experiment =
                Experiment { name: format!("experiment-{number}"), ..common.clone() };
            table.iter().try_for_each(|entry| experiment.take(entry, &defined, EXPERIMENT_KEYS))?;
            written.push(with_series(experiment));
            places.push(table.first().or(named("experiment")));
        }
        if written.is_empty() {
            written.push(with_series(common));
            places.push(named("axes").or(entries.first()));
        }
        study.inferred = named("inferred").map(|it| Inferred::parse(it, &written)).transpose()?;
        for (experiment, place) in written.into_iter().zip(places) {
            let readings = match &study.inferred {
                Some(inferred) => inferred.read(experiment, study.experiments.len()),
                None if experiment.reading.is_none() => vec![experiment],
                None => return Err(Mistake::near(place, "`only` needs a table [inferred]")),
            };
            for experiment in readings {
                study.add(experiment).map_err(|cause| Mistake::near(place, cause))?;
            }
        }
        let originals = study.experiments.clone();
        for table in tables("variation")? {
            study.vary(&originals, &table, &defined, table.first().or(named("variation")))?;
        }
        for table in tables("claim")? {
            study.claims.push(Claim::parse(&table, &study.experiments)?);
        }
        for table in tables("setting")? {
            study.settings.push(setting(&table, table.first().or(named("setting")))?);
        }
        if study.finding.is_empty() == study.claims.iter().any(|claim| claim.is_main) {
            let cause = "a `finding` and claims with main = true need each other";
            return Err(Mistake::near(named("finding").or(named("claim")), cause));
        }
        Ok(study)
    }

    /// Adds a copy of some of the experiments, with the table's changes.
    fn vary(
        &mut self,
        originals: &[Experiment],
        table: &[Entry<'_>],
        defined: &[Series],
        place: Option<&Entry<'_>>,
    ) -> Result<(), Mistake> {
        let named = |key: &str| table.iter().find(|entry| entry.key == key);
        let name = named("name").ok_or_else(|| Mistake::near(place, "a variation needs a name"))?;
        let (title, name) = (named("title").unwrap_or(name).value(text)?, name.value(text)?);
        let chosen = match named("experiments") {
            Some(entry) => entry.list(|name| Experiment::find(originals, name))?,
            None => (0..originals.len()).collect(),
        };
        if let Some(entry) = named("only") {
            return Err(
                entry.wrong_key("a variation keeps the reading of the experiment that it copies")
            );
        }
        let known = [EXPERIMENT_KEYS, &["title", "experiments", "series"]].concat();
        let mut copies = Vec::new();
        for index in chosen {
            let original = &originals[index];
            let mut copy = Experiment { twin: None, ..original.clone() };
            let mut changes =
                table.iter().filter(|it| it.key != "experiments" && it.key != "series");
            changes.try_for_each(|entry| copy.take(entry, defined, &known))?;
            // It may have named other protocols.
            if let (Some(inferred), Some(Reading::Inferred)) = (&self.inferred, copy.reading) {
                inferred.series.apply(&mut copy);
            }
            copy.name = format!("{}-{name}", original.name);
            copy.title = format!("{} ({title})", original.heading());
            copy.varies = Some(Varies { experiment: index, variation: self.variations.len() });
            copies.push(with_series(copy));
        }
        let series = named("series").map(|entry| SeriesFlags::parse(entry, &copies)).transpose()?;
        for mut copy in copies {
            series.iter().for_each(|series| series.apply(&mut copy));
            self.add(copy).map_err(|cause| Mistake::near(place, cause))?;
        }
        self.variations.push(title);
        Ok(())
    }

    /// One, unless it has a table `[inferred]`.
    pub(super) fn readings(&self) -> &'static [Reading] {
        &Reading::BOTH[..1 + usize::from(self.inferred.is_some())]
    }

    fn add(&mut self, experiment: Experiment) -> Result<(), String> {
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

/// A `proto` in `[base]` serves where no protocols are named.
fn with_series(mut experiment: Experiment) -> Experiment {
    if let Some(proto) = experiment.base.remove("proto").filter(|_| experiment.series.is_empty()) {
        experiment.series.push(Series::plain(&proto));
    }
    experiment
}

fn setting(table: &[Entry<'_>], place: Option<&Entry<'_>>) -> Result<Setting, Mistake> {
    let mut setting = Setting::default();
    for entry in table {
        let column = SETTING_KEYS.iter().position(|key| *key == entry.key);
        let checked = |value: &str| match entry.key.as_str() {
            "basis" if !BASES.contains(&value) => Err("expected stated, inferred or chosen".into()),
            _ => text(value),
        };
        setting[column.ok_or_else(|| unknown(entry, &SETTING_KEYS))?] = entry.value(checked)?;
    }
    if setting.iter().any(String::is_empty) {
        return Err(Mistake::near(place, "a setting needs a name, a value, a basis and a reason"));
    }
    Ok(setting)
}

fn check_format(value: &str) -> Result<(), String> {
    if value.parse() == Ok(FORMAT) {
        Ok(())
    } else {
        Err(format!("this version of manetd reads format {FORMAT}"))
    }
}
