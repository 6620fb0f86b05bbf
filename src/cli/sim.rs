use std::path::PathBuf;

use anyhow::Result;

use super::results::{self, Run};
use crate::sim::{self, Job, Recorder};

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
    #[command(flatten)]
    job: Job,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let (protocol, scenario) = (args.job.selection()?, args.job.spec.build()?);
    results::warn(&scenario.warnings);
    let mut recorder = Recorder::new(args.trace.as_deref(), args.pcap.as_deref())?;
    let metrics = sim::run(&scenario, &args.job.settings, &protocol, &mut recorder)?;
    Run::new(protocol.descriptor.name, Some(protocol.profile.to_string()), &scenario, &metrics)
        .print(args.json)
}
