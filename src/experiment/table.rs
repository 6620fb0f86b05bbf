//! results.csv, with a row for each run, means.csv, and the tables of flows, nodes and intervals.
//! A cell that does not apply is empty.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::Serialize;

use super::grid::{Cell, Outcomes};
use super::measure::{self, DROPS, MESSAGES, Measure, SCALARS};
use super::plan::Plan;
use super::statistics::Estimate;
use crate::scenario::details::Details;
use crate::scenario::metrics::Metrics;

/// How many of the measures come before the counts of messages and drops.
const FIRST_SCALARS: usize = 20;
const LEADING: [&str; 7] = ["study", "experiment", "series", "proto", "profile", "run", "seed"];
/// How many of those tell cells apart, and not runs.
const OF_CELL: usize = 5;
/// What follows the flags in means.csv.
const OF_MEAN: [&str; 6] = ["label", "metric", "runs", "mean", "ci95_low", "ci95_high"];

/// The tables of details, in the order of [`details`].
pub(super) const DETAILS: [&str; 3] = ["flows.csv", "nodes.csv", "timeline.csv"];

/// The first columns of every table, which tell the runs apart: their titles, and each run's cells.
type Keys<'a> = (Vec<String>, Vec<(Vec<String>, &'a Metrics)>);

/// Whether a file begins as one run's tables do.
pub(super) fn is_of_run(head: &[u8]) -> bool {
    details(&[], [].into_iter()).iter().flatten().any(|titles| head.starts_with(titles.as_bytes()))
}

pub(super) fn is_of_means(head: &[u8]) -> bool {
    let titles = head.split(|&byte| byte == b'\n').next().unwrap_or_default();
    titles.starts_with(LEADING[..OF_CELL].join(",").as_bytes())
        && titles.ends_with(OF_MEAN.join(",").as_bytes())
}

/// Whether a file begins as a sweep's tables do. One to which a column has been added does not.
pub(super) fn is_of_sweep(head: &[u8]) -> bool {
    let text = String::from_utf8_lossy(head);
    let titles = text.split_inclusive('\n').next().unwrap_or_default();
    let last = titles.rsplit(',').next().unwrap_or_default().trim_end_matches('\n');
    titles.starts_with(&LEADING.join(","))
        && (measure::check_name(last).is_ok()
            || details(&[], [].into_iter()).iter().flatten().any(|own| titles.ends_with(own)))
}

/// The flags that any cell has, apart from those among the leading columns.
fn flags(plan: &Plan) -> BTreeSet<&str> {
    let all = plan.cells.iter().flat_map(|cell| cell.flags.keys()).map(String::as_str);
    all.filter(|flag| !LEADING.contains(flag)).collect()
}

/// A cell's leading columns, and its values of `flags`.
fn describe(plan: &Plan, cell: &Cell, flags: &BTreeSet<&str>) -> Result<[Vec<String>; 2]> {
    let (experiment, profile) = (plan.experiment(cell), cell.job.selection()?.profile);
    let names: [&str; OF_CELL] = [
        &plan.sources[cell.study].name,
        &experiment.name,
        &experiment.series[cell.series].name,
        cell.protocol.name,
        &profile.to_string(),
    ];
    let value = |&flag: &&str| cell.flags.get(flag).map(|value| inert(value)).unwrap_or_default();
    Ok([names.map(inert).into(), flags.iter().map(value).collect()])
}

fn keys<'a>(plan: &Plan, outcomes: &'a Outcomes) -> Result<Keys<'a>> {
    let (flags, mut rows) = (flags(plan), Vec::new());
    for cell in &plan.cells {
        let [names, settings] = describe(plan, cell, &flags)?;
        for (&task, run) in outcomes.range(cell.tasks.clone()) {
            let of_run = [plan.tasks[task].1.to_string(), plan.job(task).spec.seed.to_string()];
            rows.push(([&names[..], &of_run, &settings].concat(), run));
        }
    }
    Ok((LEADING.into_iter().chain(flags).map(inert).collect(), rows))
}

