//! The mesh as this node knows it: links to its neighbours, and who lies beyond each.

use std::collections::BTreeSet;

use anyhow::{Context, Result};
use serde_json::json;

use super::output;
use crate::daemon::control::report::{NeighbourRow, RouteRow, Status};
use crate::daemon::control::{Request, client};
use crate::routing::Addr;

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
    /// Graphviz
    #[value(alias = "graphviz")]
    Dot,
}

struct Edge {
    source: Addr,
    target: Addr,
    cost: f32,
    /// More than 1 for a path whose inner nodes are not known here.
    hops: u32,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let daemon = client::find(args.interface.as_deref())?;
    let status: Status = daemon.ask(Request::Status)?;
    let own = status.address.context("the daemon has no address yet")?;
    let edges = edges(
        own,
        &daemon.ask::<Vec<_>>(Request::Neighbours)?,
        &daemon.ask::<Vec<_>>(Request::Routes)?,
    );
    let nodes: BTreeSet<_> =
        edges.iter().flat_map(|edge| [edge.source, edge.target]).chain([own]).collect();
    match args.format {
        Format::Netjson => {
            let links = edges.iter().map(|edge| json!({"source": edge.source, "target": edge.target, "cost": edge.cost, "properties": {"hops": edge.hops}}));
            output::json(&json!({
                "type": "NetworkGraph", "protocol": status.proto, "version": status.version, "metric": "cost", "router_id": own,
                "nodes": nodes.iter().map(|id| json!({"id": id})).collect::<Vec<_>>(),
                "links": links.collect::<Vec<_>>(),
            }))
        }
        Format::Dot => {
            output::line(format_args!("graph mesh {{\n  \"{own}\" [style=bold];"))?;
            for Edge { source, target, cost, hops } in edges {
                let style = if hops > 1 {
                    format!("label=\"{hops} hops\", style=dashed")
                } else {
                    format!("label=\"{cost:.2}\"")
                };
                output::line(format_args!("  \"{source}\" -- \"{target}\" [{style}];"))?;
            }
            output::line("}")
        }
    }
}

fn edges(own: Addr, neighbours: &[NeighbourRow], routes: &[RouteRow]) -> Vec<Edge> {
    let mut edges: Vec<_> = neighbours
        .iter()
        .map(|row| Edge {
            source: own,
            target: row.info.address,
            cost: row.info.cost.unwrap_or(1.0),
            hops: 1,
        })
        .collect();
    for route in routes {
        let (Ok(target), Some(next_hop)) =
            (route.destination.parse::<std::net::Ipv4Addr>().map(Addr::from), route.next_hop)
        else {
            continue;
        };
        let hops = route.hops.unwrap_or(2).saturating_sub(1);
        for (source, target, hops) in [(own, next_hop, 1), (next_hop, target, hops)] {
            let is_known = edges.iter().any(|edge| {
                [(source, target), (target, source)].contains(&(edge.source, edge.target))
            });
            if source != target && !is_known && (route.active || hops == 1) {
                edges.push(Edge { source, target, cost: hops as f32, hops });
            }
        }
    }
    edges
}
