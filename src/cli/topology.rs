use anyhow::{Context, Result};
use serde_json::json;

use super::output;
use crate::daemon::control::graph::{Edge, Graph};
use crate::daemon::control::report::Status;
use crate::daemon::control::{Request, client};

#[derive(clap::Args)]
pub(super) struct Args {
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
    let status: Status = daemon.ask(Request::Status)?;
    let own = status.address.context("the daemon has no address yet")?;
    let Graph { nodes, edges } = Graph::new(
        own,
        &daemon.ask::<Vec<_>>(Request::Neighbours)?,
        &daemon.ask::<Vec<_>>(Request::Routes)?,
    );
    match args.format {
        Format::Netjson => {
            let nodes: Vec<_> = nodes.iter().map(|id| json!({"id": id})).collect();
            let links = edges.iter().map(|Edge { source, target, cost, hops }| {
                json!({"source": source, "target": target, "cost": cost, "properties": {"hops": hops}})
            });
            output::json(&json!({
                "type": "NetworkGraph",
                "protocol": status.proto,
                "version": status.version,
                "metric": "cost",
                "router_id": own,
                "nodes": nodes,
                "links": links.collect::<Vec<_>>(),
            }))
        }
        Format::Dot => {
            output::line(format_args!("graph mesh {{\n  \"{own}\" [style=bold];"))?;
            for Edge { source, target, cost, hops } in edges {
                let style = match hops {
                    Some(1) => format!("label=\"{cost:.2}\""),
                    Some(hops) => format!("label=\"{hops} hops\", style=dashed"),
                    None => "style=dashed".into(),
                };
                output::line(format_args!("  \"{source}\" -- \"{target}\" [{style}];"))?;
            }
            output::line("}")
        }
    }
}
