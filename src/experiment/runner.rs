//! Runs a plan's simulations on several threads. Each depends on its seed alone, so the order does not matter.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::grid::Outcomes;
use super::plan::Plan;
use super::run_log::RunLog;
use super::shard::Shard;
use crate::scenario::metrics::Metrics;
use crate::sim::Recorder;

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
        .filter(|batch| batch.iter().any(|task| !outcomes.contains_key(task)))
        .collect();
    if let Some((&task, earlier)) = outcomes.first_key_value().filter(|_| !waiting.is_empty()) {
        eprintln!("Resuming: {} of {total} simulations are done.", total - waiting.len());
        let essence = |run: &Metrics| (run.sent, run.delivered, run.control_packets, run.delay_ms);
        ensure!(
            essence(&simulate(plan, task)?) == essence(earlier),
            "{} was begun by a manetd that gives other results; finish it with that one, or choose another --out",
            run_log.path.display()
        );
    }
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
                if outcomes.insert(task, metrics.clone()).is_none() {
                    run_log.record(plan, task, &metrics)?;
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

fn simulate(plan: &Plan, task: usize) -> Result<Metrics> {
    let job = plan.job(task);
    let outcome =
        job.spec.build().and_then(|scenario| job.run(&scenario, &mut Recorder::default()));
    outcome.with_context(|| format!("in run {:?}", plan.key(task)))
}
