//! Many runs: sweeps, their statistics and their reports.

mod claims;
mod flags;
mod grid;
mod measure;
mod names;
mod objections;
pub(crate) mod papers;
mod plan;
mod published;
pub(crate) mod replay;
mod report;
mod run_log;
mod runner;
mod shard;
mod statistics;
pub(crate) mod study;
mod table;
mod text;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
pub(crate) use grid::MAX_RUNS;
use grid::Outcomes;
pub(crate) use plan::{Plan, Source};
use run_log::{Header, RunLog};

use crate::scenario::details::Details;
pub(crate) use shard::Shard;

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
    let header = Header::new(plan, shard)?;
    claim_folder(out, &header)?;
    let (mut run_log, mut outcomes) = RunLog::open(out, &header, plan)?;
    runner::run(plan, shard, threads, &mut run_log, &mut outcomes)?;
    match shard {
        Some(_) => Ok(Summary::Shard { runs: outcomes.len(), file: run_log.path }),
        None => publish(plan, &run_log.version, &outcomes, out),
    }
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

/// Joins the shards in `inputs`, which are their files or folders.
pub(crate) fn merge(inputs: &[PathBuf], out: &Path) -> Result<Summary> {
    let mut files = std::collections::BTreeSet::new();
    for input in inputs {
        let found = if input.is_dir() { run_log::files_in(input)? } else { vec![input.clone()] };
        let shards: Vec<_> =
            found.into_iter().filter(|file| !file.ends_with(run_log::WHOLE)).collect();
        ensure!(!shards.is_empty(), "{} holds no shard", input.display());
        files.extend(shards.into_iter().map(|file| file.canonicalize().unwrap_or(file)));
    }
    let headers =
        files.iter().map(|file| Ok((file, Header::read(file)?))).collect::<Result<Vec<_>>>()?;
    let (first_file, first) = headers.first().context("name the shards to merge")?;
    let count =
        first.shard.with_context(|| format!("{} is not a shard", first_file.display()))?.count;
    let plan = Plan::new(first.sources.clone(), first.runs)?;
    let (mut outcomes, mut present) = (Outcomes::new(), BTreeMap::new());
    for (file, header) in &headers {
        let (name, first_name) = (file.display(), first_file.display());
        ensure!(
            header.fingerprint == first.fingerprint,
            "{name} and {first_name} are shards of different sweeps"
        );
        ensure!(
            header.version == first.version,
            "{name} and {first_name} were made by different versions of manetd"
        );
        let shard = header
            .shard
            .filter(|shard| shard.count == count)
            .with_context(|| format!("{name} is not one of {count} shards, as {first_name} is"))?;
        if let Some(twin) = present.insert(shard.index, file) {
            bail!("{name} and {} are both shard {shard}", twin.display());
        }
        let found = run_log::read_outcomes(file, &plan)?;
        let lacking =
            plan.batches(Some(shard)).flatten().filter(|task| !found.contains_key(task)).count();
        ensure!(
            lacking == 0,
            "shard {shard} in {name} is unfinished: {lacking} runs are missing; run it again to resume it"
        );
        outcomes.extend(found);
    }
    let missing: Vec<_> = (1..=count)
        .filter(|index| !present.contains_key(index))
        .take(20)
        .map(|index| format!("{index}/{count}"))
        .collect();
    ensure!(missing.is_empty(), "these shards are missing: {}", missing.join(", "));

    let header = Header { shard: None, ..first.clone() };
    claim_folder(out, &header)?;
    let (mut run_log, kept) = RunLog::open(out, &header, &plan)?;
    for (task, metrics) in outcomes.iter().filter(|(task, _)| !kept.contains_key(task)) {
        run_log.record(&plan, *task, metrics)?;
    }
    publish(&plan, &header.version, &outcomes, out)
}

/// Makes sure that `out` holds nothing of another sweep.
fn claim_folder(out: &Path, header: &Header) -> Result<()> {
    std::fs::create_dir_all(out).with_context(|| format!("cannot make {}", out.display()))?;
    let run_logs = run_log::files_in(out)?;
    let advice = "choose another --out, or remove that one";
    for file in &run_logs {
        let found = Header::read(file)?;
        ensure!(
            found.fingerprint == header.fingerprint,
            "{} holds the results of a different sweep{}; {advice}",
            out.display(),
            if found.sources.iter().any(papers::is_older) { ", from an older study" } else { "" }
        );
    }
    let overview = (header.sources.len() > 1).then_some(OVERVIEW);
    let mut outputs = [RESULTS, REPORT].into_iter().chain(overview);
    if let Some(name) = outputs.find(|name| run_logs.is_empty() && out.join(name).exists()) {
        bail!("{} already holds a {name} that is not from this sweep; {advice}", out.display());
    }
    Ok(())
}

fn publish(plan: &Plan, version: &str, outcomes: &Outcomes, out: &Path) -> Result<Summary> {
    let report = report::render(plan, version, outcomes);
    let mut files =
        vec![(out.join(RESULTS), table::render(plan, outcomes)?), (out.join(REPORT), report.html)];
    let has_overview = report.overview.is_some();
    files.extend(report.overview.map(|html| (out.join(OVERVIEW), html)));
    files.extend(
        table::render_details(plan, outcomes)?.into_iter().map(|(name, csv)| (out.join(name), csv)),
    );
    std::fs::create_dir_all(out.join("figures"))?;
    files.extend(
        report.figures.into_iter().map(|(name, svg)| (out.join("figures").join(name), svg)),
    );
    write_all(files)?;
    Ok(Summary::Whole { runs: outcomes.len(), findings: report.findings, has_overview })
}

/// Writes one run's details, as tables and figures.
pub(crate) fn publish_run(protocol: &str, details: &Details, out: &Path) -> Result<()> {
    std::fs::create_dir_all(out).with_context(|| format!("cannot make {}", out.display()))?;
    let tables = table::details(&[], [(Vec::new(), details)].into_iter())?;
    let files = tables.into_iter().chain(report::figures_of_run(protocol, details));
    write_all(files.map(|(name, contents)| (out.join(name), contents)).collect())
}

fn write_all(files: Vec<(PathBuf, String)>) -> Result<()> {
    for (path, contents) in files {
        // A reader never finds half a file.
        let draft = path.with_extension("draft");
        let written =
            std::fs::write(&draft, contents).and_then(|()| std::fs::rename(&draft, &path));
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
