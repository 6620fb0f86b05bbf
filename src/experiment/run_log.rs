//! The record of finished runs: JSON Lines, a header and then a line for each run as it ends.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::grid::Outcomes;
use super::plan::{Plan, Source};
use super::shard::Shard;
use crate::routing::Map;
use crate::scenario::metrics::Metrics;

const FORMAT: u32 = 1;
pub(super) const WHOLE: &str = "runs.jsonl";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Header {
    pub format: u32,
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
}

impl Header {
    pub fn new(plan: &Plan, shard: Option<Shard>) -> Result<Self> {
        let (version, fingerprint) = (env!("CARGO_PKG_VERSION").into(), plan.fingerprint()?);
        Ok(Self {
            format: FORMAT,
            version,
            fingerprint,
            shard,
            runs: plan.runs,
            sources: plan.sources.clone(),
        })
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

/// A line that was cut short, as by a power failure, is passed over and its run done again.
pub(super) fn read_outcomes(path: &Path, plan: &Plan) -> Result<Outcomes> {
    let tasks: Map<_, _> = (0..plan.tasks.len()).map(|task| (plan.key(task), task)).collect();
    let mut outcomes = Outcomes::new();
    for line in BufReader::new(File::open(path)?).split(b'\n').skip(1) {
        if let Ok(Line { key, metrics }) = serde_json::from_slice(&line?) {
            outcomes.extend(tasks.get(&key).map(|&task| (task, metrics)));
        }
    }
    Ok(outcomes)
}

pub(super) struct RunLog {
    pub path: PathBuf,
    /// Of the manetd that began it.
    pub version: String,
    file: File,
}

impl RunLog {
    /// Returns it with the runs that it already holds.
    pub fn open(folder: &Path, header: &Header, plan: &Plan) -> Result<(Self, Outcomes)> {
        let name = header.shard.map_or(WHOLE.into(), |shard| {
            format!("shard-{}-of-{}.jsonl", shard.index, shard.count)
        });
        let path = folder.join(name);
        let open = || {
            // Other shards read the header at any moment, so the file appears with it.
            if !path.exists() {
                let draft = path.with_extension("draft");
                fs::write(&draft, serde_json::to_string(header)? + "\n")?;
                fs::rename(draft, &path)?;
            }
            let mut file = File::options().append(true).open(&path)?;
            // Some cluster file systems have no locks, which is no reason to stop.
            ensure!(
                !matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock)),
                "another sweep is writing to it"
            );
            if !fs::read(&path)?.ends_with(b"\n") {
                file.write_all(b"\n")?;
            }
            Ok((
                Self { path: path.clone(), version: Header::read(&path)?.version, file },
                read_outcomes(&path, plan)?,
            ))
        };
        open().with_context(|| format!("cannot use {}", path.display()))
    }

    pub fn record(&mut self, plan: &Plan, task: usize, metrics: &Metrics) -> Result<()> {
        let line = serde_json::to_string(&Line { key: plan.key(task), metrics })? + "\n";
        self.file
            .write_all(line.as_bytes())
            .with_context(|| format!("cannot write {}", self.path.display()))
    }
}
