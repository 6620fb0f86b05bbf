//! Runs a plan's simulations on several threads. Each depends on its seed alone, so the order does not matter.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::grid::Outcomes;
use super::plan::Plan;
use super::run_log::RunLog;
use super::shard::Shard;
use crate::routing::Set;
use crate::scenario::metrics::Metrics;
use crate::sim::{self, Recorder};

pub(super) fn run(
    plan: &Plan,
    shard: Option<Shard>,
    threads: usize,
    run_log: &mut RunLog,
    outcomes: &mut Outcomes,
) -> Result<()> {
    let total = plan.batches(shard).count();
    let waiting: Vec<_> = plan
        .batches(shard)
        .filter(|batch| batch.iter().any(|&task| !is_done(plan, task, outcomes)))
        .collect();
    if !outcomes.is_empty() && !waiting.is_empty() {
        eprintln!("Resuming: {} of {total} simulations are done.", total - waiting.len());
    }
    for task in runs_to_repeat(plan, outcomes, !waiting.is_empty()) {
        let essence = |run: &Metrics| (run.sent, run.delivered, run.control_packets, run.delay_ms);
        ensure!(
            essence(&simulate(plan, task)?) == essence(&outcomes[&task]),
            "{} was begun by a manetd that gives other results; finish it with that one, or choose another --out",
            run_log.path.display()
        );
    }
    warn_of_memory(plan, &waiting, threads);
    let style = ProgressStyle::with_template(
        "{wide_bar} {pos}/{len} simulations, {elapsed} gone, about {eta} to go",
    )?;
    let progress = ProgressBar::new(total as u64)
        .with_style(style)
        .with_position((total - waiting.len()) as u64);
    progress.reset_eta();
    let (next, (results, finished)) = (AtomicUsize::new(0), mpsc::channel());
    let outcome = std::thread::scope(|scope| {
        for results in std::iter::repeat_n(results, threads.min(waiting.len())) {
            let (next, waiting) = (&next, &waiting);
            scope.spawn(move || {
                while let Some(&batch) = waiting.get(next.fetch_add(1, Ordering::Relaxed))
                    && results.send((batch, simulate(plan, batch[0]))).is_ok()
                {}
            });
        }
        for (batch, metrics) in finished {
            let metrics = metrics?;
            for &task in batch {
                if !is_done(plan, task, outcomes) {
                    let details =
                        metrics.details.as_ref().filter(|_| wants_details(plan, task)).cloned();
                    let metrics = Metrics { details, ..metrics.clone() };
                    run_log.record(plan, task, &metrics)?;
                    outcomes.insert(task, metrics);
                }
            }
            progress.inc(1);
            // A log file gets a line for each tenth in place of the bar.
            let done = progress.position() as usize;
            if progress.is_hidden() && total >= 100 && done * 10 / total > (done - 1) * 10 / total {
                eprintln!("{done} of {total} simulations");
            }
        }
        Ok(())
    });
    progress.finish_and_clear();
    outcome
}

fn wants_details(plan: &Plan, task: usize) -> bool {
    plan.experiment(plan.cell(task)).needs_details()
}

/// A run is done again if a figure now needs details that were not kept.
fn is_done(plan: &Plan, task: usize, outcomes: &Outcomes) -> bool {
    outcomes.get(&task).is_some_and(|run| run.details.is_some() || !wants_details(plan, task))
}

/// Finished runs that show whether this program still gives the same results: one of each protocol
/// if more are to be added, and otherwise of each whose author may have changed it since. It is the
/// run that dropped most, which has been through most of the protocol.
fn runs_to_repeat(plan: &Plan, outcomes: &Outcomes, is_resuming: bool) -> Vec<usize> {
    let mut tasks = Vec::from_iter(outcomes.keys().copied());
    tasks.sort_by_key(|task| std::cmp::Reverse(outcomes[task].dropped));
    let mut seen = Set::default();
    tasks.retain(|&task| {
        let job = &plan.cell(task).job;
        seen.insert(&job.choice.proto)
            && (is_resuming || job.selection().is_ok_and(|it| !it.descriptor.is_built_in()))
    });
    tasks
}

/// Looks at the run with the most nodes, of each protocol.
fn warn_of_memory(plan: &Plan, waiting: &[&Vec<usize>], threads: usize) {
    let mut tasks = Vec::from_iter(waiting.iter().map(|batch| batch[0]));
    tasks.sort_by_key(|&task| std::cmp::Reverse(plan.cell(task).job.spec.nodes));
    let mut seen = Set::default();
    tasks.retain(|&task| seen.insert(&plan.cell(task).job.choice.proto));
    let warning = tasks.into_iter().map(|task| plan.job(task)).find_map(|job| {
        sim::memory_warning(&job, &job.spec.build().ok()?, threads.min(waiting.len()))
    });
    warning.into_iter().for_each(|warning| eprintln!("warning: {warning}"));
}

fn simulate(plan: &Plan, task: usize) -> Result<Metrics> {
    let job = plan.job(task);
    let outcome =
        job.spec.build().and_then(|scenario| job.run(&scenario, &mut Recorder::default()));
    let mut metrics = outcome.with_context(|| format!("in run {:?}", plan.key(task)))?;
    // Shards give the same report wherever they ran.
    let folder = plan.folder(task).join("").display().to_string();
    for warning in &mut metrics.warnings {
        *warning = warning.strip_prefix(&folder).unwrap_or(warning).to_owned();
    }
    Ok(metrics)
}
