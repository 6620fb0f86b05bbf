//! A paper's experiments as it states them, and as we infer that they were run.

use super::flags::{Flags, flags, single, text, unknown};
use super::grid::{Experiment, Reading};
use crate::settings_file::{Entry, Mistake};

/// Ends the name of an experiment's inferred twin.
pub(super) const SUFFIX: &str = "-inferred";

/// Further flags for some of the series, by name.
#[derive(Default)]
pub(super) struct SeriesFlags(Vec<(String, Flags)>);

impl SeriesFlags {
    /// `experiments` are those that they may change.
    pub fn parse(entry: &Entry<'_>, experiments: &[Experiment]) -> Result<Self, Mistake> {
        let one = |entry: Entry<'_>| {
            if experiments.iter().flat_map(|it| &it.series).all(|it| it.name != entry.key) {
                return Err(entry.wrong_key("no experiment here runs this protocol"));
            }
            Ok((entry.key.clone(), single_flags(&entry)?))
        };
        entry.table()?.into_iter().map(one).collect::<Result<_, _>>().map(Self)
    }

    pub fn apply(&self, experiment: &mut Experiment) {
        for (name, flags) in &self.0 {
            let named = experiment.series.iter_mut().filter(|series| series.name == *name);
            named.for_each(|series| series.flags.extend(flags.clone()));
        }
    }
}

fn single_flags(entry: &Entry<'_>) -> Result<Flags, Mistake> {
    flags(entry.table()?)?.into_iter().map(single).collect()
}

/// The table `[inferred]`. It changes flags and nothing else, so both readings get the same runs.
#[derive(Default)]
pub(super) struct Inferred {
    pub about: String,
    base: Flags,
    pub series: SeriesFlags,
}

impl Inferred {
    pub fn parse(entry: &Entry<'_>, experiments: &[Experiment]) -> Result<Self, Mistake> {
        let mut inferred = Self::default();
        for entry in entry.table()? {
            match entry.key.as_str() {
                "about" => inferred.about = entry.value(text)?,
                "base" => inferred.base = single_flags(&entry)?,
                "series" => inferred.series = SeriesFlags::parse(&entry, experiments)?,
                _ => return Err(unknown(&entry, &["about", "base", "series"])),
            }
        }
        Ok(inferred)
    }

    /// The experiment in each of its readings; or as it is, if they do not differ. `place` is where
    /// the first will stand among the study's.
    pub fn read(&self, mut stated: Experiment, place: usize) -> Vec<Experiment> {
        let mut inferred = stated.clone();
        inferred.base.extend(self.base.clone());
        self.series.apply(&mut inferred);
        let same_series =
            stated.series.iter().zip(&inferred.series).all(|(a, b)| a.flags == b.flags);
        let titled = |mut experiment: Experiment, reading: Reading| {
            experiment.title = format!("{}, {}", experiment.heading(), reading.words());
            Experiment { reading: Some(reading), ..experiment }
        };
        match stated.reading {
            Some(Reading::Stated) => vec![titled(stated, Reading::Stated)],
            Some(Reading::Inferred) => vec![titled(inferred, Reading::Inferred)],
            None if same_series && stated.base == inferred.base => vec![stated],
            None => {
                stated.twin = Some(place + 1);
                let mut inferred = titled(inferred, Reading::Inferred);
                inferred.name += SUFFIX;
                vec![titled(stated, Reading::Stated), inferred]
            }
        }
    }
}
