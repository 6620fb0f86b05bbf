//! `nodes`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::{inspect, output};
use crate::daemon::control::Request;
use crate::daemon::control::client::Daemon;
use crate::daemon::control::report::{NodeRow, Nodes};
use crate::routing::{Addr, millis, secs};

const LONGEST_WAIT: Duration = secs(30);

pub(super) fn run(args: &inspect::Args) -> Result<()> {
    let nodes = ask_until(&args.daemon()?, |_| false)?;
    if args.json {
        return output::json(&nodes);
    }
    let named = |address: Option<Addr>| address.map_or("-".into(), |it| name_of(&nodes, it));
    let rows = nodes.iter().map(|node| {
        let position = node.latitude.zip(node.longitude).map(|(latitude, longitude)| {
            let age = node.position_s.filter(|&age| age > node.heard_s + 60.0);
            let age = age.map(|age| format!(" ({})", output::ago(age))).unwrap_or_default();
            format!("{latitude:.5},{longitude:.5}{age}")
        });
        [
            inspect::name_cell(node.name.clone()),
            node.address.to_string(),
            node.state.clone(),
            output::ago(node.heard_s),
            named(node.heard_by),
            named(node.gateway),
            output::percent(node.loss),
            position.unwrap_or_else(|| "-".into()),
        ]
    });
    output::table(["NAME", "ADDRESS", "STATE", "HEARD", "BY", "GATEWAY", "LOSS", "POSITION"], rows)
}

/// Has the mesh report, until all have that will or what is known `is_enough`.
pub(super) fn ask_until(
    daemon: &Daemon,
    is_enough: impl Fn(&[NodeRow]) -> bool,
) -> Result<Vec<NodeRow>> {
    let began = Instant::now();
    loop {
        let answer: Option<Nodes> = daemon.ask(Request::Nodes)?;
        let Nodes { nodes, is_waiting } = answer.context("the daemon has no address yet")?;
        if !is_waiting || is_enough(&nodes) || began.elapsed() > LONGEST_WAIT {
            return Ok(nodes);
        }
        std::thread::sleep(millis(250));
    }
}

/// Its address stands in for a name that is unknown, or that several nodes have.
pub(super) fn name_of(nodes: &[NodeRow], address: Addr) -> String {
    let name = nodes.iter().find(|node| node.address == address).and_then(|it| it.name.as_ref());
    let is_unique = nodes.iter().filter(|node| node.name.as_ref() == name).count() == 1;
    name.filter(|_| is_unique).map_or(address.to_string(), ToString::to_string)
}