/// A row for each number that the report's figures show.
pub(super) fn render_means(plan: &Plan, outcomes: &Outcomes) -> Result<String> {
    let flags = flags(plan);
    let titles = LEADING[..OF_CELL].iter().chain(&flags).chain(&OF_MEAN);
    let mut rows = vec![Vec::from_iter(titles.map(|title| inert(title)))];
    for cell in &plan.cells {
        let (experiment, key) = (plan.experiment(cell), describe(plan, cell, &flags)?.concat());
        for metric in experiment.metrics.iter().filter(|metric| measure::is_scalar(metric)) {
            let runs = cell.runs(outcomes).filter_map(|run| measure::value(metric, run)).count();
            let (mean, interval) = cell.estimate(metric, outcomes).map(Estimate::found).unzip();
            let (low, high) = interval.flatten().unzip();
            let words = [inert(&experiment.label(cell.series)), inert(metric), runs.to_string()];
            rows.push([&key[..], &words, &[mean, low, high].map(rounded)].concat());
        }
    }
    as_csv(rows)
}

pub(super) fn as_csv(rows: impl IntoIterator<Item = Vec<String>>) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    rows.into_iter().try_for_each(|row| writer.write_record(row))?;
    Ok(String::from_utf8(writer.into_inner()?)?)
}

pub(super) fn rounded(value: Option<f64>) -> String {
    value.map(|value| ((value * 1e6).round() / 1e6).to_string()).unwrap_or_default()
}

pub(super) fn render(plan: &Plan, outcomes: &Outcomes) -> Result<String> {
    let kinds: BTreeSet<_> = outcomes
        .values()
        .flat_map(|run| run.control.keys())
        .map(|kind| format!("{MESSAGES}{kind}"))
        .collect();
    let reasons: BTreeSet<_> = outcomes
        .values()
        .flat_map(|run| run.drops.keys())
        .map(|reason| format!("{DROPS}{reason}"))
        .collect();
    // Programs may count columns, so later measures stand at the end.
    let (first, later) = SCALARS.split_at(FIRST_SCALARS);
    let names = |measures: &[Measure]| Vec::from_iter(measures.iter().map(|it| it.name.to_owned()));
    let measures: Vec<_> =
        names(first).into_iter().chain(kinds).chain(reasons).chain(names(later)).collect();
    let (titles, rows) = keys(plan, outcomes)?;
    let titles = titles.into_iter().chain(measures.iter().map(|name| inert(name))).collect();
    let rows = rows.into_iter().map(|(key, run)| {
        key.into_iter()
            .chain(measures.iter().map(|name| rounded(measure::value(name, run))))
            .collect()
    });
    as_csv([titles].into_iter().chain(rows))
}

/// Nothing, unless the sweep has kept its runs' details.
pub(super) fn render_details(plan: &Plan, outcomes: &Outcomes) -> Result<Vec<String>> {
    if outcomes.values().all(|run| run.details.is_none()) {
        return Ok(Vec::new());
    }
    let (titles, rows) = keys(plan, outcomes)?;
    details(
        &titles,
        rows.iter().filter_map(|(row, run)| Some((row.clone(), run.details.as_deref()?))),
    )
}

pub(super) fn details<'a>(
    titles: &[String],
    runs: impl Iterator<Item = (Vec<String>, &'a Details)> + Clone,
) -> Result<Vec<String>> {
    Ok(vec![
        rows(titles, runs.clone().map(|(key, run)| (key, &run.per_flow[..])))?,
        rows(titles, runs.clone().map(|(key, run)| (key, &run.per_node[..])))?,
        rows(titles, runs.map(|(key, run)| (key, &run.timeline[..])))?,
    ])
}

fn rows<'a, T: Serialize + Default + 'a>(
    titles: &[String],
    runs: impl Iterator<Item = (Vec<String>, &'a [T])>,
) -> Result<String> {
    // The crate writes the fields' names only along with a record.
    let mut sample = csv::Writer::from_writer(Vec::new());
    sample.serialize(T::default())?;
    let sample = String::from_utf8(sample.into_inner()?)?;
    let fields = sample.lines().take(1).flat_map(|names| names.split(','));
    let mut writer = csv::WriterBuilder::new().has_headers(false).from_writer(Vec::new());
    writer.write_record(titles.iter().map(String::as_str).chain(fields))?;
    for (key, rows) in runs {
        rows.iter().try_for_each(|row| writer.serialize((&key, row)))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

/// A spreadsheet would run text that starts like a formula.
pub(super) fn inert(text: &str) -> String {
    let looks_like_formula =
        text.starts_with(['=', '+', '-', '@', '\t', '\r']) && text.parse::<f64>().is_err();
    if looks_like_formula { format!("'{text}") } else { text.to_owned() }
}
