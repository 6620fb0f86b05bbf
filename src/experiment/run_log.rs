//! The record of finished runs: JSON Lines, a header and then a line for each run as it ends.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::grid::Outcomes;
use super::plan::{Plan, Source};
use super::shard::Shard;
use super::{OVERVIEW, REPORT, RESULTS, papers};
use crate::outputs;
use crate::routing::{Map, Set};
use crate::scenario::metrics::Metrics;

const FORMAT: u32 = 1;
pub(super) const WHOLE: &str = "runs.jsonl";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Header {
    pub format: u32,
    /// Of the build that began it.
    pub version: String,
    pub fingerprint: String,
    pub shard: Option<Shard>,
    pub runs: Option<u32>,
    pub sources: Vec<Source>,
}

#[derive(Serialize, Deserialize)]
struct Line<M> {
    key: String,
    metrics: M,
    /// Of the build that made the run. The first two releases left it out.
    version: Option<String>,
}

/// Those two releases both called themselves 0.1.0. Only the second had TCP.
fn release_that_wrote(line: &[u8]) -> String {
    let has_tcp = String::from_utf8_lossy(line).contains("\"tcp_bytes\":");
    format!("0.1.0 (release {})", if has_tcp { "0eb039a" } else { "9fb4c1d" })
}

/// Finished runs, and the build that made each.
#[derive(Default)]
pub(super) struct Runs {
    pub outcomes: Outcomes,
    pub made_by: BTreeMap<usize, String>,
}

impl Runs {
    pub fn insert(&mut self, task: usize, build: String, metrics: Metrics) {
        self.outcomes.insert(task, metrics);
        self.made_by.insert(task, build);
    }

    pub fn builds(&self) -> Vec<&str> {
        Vec::from_iter(Set::from_iter(self.made_by.values().map(String::as_str)))
    }

    /// Adds a run log's runs, and returns the build that wrote to it last. A line that was cut
    /// short, as by a power failure, is passed over and its run done again.
    pub fn read(&mut self, path: &Path, tasks: &Map<String, usize>) -> Result<Option<String>> {
        let mut last = None;
        for line in BufReader::new(File::open(path)?).split(b'\n').skip(1) {
            let line = line?;
            if let Ok(Line { key, metrics, version }) = serde_json::from_slice(&line)
                && let Some(&task) = tasks.get(&key)
            {
                self.insert(task, version.unwrap_or_else(|| release_that_wrote(&line)), metrics);
                last = Some(task);
            }
        }
        Ok(last.map(|task| self.made_by[&task].clone()))
    }
}

impl Header {
    pub fn new(plan: &Plan, shard: Option<Shard>, fingerprint: String) -> Result<Self> {
        let (version, sources) = (plan.this_build()?, plan.sources.clone());
        Ok(Self { format: FORMAT, version, fingerprint, shard, runs: plan.runs, sources })
    }

    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let line =
                BufReader::new(File::open(path)?).lines().next().context("it is empty")??;
            let header: serde_json::Value =
                serde_json::from_str(&line).context("its first line is damaged")?;
            ensure!(
                header["format"] == FORMAT,
                "it is in format {}, and this version of manetd reads {FORMAT}",
                header["format"]
            );
            let header: Self = serde_json::from_value(header)?;
            ensure!(header.shard.as_ref().is_none_or(Shard::is_valid), "its first line is damaged");
            Ok(header)
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }
}

pub(super) fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries =
        fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let is_run_log =
        |name: &str| name == WHOLE || (name.starts_with("shard-") && name.ends_with(".jsonl"));
    Ok(entries
        .flatten()
        .filter(|entry| is_run_log(&entry.file_name().to_string_lossy()))
        .map(|entry| entry.path())
        .collect())
}

/// Refuses a folder that holds anything of another sweep.
fn check_folder(folder: &Path, header: &Header) -> Result<()> {
    let overview = (header.sources.len() > 1).then_some(OVERVIEW);
    let output =
        [RESULTS, REPORT].into_iter().chain(overview).find(|name| folder.join(name).exists());
    let (run_logs, advice) = (files_in(folder)?, "choose another --out, or remove that one");
    for file in &run_logs {
        let found = Header::read(file)?;
        ensure!(
            found.fingerprint == header.fingerprint,
            "{} holds the results of a different sweep{}; {advice}",
            folder.display(),
            if found.sources.iter().any(papers::is_older) { ", from an older study" } else { "" }
        );
    }
    if let Some(name) = output.filter(|_| run_logs.is_empty()) {
        bail!("{} already holds a {name} that is not from this sweep; {advice}", folder.display());
    }
    Ok(())
}

pub(super) struct RunLog {
    pub path: PathBuf,
    file: File,
    /// It was made just now, and holds no run yet.
    is_new: bool,
}

impl RunLog {
    /// Claims the folder for this sweep, and returns the log with the runs that it already holds.
    pub fn open(folder: &Path, header: &Header, plan: &Plan) -> Result<(Self, Runs)> {
        let name = header.shard.map_or(WHOLE.into(), |shard| {
            format!("shard-{}-of-{}.jsonl", shard.index, shard.count)
        });
        let path = folder.join(name);
        let failure = || format!("cannot use {}", path.display());
        outputs::make_folder(folder)?;
        check_folder(folder, header)?;
        let mut log = Self::lock(&path, header).with_context(failure)?;
        // Another sweep may have started at the same moment.
        check_folder(folder, header)?;
        let mut runs = Runs::default();
        runs.read(&path, &plan.tasks_by_key()).with_context(failure)?;
        log.is_new &= runs.outcomes.is_empty();
        log.end_last_line().with_context(failure)?;
        Ok((log, runs))
    }

    fn lock(path: &Path, header: &Header) -> Result<Self> {
        // Other shards read the header at any moment, so the file appears with it.
        let first_line = serde_json::to_string(header)? + "\n";
        let is_new = !path.exists()
            && match outputs::create_new(path, outputs::FOR_ALL, &first_line) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => false,
                created => created.map(|()| true)?,
            };
        let file = File::options().read(true).append(true).open(path)?;
        // Some cluster file systems have no locks, which is no reason to stop.
        ensure!(
            !matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock)),
            "another sweep is writing to it"
        );
        Ok(Self { path: path.to_owned(), file, is_new })
    }

    fn end_last_line(&mut self) -> std::io::Result<()> {
        let mut last = [0];
        self.file.read_exact_at(&mut last, self.file.metadata()?.len().saturating_sub(1))?;
        if last == *b"\n" { Ok(()) } else { self.file.write_all(b"\n") }
    }

    pub fn record(
        &mut self,
        plan: &Plan,
        task: usize,
        build: &str,
        metrics: &Metrics,
    ) -> Result<()> {
        let line = Line { key: plan.key(task), metrics, version: Some(build.to_owned()) };
        self.is_new = false;
        self.file
            .write_all((serde_json::to_string(&line)? + "\n").as_bytes())
            .with_context(|| format!("cannot write {}", self.path.display()))
    }

    /// Keeps it even without a run, as a shard must be that was dealt none.
    pub fn keep(mut self) -> PathBuf {
        self.is_new = false;
        self.path.clone()
    }
}

/// A sweep that fails before its first run leaves the folder free for its corrected self.
impl Drop for RunLog {
    fn drop(&mut self) {
        if self.is_new {
            let _ = fs::remove_file(&self.path);
        }
    }
}
