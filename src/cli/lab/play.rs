//! `lab run`.

use std::io::IsTerminal;

use anyhow::Result;

use super::Setup;
use crate::cli::output;
use crate::cli::results::Run;
use crate::lab::run::Outcome;
use crate::lab::{self, Folder, Medium};
use crate::scenario::Spec;
use crate::scenario::given::Given;
use crate::scenario::topology::{Reading, Topology};

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    given: Given,
    /// Print the results as one JSON object
    #[arg(long)]
    json: bool,
    /// Send the traffic over a layout or a file as `lab up` takes it, its nodes numbered from 0
    #[arg(long, value_name = "LAYOUT", conflicts_with_all = [
        "movement", "nodes", "mobility", "area", "speed", "min_speed", "speed_spread", "pause", "pause_spread",
    ])]
    topology: Option<String>,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    spec: Spec,
}

/// What `sim` reports, and a little more.
#[derive(serde::Serialize)]
struct Played<'a> {
    #[serde(flatten)]
    run: Run<'a>,
    flows_connected: usize,
}

pub(super) fn run(play: &Args) -> Result<()> {
    let (protocol, range) = (play.setup.software.selection()?, play.setup.range);
    let reading = Reading { unknown_ends: play.setup.unknown_ends, ..Reading::default() };
    let named = |name| Topology::named(name, range, play.spec.seed, &reading);
    let layout = play.topology.as_deref().map(named).transpose()?;
    let is_graph = layout.as_ref().is_some_and(Topology::is_graph);
    let ignored = |format| {
        let mut rules = play.given.rules();
        Setup::add_ignored(&mut rules, is_graph);
        rules.unused(true, &["delayed_ack"], "in a lab, whose TCP is Linux's");
        [play.spec.ignored(format, false), rules.found].concat()
    };
    let (scenario, topology) = if let Some(topology) = layout {
        topology.notes.print();
        let spec = Spec { nodes: topology.names.len(), ..play.spec.clone() };
        (spec.build_as_asked(ignored)?, topology)
    } else {
        let scenario = play.spec.build_as_asked(ignored)?;
        let topology = Topology::moving(scenario.movement.clone(), range)?;
        (scenario, topology)
    };
    anyhow::ensure!(
        scenario.dropping.0.is_empty(),
        "--dropping-nodes works only in the simulator; in a lab, give a node a firewall rule"
    );
    anyhow::ensure!(scenario.warm_up == 0.0, "--warm-up works only in the simulator");
    scenario.notes.print();
    if std::io::stderr().is_terminal() {
        eprintln!("Playing {} s in real time.", scenario.duration);
    }
    let mut setup = play.setup.clone();
    setup.quality.channel =
        setup.quality.channel.or(play.topology.is_none().then_some(Medium::Dcf));
    let mut lab = setup.build(|| Folder::unnamed("run"), topology)?;
    let Outcome { metrics, flows_connected, sent_late } =
        lab::run::play(&mut lab, &scenario, protocol.is_some())?;
    lab.close()?;
    if sent_late as u64 > metrics.sent / 100 {
        eprintln!(
            "warning: this machine did not keep up ({sent_late} datagrams left late), which may have caused losses"
        );
    }
    let name = protocol.as_ref().map_or("other", |protocol| protocol.descriptor.name);
    let profile = protocol.as_ref().map(|protocol| protocol.profile.to_string());
    let run = Run::new(name, profile, &scenario, &metrics);
    if play.json {
        return output::json(&Played { run, flows_connected });
    }
    run.print(false)?;
    let flows = scenario.traffic.flows.len();
    output::line(format_args!("\n{flows_connected} of {flows} flows got data through."))
}
