//! The cells on one side of a check.

use super::flags::{same, unknown};
use super::grid::{Cell, Experiment};
use super::names;
use crate::settings_file::{Entry, Mistake};

#[derive(Default)]
pub(super) struct Selection {
    series: Option<usize>,
    /// For each axis, the values that it is held to, if any.
    axes: Vec<Option<Vec<usize>>>,
}

impl Selection {
    /// Each is a series' name, or a table of `protocol` and axes. The side's own entry overrules the shared one.
    pub fn parse(
        own: &Entry<'_>,
        shared: Option<&Entry<'_>>,
        experiment: &Experiment,
    ) -> Result<Self, Mistake> {
        let series = (experiment.series.len() == 1).then_some(0);
        let mut selection = Self { series, axes: vec![None; experiment.axes.len()] };
        shared.into_iter().chain([own]).try_for_each(|it| selection.narrow(it, experiment))?;
        match selection.series {
            Some(_) => Ok(selection),
            None => Err(own.wrong_key("say which protocol")),
        }
    }

    fn narrow(&mut self, entry: &Entry<'_>, experiment: &Experiment) -> Result<(), Mistake> {
        let series = |name: &str| {
            let found = experiment.series.iter().position(|series| series.name == name);
            found.ok_or("the experiment does not run this protocol".into())
        };
        let Ok(table) = entry.table() else {
            self.series = Some(entry.value(series)?);
            return Ok(());
        };
        for entry in &table {
            match experiment.axes.iter().position(|axis| axis.0 == entry.key.replace('-', "_")) {
                Some(axis) => {
                    let find = |value: &str| {
                        let found = experiment.axes[axis].1.iter().position(|it| same(it, value));
                        found.ok_or("the axis has no such value".into())
                    };
                    let mut values = entry.list(find)?;
                    if values.is_empty() {
                        return Err(entry.wrong_key("the list is empty"));
                    }
                    values.sort_unstable();
                    values.dedup();
                    self.axes[axis] = Some(values);
                }
                None if entry.key == "protocol" => self.series = Some(entry.value(series)?),
                None => {
                    let axes = experiment.axes.iter().map(|axis| axis.0.as_str());
                    return Err(unknown(entry, &Vec::from_iter(axes.chain(["protocol"]))));
                }
            }
        }
        Ok(())
    }

    pub fn admits(&self, cell: &Cell) -> bool {
        let mut axes = self.axes.iter().zip(&cell.point);
        self.series == Some(cell.series)
            && axes.all(|(values, value)| values.as_ref().is_none_or(|it| it.contains(value)))
    }

    pub fn is_one_point(&self) -> bool {
        self.axes.iter().all(is_fixed)
    }

    /// Whether each of its points has just one counterpart in the other.
    pub fn pairs_with(&self, other: &Self) -> bool {
        self.axes.iter().zip(&other.axes).all(|(a, b)| a == b || (is_fixed(a) && is_fixed(b)))
    }

    pub fn describe(&self, experiment: &Experiment) -> String {
        let held = self.axes.iter().zip(&experiment.axes).filter_map(|(chosen, (name, values))| {
            let chosen = Vec::from_iter(chosen.as_ref()?.iter().map(|&it| values[it].as_str()));
            Some(names::setting(name, &chosen.join("/")))
        });
        let held = Vec::from_iter(held).join(", ");
        let name = &experiment.label(self.series.unwrap_or(0));
        if held.is_empty() { name.clone() } else { format!("{name} at {held}") }
    }
}

fn is_fixed(values: &Option<Vec<usize>>) -> bool {
    values.as_ref().is_some_and(|values| values.len() == 1)
}
