use std::path::PathBuf;

use anyhow::Result;

use super::results::Run;
use crate::experiment::{RunFolder, replay};
use crate::outputs::{self, Outputs};
use crate::scenario::capture;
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
    if let Some(note) = args.job.settings.note(&scenario.movement) {
        eprintln!("note: {note}");
    }
    if let Some(warning) = sim::memory_warning(&args.job, &scenario, 1) {
        eprintln!("warning: {warning}");
    }
    let mut outputs = Outputs::new(args.job.spec.clone().files());
    let folder = args.out.as_ref().map(|out| RunFolder::check(out, &mut outputs)).transpose()?;
    let mut add = |path: &Option<PathBuf>, is_ours| {
        path.as_ref().map(|path| outputs.add(path, is_ours)).transpose()
    };
    let (trace, pcap) = (add(&args.trace, Recorder::is_trace)?, add(&args.pcap, capture::is_ours)?);
    let page = add(&args.replay, replay::is_ours)?;
    let mut recorder = Recorder::new(trace.as_ref(), pcap.as_ref())?;
    recorder.journeys = page.is_some().then(Vec::new);
    let metrics = args.job.run(&scenario, &mut recorder)?;
    let run =
        Run::new(protocol.descriptor.name, Some(protocol.profile.to_string()), &scenario, &metrics);
    // Each output is tried, whatever becomes of the others.
    let mut written = vec![recorder.finish()];
    if let (Some(folder), Some(details)) = (folder, &metrics.details) {
        written.push(folder.write(&protocol, details));
    }
    if let (Some(page), Some(journeys)) = (page, &mut recorder.journeys) {
        journeys.retain(|journey| journey.is_data);
        if (journeys.len() as u64) < metrics.sent {
            eprintln!("warning: the replay shows only the first {} packets", journeys.len());
        }
        let range = args.job.settings.range_among(&scenario.movement);
        let html = replay::render(&run.title(), &scenario, range, journeys);
        written.push(outputs::write_all([(page, html)]));
    }
    written.push(run.print(args.json));
    written.into_iter().collect()
}
