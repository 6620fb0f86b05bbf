use anyhow::Result;

use super::{inspect, output};
use crate::lab::Software;
use crate::lab::demo::{Demo, GAP, SINK, SOURCE};
use crate::routing::Addr;

const RING: &str = r"
      1 ----- 2
     /         \
    0           3      Node n has the address 10.77.0.(n+1)
     \         /       and hears only its two neighbours.
      5 ----- 4
";

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    software: Software,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let protocol = args.software.selection()?;
    let what = protocol.as_ref().map_or("your daemon".into(), |protocol| {
        format!("manetd --proto {}", protocol.descriptor.name)
    });
    let mut demo = Demo::start(&args.software)?;
    output::line(format_args!(
        "Six network namespaces, each running {what} on its own wlan0:\n{RING}"
    ))?;
    let rate = 1000 / GAP.as_millis();
    output::line(format_args!(
        "Node {SOURCE} sends {rate} UDP datagrams a second to node {SINK} ({}).",
        Addr::of_node(SINK)
    ))?;
    let connected = demo.connect()?;
    output::line(format_args!(
        "The first arrived {:.2} s after the daemons started.\n",
        connected.as_secs_f64()
    ))?;
    let show = |demo: &mut Demo, title: &str| {
        let path = demo.path()?;
        if protocol.is_some() {
            output::line(format_args!("Routes at node {SOURCE}:"))?;
            inspect::routes(demo.routes()?)?;
        }
        output::line(format_args!("\n{title}: {}", path.map(|node| node.to_string()).join(" -> ")))
            .map(|()| path)
    };
    let [_, a, b, _] = show(&mut demo, "Path in use")?;
    output::line(format_args!(
        "Cutting the link between {a} and {b}, silently, as if they had moved apart."
    ))?;
    let outage = demo.cut(a, b)?;
    output::line("")?;
    show(&mut demo, "New path")?;
    output::line(format_args!(
        "Outage: {:.2} s, with {} datagrams lost.",
        outage.longest_gap.as_secs_f64(),
        outage.lost
    ))
}
