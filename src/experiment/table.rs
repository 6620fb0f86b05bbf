//! results.csv: one row for each run, and an empty cell for what does not apply.

use std::collections::BTreeSet;

use anyhow::Result;

use super::grid::Outcomes;
use super::measure::{self, DROPS, MESSAGES, SCALARS};
use super::plan::Plan;

const LEADING: [&str; 7] = ["study", "experiment", "series", "proto", "profile", "run", "seed"];

pub(super) fn render(plan: &Plan, outcomes: &Outcomes) -> Result<String> {
    let flags: BTreeSet<_> = plan
        .cells
        .iter()
        .flat_map(|cell| cell.flags.keys())
        .filter(|flag| !LEADING.contains(&flag.as_str()))
        .collect();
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
    let measures: Vec<_> =
        SCALARS.iter().map(|measure| measure.name.to_owned()).chain(kinds).chain(reasons).collect();

    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(
        LEADING
            .into_iter()
            .chain(flags.iter().map(|flag| flag.as_str()))
            .chain(measures.iter().map(String::as_str))
            .map(inert),
    )?;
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
            let rounded = |value: f64| ((value * 1e6).round() / 1e6).to_string();
            writer.write_record(
                row.chain(settings).chain(
                    measures
                        .iter()
                        .map(|name| measure::value(name, run).map(rounded).unwrap_or_default()),
                ),
            )?;
        }
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

/// A spreadsheet would run text that starts like a formula.
fn inert(text: &str) -> String {
    let looks_like_formula =
        text.starts_with(['=', '+', '-', '@', '\t', '\r']) && text.parse::<f64>().is_err();
    if looks_like_formula { format!("'{text}") } else { text.to_owned() }
}
