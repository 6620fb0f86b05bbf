//! Which charts an experiment gets: one for each metric and each value of the axes beyond the first.

use std::collections::BTreeMap;

use super::chart::{Chart, Line};
use crate::experiment::grid::{Cell, Experiment, Outcomes, YRange};
use crate::experiment::measure::{self, Curve, HOP_DISTRIBUTION};
use crate::experiment::plan::Plan;
use crate::experiment::statistics::Estimate;
use crate::experiment::{matches, names};
use crate::routing::Map;
use crate::scenario::details::Details;

/// A page with more is of no use to anyone; results.csv has everything.
const MAX_CHARTS: usize = 200;
const MOST_HOPS_SHOWN: u32 = 12;

pub(super) struct Figures<'a> {
    pub plan: &'a Plan,
    pub outcomes: &'a Outcomes,
    pub study: usize,
    pub number: usize,
    /// The study's series, in the order that gives each one style throughout.
    pub styles: &'a [&'a str],
    pub printed: &'a Printed<'a>,
}

/// The first published value for each metric in each cell, which is known by its first task.
pub(super) type Printed<'a> = Map<(&'a str, usize), Estimate>;

pub(super) fn printed(plan: &Plan, study: usize) -> Printed<'_> {
    let mut printed = Printed::default();
    for (value, cells) in matches::of(plan, study) {
        for cell in cells {
            printed.entry((&value.metric, cell.tasks.start)).or_insert(value.estimate);
        }
    }
    printed
}

/// Such as `pause 0 s, top speed 20 m/s`.
pub(super) fn describe(
    experiment: &Experiment,
    point: &[usize],
    shown: impl Fn(usize) -> bool,
) -> String {
    let parts = experiment.axes.iter().zip(point).enumerate().filter(|(axis, _)| shown(*axis));
    parts
        .map(|(_, ((name, values), &index))| names::setting(name, &values[index]))
        .collect::<Vec<_>>()
        .join(", ")
}

