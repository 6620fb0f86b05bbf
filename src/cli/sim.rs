use std::path::PathBuf;

use anyhow::{Context, Result};

use super::results::{self, Run};
use crate::experiment::replay;
use crate::sim::{Job, Recorder};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Print the results as one JSON object
    #[arg(long)]
    json: bool,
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
    let (protocol, scenario) = (args.job.selection()?, args.job.spec.build()?);
    results::warn(&scenario.warnings);
    let mut recorder = Recorder::new(args.trace.as_deref(), args.pcap.as_deref())?;
    recorder.journeys = args.replay.is_some().then(Vec::new);
    let metrics = args.job.run(&scenario, &mut recorder)?;
    let run =
        Run::new(protocol.descriptor.name, Some(protocol.profile.to_string()), &scenario, &metrics);
    run.print(args.json)?;
    if let (Some(path), Some(journeys)) = (&args.replay, &recorder.journeys) {
        if (journeys.len() as u64) < metrics.sent {
            eprintln!("warning: the replay shows only the first {} packets", journeys.len());
        }
        let page = replay::render(&run.title(), &scenario, args.job.settings.range, journeys);
        std::fs::write(path, page).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}
