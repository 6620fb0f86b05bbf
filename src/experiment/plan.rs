//! Every run that some sweep files ask for, in a fixed order.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::flags;
use super::grid::{Cell, Experiment};
use super::inputs::Inputs;
use super::published::Published;
use super::shard::Shard;
use super::study::Study;
use crate::routing::Map;
use crate::settings_file::Document;
use crate::sim::Job;

const MAX_TASKS: usize = 1_000_000;
pub(super) const FILE_FLAGS: [&str; 3] = ["movement", "traffic", "activity"];

/// A sweep file with all that a report needs of it, so that a merge needs nothing but the shards.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Source {
    pub name: String,
    pub text: String,
    /// The CSV file that it names.
    pub published: Option<String>,
    /// For messages, and for finding the files that it names.
    #[serde(skip)]
    pub path: PathBuf,
}

pub(crate) struct Plan {
    pub(super) sources: Vec<Source>,
    /// Overrides the files' own numbers, except for a single run among repeated experiments.
    pub(super) runs: Option<u32>,
    pub(super) studies: Vec<(Study, Published)>,
    pub(super) cells: Vec<Cell>,
    /// A cell and a run, counted from 1.
    pub(super) tasks: Vec<(usize, u32)>,
    /// Tasks that are the very same simulation, which is run once.
    batches: Vec<Vec<usize>>,
}

impl Source {
    pub fn load(path: &Path) -> Result<Self> {
        let document = Document::load(path)?;
        let study =
            Study::parse(&document.text).map_err(|mistake| anyhow!(document.explain(&mistake)))?;
        let read = |name: String| crate::scenario::read::load(&path.with_file_name(name));
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Self {
            name,
            text: document.text,
            published: study.published.map(read).transpose()?,
            path: path.to_owned(),
        })
    }
}

impl Plan {
    pub fn new(sources: Vec<Source>, runs: Option<u32>) -> Result<Self> {
        let mut plan = Self {
            sources: Vec::new(),
            runs,
            studies: Vec::new(),
            cells: Vec::new(),
            tasks: Vec::new(),
            batches: Vec::new(),
        };
        for source in &sources {
            let document = Document { path: source.path.clone(), text: source.text.clone() };
            let mut study = Study::parse(&source.text)
                .map_err(|mistake| anyhow!(document.explain(&mistake)))?;
            let some_repeat = study.experiments.iter().any(|experiment| experiment.runs > 1);
            let mut count = plan.tasks.len() as f64;
            for experiment in &mut study.experiments {
                experiment.runs =
                    runs.filter(|_| experiment.runs > 1 || !some_repeat).unwrap_or(experiment.runs);
                let points: f64 = experiment.axes.iter().map(|axis| axis.1.len() as f64).product();
                count += points * experiment.series.len() as f64 * f64::from(experiment.runs);
            }
            ensure!(
                count <= MAX_TASKS as f64,
                "{}: that is {count} runs, more than the limit of {MAX_TASKS}",
                source.path.display()
            );
            for (index, experiment) in study.experiments.iter().enumerate() {
                plan.add(index, experiment).with_context(|| {
                    format!("{}, experiment {:?}", source.path.display(), experiment.name)
                })?;
            }
            let published = Published::parse(source.published.as_deref().unwrap_or_default());
            let published =
                published.with_context(|| study.published.clone().unwrap_or_default())?;
            plan.studies.push((study, published));
        }
        plan.sources = sources;
        let simulations: Vec<_> =
            plan.cells.iter().map(|cell| (cell.study, cell.job.essence())).collect();
        let mut batches = Map::<_, Vec<usize>>::default();
        for (task, &(cell, run)) in plan.tasks.iter().enumerate() {
            batches.entry((&simulations[cell], run)).or_default().push(task);
        }
        plan.batches = batches.into_values().collect();
        Ok(plan)
    }

