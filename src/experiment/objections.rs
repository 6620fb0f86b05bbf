//! What makes a well-formed sweep file misleading. A new sweep is refused for it. Results that were
//! stored with such a file still open, with a warning.

use super::claims::Claim;
use super::grid::{Cell, Experiment, Outcomes};
use super::plan::Plan;
use super::{flags, measure};
use crate::protocols;
use crate::routing::Set;

/// Those against one of the plan's studies.
pub(super) fn against(plan: &Plan, study: usize) -> Set<String> {
    drawn_metrics(plan, study)
        .chain(claimed_metrics(plan, study))
        .chain(idle_axes(plan, study))
        .collect()
}

/// A figure may show a kind of message that only other protocols send, as a line of zeros.
fn drawn_metrics(plan: &Plan, study: usize) -> impl Iterator<Item = String> {
    let mut protocols = protocols::ALL.to_vec();
    protocols.extend(plan.cells.iter().map(|cell| cell.protocol).find(|it| !it.is_built_in()));
    let (study, published) = &plan.studies[study];
    let drawn = study.experiments.iter().flat_map(|it| it.metrics.iter().chain(it.y_ranges.keys()));
    let names = Set::from_iter(drawn.chain(published.values.iter().map(|value| &value.metric)));
    names.into_iter().filter_map(move |name| measure::check_count(name, &protocols).err())
}

fn claimed_metrics(plan: &Plan, study: usize) -> impl Iterator<Item = String> {
    let claims = plan.studies[study].0.claims.iter();
    claims.flat_map(Claim::checks).filter_map(move |(claim, check)| {
        let cells = plan.cells_of(study, check.experiment).filter(|cell| check.is_about(cell));
        let protocols = Vec::from_iter(cells.map(|cell| cell.protocol));
        let cause = match measure::is_scalar(&check.metric) {
            true => measure::check_count(&check.metric, &protocols).err()?,
            false => format!("{} is a curve, and a claim needs one number", check.metric),
        };
        Some(format!("in the claim {:?}, {cause}", claim.text))
    })
}

/// One axis of one experiment.
struct Axis<'a> {
    experiment: &'a Experiment,
    place: usize,
    cells: &'a [Cell],
}

impl<'a> Axis<'a> {
    /// Those with several values.
    fn all(plan: &'a Plan, study: usize) -> impl Iterator<Item = Self> {
        let experiments = plan.studies[study].0.experiments.iter().enumerate();
        experiments.flat_map(move |(number, experiment)| {
            let cells = plan.cells_of(study, number).as_slice();
            let places =
                (0..experiment.axes.len()).filter(|&place| experiment.axes[place].1.len() > 1);
            places.map(move |place| Self { experiment, place, cells })
        })
    }

    fn definition(&self) -> &'a (String, Vec<String>) {
        &self.experiment.axes[self.place]
    }

    /// Each two cells that differ by one step along it.
    fn steps(&self) -> impl Iterator<Item = (&'a Cell, &'a Cell)> {
        let points: usize =
            self.experiment.axes[..self.place].iter().map(|it| it.1.len()).product();
        let pairs = self.cells.iter().zip(&self.cells[points * self.experiment.series.len()..]);
        pairs.filter(|(_, next)| next.point[self.place] > 0)
    }

    /// Whether the flags alone show that it changes nothing.
    fn is_idle(&self) -> bool {
        let name = &self.definition().0;
        let essence = |cell: &Cell| {
            let mut flags = cell.flags.clone();
            if cell.job.ignored(None).iter().any(|ignored| ignored.flag == name) {
                flags.remove(name);
            }
            flags::job(&flags).map(|job| job.essence())
        };
        self.steps().all(|(cell, next)| essence(cell) == essence(next))
    }
}

/// An axis that several experiments share need only matter in one of them.
fn idle_axes(plan: &Plan, study: usize) -> impl Iterator<Item = String> {
    let (idle, others): (Vec<_>, Vec<_>) = Axis::all(plan, study).partition(Axis::is_idle);
    let used = Set::from_iter(others.iter().map(Axis::definition));
    idle.into_iter().filter(move |axis| !used.contains(axis.definition())).map(|axis| {
        let name = &axis.definition().0;
        let mut ignored = axis.cells.iter().flat_map(|cell| cell.job.ignored(None));
        let why = ignored.find(|ignored| ignored.flag == name).map(|ignored| ignored.to_string());
        let why = why.unwrap_or("its values all give the same simulation".into());
        format!("the axis {name} changes nothing at any point: {why}")
    })
}

/// Warns of each axis along which every run came out the same, though its flag is in use.
pub(super) fn flat_axes(plan: &Plan, study: usize, outcomes: &Outcomes) -> Vec<String> {
    let is_flat = |axis: &Axis<'_>| {
        let mut runs =
            axis.steps().flat_map(|(cell, next)| cell.runs(outcomes).zip(next.runs(outcomes)));
        runs.all(|(run, next)| run.has_same_figures(next)) && !axis.is_idle()
    };
    let warning = |axis: Axis<'_>| {
        format!(
            "in “{}”, the axis {} changed no result",
            axis.experiment.heading(),
            axis.definition().0
        )
    };
    Axis::all(plan, study).filter(is_flat).map(warning).collect()
}
