//! Many runs: sweeps, their statistics and their reports.

mod bounds;
mod check;
mod claims;
mod flags;
mod folder;
mod grid;
mod inputs;
mod matches;
mod measure;
mod merge;
mod names;
mod objections;
pub(crate) mod papers;
mod plan;
mod published;
mod readings;
pub(crate) mod replay;
mod report;
mod run_log;
mod runner;
mod selection;
mod shard;
mod statistics;
pub(crate) mod study;
mod table;
mod text;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
pub(crate) use folder::RunFolder;
use folder::SweepFolder;
pub(crate) use grid::MAX_RUNS;
use inputs::Inputs;
pub(crate) use merge::merge;
pub(crate) use plan::{Plan, Source};
use run_log::{Header, RunLog, Runs};
use runner::Runner;
pub(crate) use shard::Shard;

use crate::outputs::Outputs;

pub(crate) const RESULTS: &str = "results.csv";
pub(crate) const REPORT: &str = "report.html";
pub(crate) const OVERVIEW: &str = "overview.html";

/// What a sweep or a merge has to say when it is done.
pub(crate) enum Summary {
    Shard { runs: usize, file: PathBuf },
    Whole { runs: usize, findings: Vec<String>, has_overview: bool },
}

/// Runs whatever `out` does not hold yet, and writes the results unless this is only a shard.
pub(crate) fn sweep(
    plan: &Plan,
    shard: Option<Shard>,
    threads: usize,
    out: &Path,
) -> Result<Summary> {
    refuse_new_objections(plan, out)?;
    let mut inputs = Inputs::default();
    let header = Header::new(plan, shard, plan.fingerprint(&mut inputs)?)?;
    let (mut run_log, mut runs) = RunLog::open(out, &header, plan)?;
    let outputs =
        Outputs::new(plan.sources.iter().map(|source| &source.path).chain(inputs.paths()));
    let folder = shard
        .is_none()
        .then(|| SweepFolder::check(out, plan, &runs.outcomes, outputs))
        .transpose()?;
    Runner { plan, inputs: &inputs, threads }.run(
        shard,
        &header.version,
        &mut run_log,
        &mut runs,
    )?;
    if let Some(folder) = folder {
        return publish(plan, &runs, folder);
    }
    if let Some(other) = runs.builds().into_iter().find(|build| *build != header.version) {
        eprintln!("warning: this shard was made by manetd {other:?}, not by this build");
    }
    Ok(Summary::Shard { runs: runs.outcomes.len(), file: run_log.keep() })
}

/// The header of a run log in `out`, if there is one.
fn begun_in(out: &Path) -> Result<Option<Header>> {
    let run_logs = if out.is_dir() { run_log::files_in(out)? } else { Vec::new() };
    run_logs.first().map(|file| Header::read(file)).transpose()
}

/// Lets pass what `out` was begun with, so that stored results open.
fn refuse_new_objections(plan: &Plan, out: &Path) -> Result<()> {
    for (study, source) in plan.sources.iter().enumerate() {
        let mut found = objections::against(plan, study);
        if !found.is_empty()
            && let Some(stored) = begun_in(out)?.filter(|stored| study < stored.sources.len())
        {
            let old = objections::against(&Plan::new(stored.sources, stored.runs)?, study);
            found.retain(|objection| !old.contains(objection));
        }
        if let Some(first) = found.first() {
            bail!("{}: {first}", source.path.display());
        }
    }
    Ok(())
}

/// The older studies of the same papers that `out` was begun with, or else `current`.
pub(crate) fn studies_for(out: &Path, current: Vec<Source>) -> Result<Vec<Source>> {
    let Some(Header { sources: stored, .. }) = begun_in(out)? else { return Ok(current) };
    let same_papers = stored.iter().map(|it| &it.name).eq(current.iter().map(|it| &it.name));
    if !(same_papers && stored.iter().any(papers::is_older)) {
        return Ok(current);
    }
    eprintln!(
        "{} was begun with an older study, and keeps to it. For the current one, choose another --out.",
        out.display()
    );
    Ok(stored)
}

fn publish(plan: &Plan, runs: &Runs, folder: SweepFolder) -> Result<Summary> {
    let report = report::render(plan, runs, &plan.this_build()?)?;
    let has_overview = report.overview.is_some();
    let findings = folder.write(plan, &runs.outcomes, report)?;
    Ok(Summary::Whole { runs: runs.outcomes.len(), findings, has_overview })
}
