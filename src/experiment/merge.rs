//! Joins the shards of a sweep.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::folder::SweepFolder;
use super::plan::Plan;
use super::run_log::{self, Header, RunLog, Runs};
use super::shard::Shard;
use super::{Summary, publish};
use crate::outputs::Outputs;

const ONE_BUILD: &str = "their results may differ, so run every shard with the same one";

/// `inputs` are the shards' files or folders.
pub(crate) fn merge(inputs: &[PathBuf], out: &Path) -> Result<Summary> {
    let mut files = BTreeSet::new();
    for input in inputs {
        let found = if input.is_dir() { run_log::files_in(input)? } else { vec![input.clone()] };
        let shards: Vec<_> =
            found.into_iter().filter(|file| !file.ends_with(run_log::WHOLE)).collect();
        ensure!(!shards.is_empty(), "{} holds no shard", input.display());
        files.extend(shards.into_iter().map(|file| file.canonicalize().unwrap_or(file)));
    }
    let (first, shards) = complete_set(&files)?;
    let plan = Plan::new(first.sources.clone(), first.runs)?;
    let runs = join(&plan, &shards)?;

    let (mut run_log, kept) = RunLog::open(out, &Header { shard: None, ..first }, &plan)?;
    let folder = SweepFolder::check(out, &plan, &runs.outcomes, Outputs::new(&files))?;
    for (task, old) in &kept.outcomes {
        ensure!(
            old.has_same_figures(&runs.outcomes[task]),
            "{} holds other results for this sweep, made by manetd {}; choose another --out",
            out.display(),
            kept.made_by[task]
        );
    }
    for (task, run) in &runs.outcomes {
        if kept.outcomes.get(task).is_none_or(|old| old.details.is_none() && run.details.is_some())
        {
            run_log.record(&plan, *task, &runs.made_by[task], run)?;
        }
    }
    publish(&plan, &runs, folder)
}

/// One header that stands for all, and each shard with its file.
fn complete_set(files: &BTreeSet<PathBuf>) -> Result<(Header, Vec<(Shard, &Path)>)> {
    let first_file = files.first().context("name the shards to merge")?;
    let (first, first_name) = (Header::read(first_file)?, first_file.display());
    let count = first.shard.with_context(|| format!("{first_name} is not a shard"))?.count;
    let mut present = BTreeMap::new();
    for file in files {
        let (header, name) = (Header::read(file)?, file.display());
        ensure!(
            header.fingerprint == first.fingerprint,
            "{name} and {first_name} are shards of different sweeps"
        );
        ensure!(
            header.version == first.version,
            "{name} and {first_name} were begun by different versions of manetd, {} and {}; {ONE_BUILD}",
            header.version,
            first.version
        );
        let shard = header
            .shard
            .filter(|shard| shard.count == count)
            .with_context(|| format!("{name} is not one of {count} shards, as {first_name} is"))?;
        if let Some((_, twin)) = present.insert(shard.index, (shard, file.as_path())) {
            bail!("{name} and {} are both shard {shard}", twin.display());
        }
    }
    let missing: Vec<_> = (1..=count)
        .filter(|index| !present.contains_key(index))
        .take(20)
        .map(|index| format!("{index}/{count}"))
        .collect();
    ensure!(missing.is_empty(), "these shards are missing: {}", missing.join(", "));
    Ok((first, present.into_values().collect()))
}

fn join(plan: &Plan, shards: &[(Shard, &Path)]) -> Result<Runs> {
    let (mut runs, mut first, tasks) = (Runs::default(), None, plan.tasks_by_key());
    for &(_, file) in shards {
        let Some(build) = runs.read(file, &tasks)? else { continue };
        let (first_build, first_file) = first.get_or_insert((build.clone(), file));
        ensure!(
            build == *first_build,
            "{} and {} were made by different versions of manetd, {build} and {first_build}; {ONE_BUILD}",
            file.display(),
            first_file.display()
        );
    }
    for &(shard, file) in shards {
        let tasks = plan.batches(Some(shard)).flatten();
        let lacking = tasks.filter(|task| !runs.outcomes.contains_key(task)).count();
        ensure!(
            lacking == 0,
            "shard {shard} in {} is unfinished: {lacking} runs are missing; run it again to resume it",
            file.display()
        );
    }
    Ok(runs)
}
