//! `trace`.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use super::inspect::{self, name_cell, with_unit};
use super::{nodes, output};
use crate::daemon::control::Request;
use crate::daemon::control::client::Daemon;
use crate::daemon::control::report::NodeRow;
use crate::node::trace::Route;
use crate::routing::{Addr, millis, secs};
use crate::suggest::did_you_mean;

const LONGEST_WAIT: Duration = secs(40);

#[derive(clap::Args)]
pub(super) struct Args {
    /// A node's name or address, or an address behind a node
    node: String,
    #[command(flatten)]
    common: inspect::Args,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let daemon = args.common.daemon()?;
    let (target, began) = (resolve(&daemon, &args.node)?, Instant::now());
    let route = loop {
        if let Some(route) = daemon.ask::<Option<Route>>(Request::Trace(target))? {
            break route;
        }
        ensure!(began.elapsed() < LONGEST_WAIT, "the daemon is busy with other traces");
        std::thread::sleep(millis(100));
    };
    if args.common.json {
        output::json(&route)?;
    } else if !route.hops.is_empty() {
        table(&route)?;
    } else if route.reached {
        output::line("That is this node.")?;
    }
    let advice = "`manetd nodes` says where it was last heard";
    match route.hops.last() {
        _ if route.reached => Ok(()),
        None => bail!("there is no route to {}; {advice}", args.node),
        Some(last) => {
            let last = last.name.as_ref().map_or(last.address.to_string(), ToString::to_string);
            bail!("the way to {} ends at {last}; {advice}", args.node)
        }
    }
}

/// A name that is known to be one node's, or an address.
fn resolve(daemon: &Daemon, name: &str) -> Result<Addr> {
    if let Ok(address) = name.parse::<Ipv4Addr>() {
        return Ok(address.into());
    }
    let is_meant = |node: &&NodeRow| node.name.as_ref().is_some_and(|it| it.is_meant_by(name));
    let known = nodes::ask_until(daemon, |nodes| nodes.iter().any(|node| is_meant(&node)))?;
    let mut meant = Vec::from_iter(known.iter().filter(is_meant));
    // A node that has changed its address is lost under the old one.
    if meant.iter().any(|node| !node.is_lost()) {
        meant.retain(|node| !node.is_lost());
    }
    match meant[..] {
        [node] => Ok(node.address),
        [] => {
            let names =
                Vec::from_iter(known.iter().filter_map(|it| Some(it.name.as_ref()?.as_str())));
            bail!("no node is named {name:?}{}", did_you_mean(name, &names))
        }
        _ => {
            let addresses = Vec::from_iter(meant.iter().map(|node| node.address.to_string()));
            bail!("several nodes are named {name:?}; choose one of {}", addresses.join(", "))
        }
    }
}

fn table(route: &Route) -> Result<()> {
    let rows = route.hops.iter().zip(1..).map(|(hop, number): (_, u32)| {
        let remark = match hop.loss {
            None => "no figures came back",
            Some(_) if hop.weakest => "<- weakest",
            Some(_) => "",
        };
        [
            number.to_string(),
            name_cell(hop.name.clone()),
            hop.address.to_string(),
            name_cell(hop.interface.clone()),
            with_unit(hop.signal_dbm, "dBm"),
            with_unit(hop.rate_mbit_s, "Mb/s"),
            output::percent(hop.loss),
            with_unit(hop.delay_ms.map(|delay| format!("{delay:.1}")), "ms"),
            remark.into(),
        ]
    });
    output::table(
        ["HOP", "TO", "ADDRESS", "INTERFACE", "SIGNAL", "RATE", "LOSS", "DELAY", ""],
        rows,
    )
}
