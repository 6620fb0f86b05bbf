//! results.csv, with a row for each run, and the tables of flows, nodes and intervals. A cell that
//! does not apply is empty.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::Serialize;

use super::grid::Outcomes;
use super::measure::{self, DROPS, MESSAGES, Measure, SCALARS};
use super::plan::Plan;
use crate::scenario::details::Details;
use crate::scenario::metrics::Metrics;

/// How many of the measures come before the counts of messages and drops.
const FIRST_SCALARS: usize = 20;
const LEADING: [&str; 7] = ["study", "experiment", "series", "proto", "profile", "run", "seed"];

/// The tables of details, in the order of [`details`].
pub(super) const DETAILS: [&str; 3] = ["flows.csv", "nodes.csv", "timeline.csv"];

/// The first columns of every table, which tell the runs apart: their titles, and each run's cells.
type Keys<'a> = (Vec<String>, Vec<(Vec<String>, &'a Metrics)>);

/// Whether a file begins as one run's tables do.
pub(super) fn is_of_run(head: &[u8]) -> bool {
    details(&[], [].into_iter()).iter().flatten().any(|titles| head.starts_with(titles.as_bytes()))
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

fn keys<'a>(plan: &Plan, outcomes: &'a Outcomes) -> Result<Keys<'a>> {
    let flags: BTreeSet<_> = plan
        .cells
        .iter()
        .flat_map(|cell| cell.flags.keys())
        .filter(|flag| !LEADING.contains(&flag.as_str()))
        .collect();
    let titles = LEADING.into_iter().chain(flags.iter().map(|flag| flag.as_str())).map(inert);
    let mut rows = Vec::new();
    for cell in &plan.cells {
        let (experiment, protocol) = (plan.experiment(cell), cell.job.selection()?);
        for (&task, run) in outcomes.range(cell.tasks.clone()) {
            let names = [
                &plan.sources[cell.study].name,
                &experiment.name,
                &experiment.series[cell.series].name,
                protocol.descriptor.name,
            ];
            let row = names.map(inert).into_iter().chain([
                protocol.profile.to_string(),
                plan.tasks[task].1.to_string(),
                plan.job(task).spec.seed.to_string(),
            ]);
            let settings = flags
                .iter()
                .map(|&flag| cell.flags.get(flag).map(|value| inert(value)).unwrap_or_default());
            rows.push((row.chain(settings).collect(), run));
        }
    }
    Ok((titles.collect(), rows))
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
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(titles.into_iter().chain(measures.iter().map(|name| inert(name))))?;
    for (row, run) in rows {
        let rounded = |value: f64| ((value * 1e6).round() / 1e6).to_string();
        let values =
            measures.iter().map(|name| measure::value(name, run).map(rounded).unwrap_or_default());
        writer.write_record(row.into_iter().chain(values))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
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
fn inert(text: &str) -> String {
    let looks_like_formula =
        text.starts_with(['=', '+', '-', '@', '\t', '\r']) && text.parse::<f64>().is_err();
    if looks_like_formula { format!("'{text}") } else { text.to_owned() }
}
