//! `lab status`.

use anyhow::Result;

use crate::cli::output;
use crate::lab::requests::{ClientStatus, LabStatus, LinkStatus};

pub(super) fn print(status: &LabStatus) -> Result<()> {
    let rows = status.nodes.iter().map(|node| {
        let marked = |way: &LinkStatus| {
            format!("{}{}", way.from, if way.quality.is_perfect() { "" } else { "*" })
        };
        let hears: Vec<_> =
            status.links.iter().filter(|way| way.to == node.id).map(marked).collect();
        [
            node.id.clone(),
            node.address.to_string(),
            node.daemon.clone(),
            node.frames.to_string(),
            hears.join(" "),
        ]
    });
    output::table(["NODE", "ADDRESS", "DAEMON", "FRAMES", "HEARS"], rows)?;
    output::line("")?;
    if status.links.iter().any(|way| !way.quality.is_perfect()) {
        output::line("* with loss, delay or a rate; --json has the figures")?;
    }
    if !status.cuts.is_empty() {
        let cuts: Vec<_> = status.cuts.iter().map(|(from, to)| format!("{from} -> {to}")).collect();
        output::line(output::printable(&format!("Cut: {}", cuts.join(", "))))?;
    }
    for node in &status.nodes {
        if let Some(state) = node.uplink.map(|is_in| if is_in { "up" } else { "down" }) {
            output::line(output::printable(&format!("The uplink of {} is {state}", node.id)))?;
        }
    }
    for ClientStatus { name, node, address } in &status.clients {
        let address = address.map_or("no address".into(), |it| it.to_string());
        output::line(output::printable(&format!("{name} is at {node}, with {address}")))?;
    }
    let folder = status.nodes.first().and_then(|node| node.log.parent()).unwrap_or("".as_ref());
    output::line(format_args!(
        "Up for {:.0} s as process {}; the logs are in {}",
        status.uptime_s,
        status.pid,
        folder.display()
    ))
}
