//! How near our means are to the published ones, for each metric.

use super::figures::describe;
use super::{details, table};
use crate::experiment::bounds::{ABOUT, Quantity, SAME_POINTS};
use crate::experiment::grid::Reading;
use crate::experiment::grid::{Cell, Outcomes};
use crate::experiment::names::capitalised;
use crate::experiment::plan::Plan;
use crate::experiment::published::Value;
use crate::experiment::statistics::Estimate;
use crate::experiment::text::{escape, short, with_margin};
use crate::experiment::{matches, measure};
use crate::routing::{Map, Set};

/// One metric in one distinct scenario.
struct Pair<'a> {
    cell: &'a Cell,
    /// All that the paper prints for it.
    printed: Vec<&'a Value>,
    ours: Estimate,
}

impl Pair<'_> {
    /// The mean of the printed values. Single runs count only if there is nothing better.
    fn published(&self) -> Estimate {
        let has_interval = self.printed.iter().any(|it| it.estimate.margin.is_some());
        let used = self.printed.iter().map(|it| it.estimate);
        let used = Vec::from_iter(used.filter(|it| it.margin.is_some() == has_interval));
        let mean = |sum: f64| sum / used.len() as f64;
        Estimate {
            mean: mean(used.iter().map(|it| it.mean).sum()),
            margin: used.iter().map(|it| it.margin).sum::<Option<f64>>().map(mean),
        }
    }

    fn is_near(&self) -> bool {
        Quantity::of_metric(&self.printed[0].metric).agrees(self.ours.mean, self.published().mean)
    }

    fn is_within_noise(&self) -> bool {
        let (ours, theirs) = (self.ours.bounds(), self.published().bounds());
        self.is_near() || (ours.0 <= theirs.1 && theirs.0 <= ours.1)
    }
}

/// By metric.
fn pairs<'a>(
    plan: &'a Plan,
    study: usize,
    reading: Reading,
    outcomes: &Outcomes,
) -> Map<&'a str, Vec<Pair<'a>>> {
    let is_in_reading = |cell: &&Cell| plan.experiment(cell).reading.is_none_or(|it| it == reading);
    let mut scenarios = Map::<_, Pair<'_>>::default();
    for (value, cells) in matches::of(plan, study) {
        let cell = cells.into_iter().find(is_in_reading);
        if let Some(cell) = cell.filter(|cell| cell.counts(&value.metric, outcomes))
            && let Some(ours) = cell.estimate(&value.metric, outcomes)
        {
            let new = Pair { cell, printed: Vec::new(), ours };
            let pair = scenarios.entry((&*value.metric, cell.job.essence())).or_insert(new);
            pair.printed.push(value);
            if cell.tasks.len() > pair.cell.tasks.len() {
                (pair.cell, pair.ours) = (cell, ours);
            }
        }
    }
    let mut metrics = Map::<_, Vec<_>>::default();
    for ((metric, _), pair) in scenarios {
        metrics.entry(metric).or_default().push(pair);
    }
    metrics
}

/// The section, and a line for the terminal for each reading.
pub(super) fn render(plan: &Plan, study: usize, outcomes: &Outcomes) -> (String, Vec<String>) {
    let mut readings = plan.studies[study].0.readings();
    if plan.studies[study].0.experiments.iter().all(|it| it.twin.is_none()) {
        readings = &readings[..1];
    }
    let (mut html, mut findings) = (String::new(), Vec::new());
    for &reading in readings {
        let metrics = pairs(plan, study, reading, outcomes);
        if metrics.is_empty() {
            continue;
        }
        let near = |pairs: &[Pair<'_>]| pairs.iter().filter(|it| it.is_near()).count();
        let rows = metrics.iter().map(|(metric, pairs)| {
            let share = |count: usize| {
                format!("{count} ({:.0}%)", 100.0 * count as f64 / pairs.len() as f64)
            };
            vec![
                escape(&measure::label(metric)),
                pairs.len().to_string(),
                share(near(pairs)),
                share(pairs.iter().filter(|it| it.is_within_noise()).count()),
                median_ratio(pairs).map_or("–".into(), short),
            ]
        });
        let counts =
            metrics.iter().map(|(name, it)| format!("{name} {} of {}", near(it), it.len()));
        let mut lead = String::new();
        if readings.len() > 1 {
            html += &format!("<h3>{}</h3>\n", capitalised(reading.words()));
            lead = format!("{}, ", reading.words());
        }
        let heading = [
            "Metric",
            "Scenarios",
            "Near",
            "Near, or intervals overlap",
            "Ours ÷ published, median",
        ];
        html += &table(&heading, rows);
        html += &misses(plan, metrics.values().flatten());
        findings.push(format!(
            "{lead}near the published values: {}",
            Vec::from_iter(counts).join(", ")
        ));
    }
    if !html.is_empty() {
        html = format!(
            "<h2>Agreement</h2>\n<p>Our mean is near the published one if it is within a factor of {ABOUT}. For a delivery, that factor \
             applies to the loss, and {SAME_POINTS} points are always near. A scenario that the paper prints several times counts once, \
             with the mean of its values.</p>\n{html}"
        );
    }
    (html, findings)
}

fn median_ratio(pairs: &[Pair<'_>]) -> Option<f64> {
    let ratios = pairs.iter().map(|it| it.ours.mean / it.published().mean);
    let mut ratios = Vec::from_iter(ratios.filter(|ratio| ratio.is_finite()));
    ratios.sort_by(f64::total_cmp);
    Some((ratios.get(ratios.len() / 2)? + ratios[(ratios.len() - 1) / 2]) / 2.0)
}

fn misses<'a>(plan: &Plan, pairs: impl Iterator<Item = &'a Pair<'a>>) -> String {
    let row = |pair: &Pair<'_>| {
        let experiment = plan.experiment(pair.cell);
        let tables = Set::from_iter(pair.printed.iter().map(|it| it.table.as_str()));
        [
            &measure::label(&pair.printed[0].metric),
            &Vec::from_iter(tables).join(", "),
            &experiment.label(pair.cell.series),
            &describe(experiment, &pair.cell.point, |_| true),
            &with_margin(pair.published()),
            &with_margin(pair.ours),
        ]
        .map(|cell| escape(cell))
        .to_vec()
    };
    let rows = Vec::from_iter(pairs.filter(|it| !it.is_near()).map(row));
    if rows.is_empty() {
        return String::new();
    }
    let heading = ["Metric", "Table", "Protocol", "Point", "Published", "Ours"];
    details("Those that are not near", &table(&heading, rows))
}