impl Figures<'_> {
    fn experiment(&self) -> &Experiment {
        &self.plan.studies[self.study].0.experiments[self.number]
    }

    /// Each with its metric.
    pub fn charts(&self) -> Vec<(String, Chart)> {
        let charts = self.experiment().metrics.iter().flat_map(|metric| {
            let charts = if measure::is_scalar(metric) {
                self.trends(metric)
            } else {
                self.distributions(metric)
            };
            let range = match self.experiment().y_ranges.get(metric) {
                Some(&YRange::Fixed(low, high)) => Some((low, high)),
                Some(YRange::Shared) => {
                    charts.iter().map(Chart::y_extent).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
                }
                None => None,
            };
            charts.into_iter().map(move |chart| (metric.clone(), Chart { y_range: range, ..chart }))
        });
        charts.take(MAX_CHARTS).collect()
    }

    fn line(&self, cell: &Cell) -> Line {
        let series = &self.experiment().series[cell.series];
        Line {
            style: self.styles.iter().position(|known| *known == series.name).unwrap_or(0),
            name: self.experiment().label(cell.series),
            published: false,
            points: Vec::new(),
        }
    }

    /// Where each value of the first axis goes: at its own number if all are numbers.
    fn x_ticks(&self) -> Vec<(f64, String)> {
        let experiment = self.experiment();
        let Some((_, values)) = experiment.axes.first() else {
            return (0..)
                .map(f64::from)
                .zip((0..experiment.series.len()).map(|series| experiment.label(series)))
                .collect();
        };
        let numbers: Option<Vec<f64>> = values
            .iter()
            .map(|value| value.parse().ok().filter(|number: &f64| number.is_finite()))
            .collect();
        numbers
            .unwrap_or_else(|| (0..values.len()).map(|index| index as f64).collect())
            .into_iter()
            .zip(values.iter().cloned())
            .collect()
    }

    fn trends(&self, metric: &str) -> Vec<Chart> {
        let (experiment, ticks) = (self.experiment(), self.x_ticks());
        let by_axis =
            experiment.axes.iter().position(|axis| Some(&axis.0) == experiment.lines.as_ref());
        let is_fixed = |axis: usize| axis > 0 && Some(axis) != by_axis;
        let mut charts = BTreeMap::<_, (String, BTreeMap<_, Line>)>::new();
        for cell in self.plan.cells_of(self.study, self.number) {
            let (series, fixed) =
                (&experiment.label(cell.series), describe(experiment, &cell.point, is_fixed));
            let panel: Vec<_> = (0..cell.point.len())
                .filter(|&axis| is_fixed(axis))
                .map(|axis| cell.point[axis])
                .collect();
            let parts = [by_axis.map(|_| series.clone()).unwrap_or_default(), fixed];
            let subtitle: Vec<_> = parts.into_iter().filter(|part| !part.is_empty()).collect();
            let (_, lines) = charts
                .entry((panel, by_axis.map(|_| cell.series)))
                .or_insert_with(|| (subtitle.join(", "), BTreeMap::new()));
            let ours = cell.estimate(metric, self.outcomes);
            let theirs = self.printed.get(&(metric, cell.tasks.start)).copied();
            for (published, estimate) in [(false, ours), (true, theirs)] {
                let Some(estimate) = estimate else { continue };
                let line = lines
                    .entry((by_axis.map_or(cell.series, |axis| cell.point[axis]), published))
                    .or_insert_with(|| match by_axis {
                        Some(axis) => Line {
                            name: names::capitalised(&describe(experiment, &cell.point, |each| {
                                each == axis
                            })),
                            style: cell.point[axis],
                            published,
                            points: Vec::new(),
                        },
                        None => Line { published, ..self.line(cell) },
                    });
                line.points
                    .push((ticks[cell.point.first().copied().unwrap_or(cell.series)].0, estimate));
            }
        }
        for line in charts.values_mut().flat_map(|(_, lines)| lines.values_mut()) {
            line.points.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
        let mut x_ticks = ticks;
        x_ticks.sort_by(|a, b| a.0.total_cmp(&b.0));
        let chart = |(subtitle, lines): (String, BTreeMap<_, Line>)| Chart {
            title: subtitle,
            x_label: experiment.axes.first().map(|axis| names::axis(&axis.0)).unwrap_or_default(),
            y_label: measure::label(metric),
            x_ticks: x_ticks.clone(),
            ceiling: match metric {
                "pdf" | "pdf_connected" | "connected_pct" => Some(100.0),
                "fairness" => Some(1.0),
                _ => None,
            },
            lines: lines.into_values().collect(),
            ..Chart::default()
        };
        charts.into_values().map(chart).collect()
    }

    /// At both ends of the first axis.
    fn distributions(&self, metric: &str) -> Vec<Chart> {
        let experiment = self.experiment();
        let last = experiment.axes.first().map_or(0, |axis| axis.1.len() - 1);
        let chart = |cells: &[Cell]| {
            let (place, cells) = (describe(experiment, &cells[0].point, |_| true), cells.iter());
            match measure::curve(metric) {
                Some(curve) => {
                    let lines = cells.map(|cell| Line {
                        points: mean_curve(
                            curve,
                            cell.runs(self.outcomes).filter_map(|run| run.details.as_deref()),
                        ),
                        ..self.line(cell)
                    });
                    curve_chart(curve, place, lines.collect())
                }
                None if metric == HOP_DISTRIBUTION => self.hop_chart(cells, &place),
                None => self.delay_chart(cells, &place),
            }
        };
        let cells = self.plan.cells_of(self.study, self.number).as_slice();
        cells
            .chunks(experiment.series.len())
            .filter(|cells| cells[0].point.first().is_none_or(|index| [0, last].contains(index)))
            .take(MAX_CHARTS)
            .map(chart)
            .collect()
    }

    fn hop_chart<'a>(&self, cells: impl Iterator<Item = &'a Cell> + Clone, place: &str) -> Chart {
        let longest = cells
            .clone()
            .flat_map(|cell| cell.runs(self.outcomes))
            .flat_map(|run| run.hop_counts.keys())
            .max();
        let lengths = 1..=longest.map_or(1, |&longest| longest.min(MOST_HOPS_SHOWN));
        let lines = cells.map(|cell| {
            let share = |hops: u32| {
                let runs = cell.runs(self.outcomes).filter(|run| run.delivered > 0);
                Estimate::of(runs.map(|run| {
                    100.0 * run.hop_counts.get(&hops).copied().unwrap_or(0) as f64
                        / run.delivered as f64
                }))
            };
            Line {
                points: lengths
                    .clone()
                    .filter_map(|hops| Some((hops.into(), share(hops)?)))
                    .collect(),
                ..self.line(cell)
            }
        });
        Chart {
            title: place.to_owned(),
            x_label: "Hops".into(),
            y_label: "Delivered packets (%)".into(),
            x_ticks: lengths.clone().map(|hops| (hops.into(), hops.to_string())).collect(),
            ceiling: Some(100.0),
            lines: lines.collect(),
            ..Chart::default()
        }
    }

    fn delay_chart<'a>(&self, cells: impl Iterator<Item = &'a Cell>, place: &str) -> Chart {
        let lines = cells.map(|cell| {
            let mut logarithms = BTreeMap::<u8, Vec<f64>>::new();
            for (&rank, &delay) in
                cell.runs(self.outcomes).flat_map(|run| &run.delay_percentiles_ms)
            {
                logarithms.entry(rank).or_default().push(libm::log10(delay.max(1e-3)));
            }
            let point = |(rank, logarithms): (u8, Vec<f64>)| {
                Some((Estimate::of(logarithms)?.mean, Estimate { mean: rank.into(), margin: None }))
            };
            Line { points: logarithms.into_iter().filter_map(point).collect(), ..self.line(cell) }
        });
        Chart {
            title: place.to_owned(),
            x_label: "Delay (ms), geometric mean over the runs".into(),
            y_label: "Packets at least this quick (%)".into(),
            logarithmic: true,
            ceiling: Some(100.0),
            lines: lines.collect(),
            ..Chart::default()
        }
    }
}

pub(super) fn mean_curve<'a>(
    curve: &Curve,
    runs: impl Iterator<Item = &'a Details>,
) -> Vec<(f64, Estimate)> {
    // The bits of numbers that are not negative sort as the numbers do.
    let mut values = BTreeMap::<u64, Vec<f64>>::new();
    for (x, y) in runs.flat_map(curve.of) {
        values.entry(x.to_bits()).or_default().extend(y);
    }
    values.into_iter().filter_map(|(x, ys)| Some((f64::from_bits(x), Estimate::of(ys)?))).collect()
}

pub(super) fn curve_chart(curve: &Curve, title: String, lines: Vec<Line>) -> Chart {
    let (x_label, y_label) = (curve.x_label.into(), curve.y_label.into());
    let ceiling = curve.y_label.ends_with("(%)").then_some(100.0);
    Chart { title, x_label, y_label, ceiling, whole_x: true, lines, ..Chart::default() }
}
