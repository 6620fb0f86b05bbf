//! `topology`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::output;
use crate::daemon::control::Request;
use crate::daemon::control::client::{self, Daemon};
use crate::daemon::control::graph::{Edge, Graph};
use crate::routing::{millis, secs};

const NO_ADDRESS: &str = "the daemon has no address yet";
/// All nodes that will report have done so when none has for this long.
const QUIET: Duration = secs(2);
const LONGEST_WAIT: Duration = secs(30);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Ask every node for its links, which takes a few seconds
    #[arg(long)]
    all: bool,
    /// What to print
    #[arg(long, default_value = "netjson")]
    format: Format,
    /// The same as --format netjson
    #[arg(long, conflicts_with = "format")]
    json: bool,
    /// Ask the daemon on this interface, if several are running
    #[arg(long, short, value_name = "IFACE")]
    interface: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// A NetJSON NetworkGraph
    Netjson,
    /// Graphviz; `graphviz` means the same
    #[value(alias = "graphviz")]
    Dot,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let daemon = client::find(args.interface.as_deref())?;
    let graph = if args.all { whole_mesh(&daemon) } else { own_view(&daemon) }?;
    match args.format {
        Format::Netjson => output::json(&graph),
        Format::Dot => dot(&graph),
    }
}

fn own_view(daemon: &Daemon) -> Result<Graph> {
    let neighbours: Vec<_> = daemon.ask(Request::Neighbours)?;
    let routes: Vec<_> = daemon.ask(Request::Routes)?;
    Graph::new(daemon.ask(Request::Status)?, &neighbours, &routes, &[], None).context(NO_ADDRESS)
}

fn whole_mesh(daemon: &Daemon) -> Result<Graph> {
    let began = Instant::now();
    let (mut most, mut grew) = (0, began);
    loop {
        let graph = daemon.ask::<Option<Graph>>(Request::Topology(None))?.context(NO_ADDRESS)?;
        let reported = graph.nodes.iter().filter(|node| node.properties.reported).count();
        if reported > most {
            (most, grew) = (reported, Instant::now());
        }
        if grew.elapsed() > QUIET || began.elapsed() > LONGEST_WAIT {
            return Ok(graph);
        }
        std::thread::sleep(millis(250));
    }
}

fn dot(graph: &Graph) -> Result<()> {
    output::line(format_args!("graph mesh {{\n  \"{}\" [style=bold];", graph.router_id))?;
    for (id, name) in graph.nodes.iter().filter_map(|node| Some((node.id, node.label.as_ref()?))) {
        output::line(format_args!("  \"{id}\" [label=\"{name}\\n{id}\"];"))?;
    }
    for Edge { source, target, cost, properties } in &graph.links {
        let style = match properties.hops {
            Some(1) => format!("label=\"{cost:.2}\""),
            Some(hops) => format!("label=\"{hops} hops\", style=dashed"),
            None => "style=dashed".into(),
        };
        output::line(format_args!("  \"{source}\" -- \"{target}\" [{style}];"))?;
    }
    output::line("}")
}
