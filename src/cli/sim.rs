use std::path::PathBuf;

use anyhow::{Context, Result};

use super::results::Run;
use crate::experiment::{self, replay};
use crate::sim::{self, Job, Recorder};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print the results as one JSON object
    #[arg(long)]
    json: bool,
    /// Write the results for each flow, for each node and over time, as CSV and SVG
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,

    /// Write every frame to a capture for Wireshark
    #[arg(long, value_name = "FILE")]
    pcap: Option<PathBuf>,
    /// Write every event as a line of JSON
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Write an animation of the run, as one web page
    #[arg(long, value_name = "FILE.html")]
    replay: Option<PathBuf>,
    #[command(flatten)]
    job: Job,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let (protocol, scenario) = (args.job.selection()?, args.job.scenario()?);
    scenario.notes.print();
    if let Some(warning) = sim::memory_warning(&args.job, &scenario, 1) {
        eprintln!("warning: {warning}");
    }
    let mut recorder = Recorder::new(args.trace.as_deref(), args.pcap.as_deref())?;
    recorder.journeys = args.replay.is_some().then(Vec::new);
    let metrics = args.job.run(&scenario, &mut recorder)?;
    let run =
        Run::new(protocol.descriptor.name, Some(protocol.profile.to_string()), &scenario, &metrics);
    run.print(args.json)?;
    if let (Some(out), Some(details)) = (&args.out, &metrics.details) {
        experiment::publish_run(protocol.descriptor.name, details, out)?;
    }
    if let (Some(path), Some(journeys)) = (&args.replay, &mut recorder.journeys) {
        journeys.retain(|journey| journey.is_data);
        if (journeys.len() as u64) < metrics.sent {
            eprintln!("warning: the replay shows only the first {} packets", journeys.len());
        }
        let page = replay::render(&run.title(), &scenario, args.job.settings.range, journeys);
        std::fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