    fn add(&mut self, index: usize, experiment: &Experiment) -> Result<()> {
        for point in experiment.points() {
            for series in 0..experiment.series.len() {
                let flags = experiment.flags(series, &point);
                let job = flags::job(&flags).map_err(|cause| anyhow!(cause))?;
                job.check()?;
                let tasks = self.tasks.len()..self.tasks.len() + experiment.runs as usize;

                self.tasks.extend((1..=experiment.runs).map(|run| (self.cells.len(), run)));
                self.cells.push(Cell {
                    study: self.studies.len(),
                    experiment: index,
                    series,
                    point: point.clone(),
                    flags,
                    protocol: job.selection()?.descriptor,
                    job,
                    tasks,
                });
            }
        }
        Ok(())
    }

    /// The batches go to the shards in turn, so that each gets its share of the slow ones.
    pub(super) fn batches(&self, shard: Option<Shard>) -> impl Iterator<Item = &Vec<usize>> {
        let Shard { index, count } = shard.unwrap_or(Shard { index: 1, count: 1 });
        self.batches.iter().skip(index - 1).step_by(count)
    }

    pub(super) fn experiment(&self, cell: &Cell) -> &Experiment {
        &self.studies[cell.study].0.experiments[cell.experiment]
    }

    /// In the order of the points, and at each point in that of the series.
    pub(super) fn cells_of(&self, study: usize, experiment: usize) -> std::slice::Iter<'_, Cell> {
        let start =
            |of| self.cells.partition_point(|cell| (cell.study, cell.experiment) < (study, of));
        self.cells[start(experiment)..start(experiment + 1)].iter()
    }

    /// Run `n` has the same seed in every cell, so all protocols meet the same movement and traffic.
    pub(super) fn job(&self, task: usize) -> Job {
        let (cell, run) = (&self.cells[self.tasks[task].0], self.tasks[task].1);
        let mut job = cell.job.clone();
        job.spec.seed = job.spec.seed.wrapping_add(u64::from(run) - 1);
        let folder = self.folder(task);
        for path in job.spec.files() {
            *path = folder.join(
                path.to_string_lossy()
                    .replace("{run}", &run.to_string())
                    .replace("{run:02}", &format!("{run:02}")),
            );
        }
        job
    }

    /// Where the task's sweep file is.
    pub(super) fn folder(&self, task: usize) -> &Path {
        self.sources[self.cell(task).study].path.parent().unwrap_or(Path::new(""))
    }

    pub(super) fn cell(&self, task: usize) -> &Cell {
        &self.cells[self.tasks[task].0]
    }

    /// Names a task in a run log and in a message.
    pub(super) fn key(&self, task: usize) -> String {
        let (cell, run) = (&self.cells[self.tasks[task].0], self.tasks[task].1);
        let experiment = self.experiment(cell);
        let point: String = experiment
            .axes
            .iter()
            .map(|(name, _)| format!(" {name}={}", cell.flags[name]))
            .collect();
        format!(
            "{} {} {}{point} run={run}",
            cell.study + 1,
            experiment.name,
            experiment.series[cell.series].name
        )
    }

    pub(super) fn tasks_by_key(&self) -> Map<String, usize> {
        (0..self.tasks.len()).map(|task| (self.key(task), task)).collect()
    }

    /// The name under which this program records its runs. A registered protocol's source is not
    /// known here, so the whole program stands for it.
    pub(super) fn this_build(&self) -> Result<String> {
        if self.cells.iter().all(|cell| cell.protocol.is_built_in()) {
            return Ok(crate::VERSION.into());
        }
        let program = std::env::current_exe().and_then(std::fs::read);
        let digest = Sha256::digest(program.context("cannot read this program")?);
        Ok(format!("{} in program {}", crate::VERSION, hexadecimal(&digest[..4])))
    }

    /// Changes with anything that could change a result, and not with titles, figures or claims.
    pub(super) fn fingerprint(&self, inputs: &mut Inputs) -> Result<String> {
        let mut digest = Sha256::new();
        for (task, &(cell, _)) in self.tasks.iter().enumerate() {
            let flags = &self.cells[cell].flags;
            digest.update(serde_json::to_vec(&(self.key(task), flags))?);
            if FILE_FLAGS.iter().any(|flag| flags.contains_key(*flag)) {
                for path in self.job(task).spec.files() {
                    digest.update(inputs.digest(path)?);
                }
            }
        }
        Ok(hexadecimal(&digest.finalize()[..16]))
    }
}

fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
