//! `sweep`, `reproduce` and `merge`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::output;
use crate::experiment::{self, Plan, Shard, Source, Summary, papers};
use crate::experiment::{MAX_RUNS, OVERVIEW, REPORT, RESULTS};

#[derive(clap::Args)]
pub(super) struct Sweep {
    /// The sweep file, in TOML
    file: PathBuf,
    #[command(flatten)]
    how: How,
}

#[derive(clap::Args)]
pub(super) struct Reproduce {
    /// etorban, kumar, ramakrishnan, raju, mahor or all
    paper: String,
    #[command(flatten)]
    how: How,
}

#[derive(clap::Args)]
pub(super) struct Merge {
    /// The shards' files, or the folders that hold them
    #[arg(required = true, value_name = "SHARDS")]
    inputs: Vec<PathBuf>,
    /// The folder for report.html and results.csv
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

#[derive(clap::Args)]
struct How {
    /// The folder for report.html and results.csv; an unfinished sweep there is resumed
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Runs at each point, in place of the file's number
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_RUNS)))]
    runs: Option<u32>,
    /// Simulations at once [default: one for each core]
    #[arg(long, visible_alias = "jobs", short = 'j', value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// Run only part I of N, for `manetd merge` to join
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
}

pub(super) fn sweep(args: &Sweep) -> Result<()> {
    run(vec![Source::load(&args.file)?], &args.how)
}

pub(super) fn reproduce(args: &Reproduce) -> Result<()> {
    run(experiment::studies_for(&args.how.out, papers::sources(&args.paper)?)?, &args.how)
}

pub(super) fn merge(args: &Merge) -> Result<()> {
    print(experiment::merge(&args.inputs, &args.out)?, &args.out)
}

fn run(sources: Vec<Source>, how: &How) -> Result<()> {
    let threads =
        how.threads.or(std::thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
    print(
        experiment::sweep(&Plan::new(sources, how.runs)?, how.shard, threads, &how.out)?,
        &how.out,
    )
}

fn print(summary: Summary, out: &Path) -> Result<()> {
    match summary {
        Summary::Shard { runs, file } => output::line(format_args!(
            "{runs} runs are in {}. `manetd merge` joins the shards.",
            file.display()
        )),
        Summary::Whole { runs, findings, has_overview } => {
            findings.iter().try_for_each(|finding| output::line(output::printable(finding)))?;
            let (report, results) = (out.join(REPORT), out.join(RESULTS));
            output::line(format_args!(
                "{runs} runs: see {} and {}",
                report.display(),
                results.display()
            ))?;
            if has_overview {
                output::line(format_args!("Start at {}", out.join(OVERVIEW).display()))?;
            }
            Ok(())
        }
    }
}
