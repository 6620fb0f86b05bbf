//! Runs a plan's simulations on several threads. Each depends on its seed alone, so the order does not matter.

use std::sync::{Mutex, mpsc};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use super::grid::Outcomes;
use super::inputs::{Inputs, Readings, Sharing};
use super::plan::Plan;
use super::run_log::{RunLog, Runs};
use super::shard::Shard;
use crate::routing::Set;
use crate::scenario::metrics::Metrics;
use crate::sim::{self, Recorder};

pub(super) struct Runner<'a> {
    pub plan: &'a Plan,
    pub inputs: &'a Inputs,
    pub threads: usize,
}

/// One simulation, and the tasks that get its result.
struct Work<'a> {
    tasks: &'a [usize],
    readings: Readings,
}

impl Runner<'_> {
    /// Does the runs that are missing, and records them as made by `build`.
    pub fn run(
        &self,
        shard: Option<Shard>,
        build: &str,
        run_log: &mut RunLog,
        runs: &mut Runs,
    ) -> Result<()> {
        let (plan, mut sharing) = (self.plan, Sharing::default());
        let total = plan.batches(shard).count();
        let lacks_a_run =
            |batch: &&Vec<_>| batch.iter().any(|&task| !is_done(plan, task, &runs.outcomes));
        let missing = plan.batches(shard).filter(lacks_a_run);
        let waiting = self.work(missing.map(Vec::as_slice), &mut sharing);
        let is_resuming = !runs.outcomes.is_empty() && !waiting.is_empty();
        if is_resuming {
            eprintln!("Resuming: {} of {total} simulations are done.", total - waiting.len());
        }

        // Only all of another build's runs can show that this one gives the same results.
        let anothers = runs.made_by.iter().filter(|(_, other)| is_resuming && *other != build);
        let anothers = Set::from_iter(anothers.map(|(task, _)| *task));
        if !anothers.is_empty() {
            eprintln!(
                "Another build of manetd made {} runs, which are repeated first.",
                anothers.len()
            );
        }
        let samples = samples(plan, &runs.outcomes, is_resuming);
        let doubted = plan.batches(None).filter(|it| it.iter().any(|task| anothers.contains(task)));
        let repeated = self.work(samples.chunks(1).chain(doubted.map(Vec::as_slice)), &mut sharing);
        drop(sharing);
        self.confirm(repeated, build, runs)
            .with_context(|| format!("cannot go on with {}", run_log.path.display()))?;
        for task in anothers {
            run_log.record(plan, task, build, &runs.outcomes[&task])?;
            runs.made_by.insert(task, build.to_owned());
        }

        self.warn_of_memory(&waiting);
        let progress = progress_bar(total - waiting.len(), total)?;
        let outcome = self.simulate_all(waiting, |tasks, mut metrics| {
            let details = metrics.details.take();
            for &task in tasks {
                if !is_done(plan, task, &runs.outcomes) {
                    let details = details.as_ref().filter(|_| wants_details(plan, task)).cloned();
                    let metrics = Metrics { details, ..metrics.clone() };
                    run_log.record(plan, task, build, &metrics)?;
                    runs.insert(task, build.to_owned(), metrics);
                }
            }
            advance(&progress, total);
            Ok(())
        });
        progress.finish_and_clear();
        outcome
    }

    /// Runs with the same movement file follow each other, so that few files are in memory at once.
    fn work<'a>(
        &self,
        batches: impl Iterator<Item = &'a [usize]>,
        sharing: &mut Sharing,
    ) -> Vec<Work<'a>> {
        let with_readings = |tasks: &'a [usize]| Work {
            tasks,
            readings: sharing.readings(&self.plan.job(tasks[0]).spec),
        };
        let mut work = Vec::from_iter(batches.map(with_readings));
        work.sort_by_key(|it| it.readings.order);
        work
    }

    /// Fails unless this build gives the stored results. Adds the figures that their build lacked.
    fn confirm(&self, work: Vec<Work<'_>>, build: &str, runs: &mut Runs) -> Result<()> {
        self.simulate_all(work, |tasks, metrics| {
            for task in tasks {
                let Some(stored) = runs.outcomes.get_mut(task) else { continue };
                ensure!(
                    metrics.has_same_figures(stored),
                    "it was begun by a manetd that gives other results: {}, where this is {build}; \
                     finish it with that one, or choose another --out",
                    runs.made_by[task]
                );
                stored.connectivity = metrics.connectivity;
            }
            Ok(())
        })
    }

    /// Hands each result to `take`, on this thread, until that fails.
    fn simulate_all(
        &self,
        work: Vec<Work<'_>>,
        mut take: impl FnMut(&[usize], Metrics) -> Result<()>,
    ) -> Result<()> {
        let (threads, queue) = (self.threads.min(work.len()), Mutex::new(work.into_iter()));
        let (next, (results, finished)) = (|| queue.lock().ok()?.next(), mpsc::channel());
        std::thread::scope(|scope| {
            for results in std::iter::repeat_n(results, threads) {
                scope.spawn(move || {
                    while let Some(work) = next()
                        && results.send((work.tasks, self.simulate(&work))).is_ok()
                    {
                    }
                });
            }
            finished.into_iter().try_for_each(|(tasks, metrics)| take(tasks, metrics?))
        })
    }

    fn simulate(&self, work: &Work<'_>) -> Result<Metrics> {
        let (plan, task) = (self.plan, work.tasks[0]);
        let job = plan.job(task);
        let scenario = self.inputs.scenario(&job.spec, &work.readings);
        let outcome = scenario.and_then(|mut scenario| {
            job.warn_of_heights(&mut scenario)?;
            job.run(&scenario, &mut Recorder::default())
        });
        let mut metrics = outcome.with_context(|| format!("in run {:?}", plan.key(task)))?;
        // Shards give the same report wherever they ran.
        let folder = plan.folder(task).join("").display().to_string();
        for warning in &mut metrics.warnings {
            *warning = warning.strip_prefix(&folder).unwrap_or(warning).to_owned();
        }
        Ok(metrics)
    }

    /// Looks at the run with the most nodes, of each protocol.
    fn warn_of_memory(&self, waiting: &[Work<'_>]) {
        let cell = |work: &Work<'_>| self.plan.cell(work.tasks[0]);
        let (mut largest, mut seen) = (Vec::from_iter(waiting), Set::default());
        largest.sort_by_key(|work| std::cmp::Reverse(cell(work).job.spec.nodes));
        largest.retain(|work| seen.insert(cell(work).protocol.name));
        let warning = largest.into_iter().find_map(|work| {
            let job = self.plan.job(work.tasks[0]);
            let scenario = self.inputs.scenario(&job.spec, &work.readings).ok()?;
            sim::memory_warning(&job, &scenario, self.threads.min(waiting.len()))
        });
        warning.into_iter().for_each(|warning| eprintln!("warning: {warning}"));
    }
}

fn progress_bar(done: usize, total: usize) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template(
        "{wide_bar} {pos}/{len} simulations, {elapsed} gone, about {eta} to go",
    )?;
    let progress = ProgressBar::new(total as u64).with_style(style).with_position(done as u64);
    progress.reset_eta();
    Ok(progress)
}

/// A log file gets a line for each tenth in place of the bar.
fn advance(progress: &ProgressBar, total: usize) {
    progress.inc(1);
    let done = progress.position() as usize;
    if progress.is_hidden() && total >= 100 && done * 10 / total > (done - 1) * 10 / total {
        eprintln!("{done} of {total} simulations");
    }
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
fn samples(plan: &Plan, outcomes: &Outcomes, is_resuming: bool) -> Vec<usize> {
    let mut tasks = Vec::from_iter(outcomes.keys().copied());
    tasks.sort_by_key(|task| std::cmp::Reverse(outcomes[task].dropped));
    let mut seen = Set::default();
    tasks.retain(|&task| {
        let protocol = plan.cell(task).protocol;
        seen.insert(protocol.name) && (is_resuming || !protocol.is_built_in())
    });
    tasks
}
