//! `status`, `routes`, `neighbours` and `monitor`: questions to the running daemon.

use std::collections::BTreeMap;

use anyhow::{Result, bail};

use super::output::{self, or_dash};
use crate::daemon::control::report::{MonitorEvent, MulticastRow, NeighbourRow, RouteRow, Status};
use crate::daemon::control::{Request, client};
use crate::node::name::Name;

/// `status` names so many lost nodes.
const MOST_LOST: usize = 6;

#[derive(clap::Args)]
#[group(id = "inspect")]
pub(super) struct Args {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Ask the daemon on this interface, if several are running
    #[arg(long, short, value_name = "IFACE")]
    interface: Option<String>,
}

impl Args {
    pub fn daemon(&self) -> Result<client::Daemon> {
        client::find(self.interface.as_deref())
    }
}

pub(super) fn run(request: Request, args: &Args) -> Result<()> {
    let daemon = args.daemon()?;
    match request {
        Request::Monitor => {
            for line in daemon.lines(request)? {
                let entry: MonitorEvent = serde_json::from_str(&line?)?;
                let MonitorEvent { uptime_s, event, subject, detail } = &entry;
                let text = output::printable(&format!(
                    "{uptime_s:10.3}  {event:9}  {subject:18}  {detail}"
                ));
                if args.json { output::json(&entry) } else { output::line(text.trim_end()) }?;
            }
            bail!("the daemon has stopped")
        }
        Request::Status if !args.json => status(daemon.ask(request)?),
        Request::Routes if !args.json => routes(daemon.ask(request)?),
        Request::Neighbours if !args.json => neighbours(daemon.ask(request)?),
        _ => output::json(&daemon.ask::<serde_json::Value>(request)?),
    }
}

fn status(status: Status) -> Result<()> {
    let Status { version, pid, proto, profile, forwarding, counters, .. } = &status;
    let uptime = humantime::format_duration(std::time::Duration::from_secs(status.uptime_s as u64));
    let counts = |counts: &BTreeMap<String, u64>| {
        counts
            .iter()
            .map(|(name, count)| format!("{} {count}", name.replace('_', " ")))
            .collect::<Vec<_>>()
            .join(", ")
    };
    output::line(format_args!("{}\n", output::printable(&status.verdict)))?;
    let more = if status.lost.len() > MOST_LOST { ", and more" } else { "" };
    let mut rows = Vec::from_iter(status.problems.iter().map(|it| ("PROBLEM", it.clone())));
    rows.extend(status.warnings.iter().map(|warning| ("Warning", warning.clone())));
    rows.extend([
        ("Daemon", format!("manetd {version}, process {pid}, up {uptime}")),
        ("Protocol", format!("{proto}, {profile} profile, {forwarding} forwarding")),
        ("Name", status.hostname.clone().unwrap_or_default().to_string()),
        (
            "Address",
            status.address.map_or("none yet".into(), |address| {
                format!("{address} in {}", status.mesh.join(", "))
            }),
        ),
    ]);
    rows.extend(
        status.interfaces.iter().map(|row| ("Interface", format!("{}: {}", row.name, row.state))),
    );
    rows.extend(
        status.clients.iter().map(|row| ("Clients", format!("{}: {}", row.name, row.state))),
    );
    rows.extend(status.position.iter().map(|row| {
        let (latitude, longitude) = (or_dash(row.latitude, 6), or_dash(row.longitude, 6));
        let fix = row.speed.map(|speed| {
            format!("{latitude},{longitude}, {speed:.1} m/s, heading {}°", or_dash(row.heading, 0))
        });
        (
            "Position",
            format!(
                "{} ({}: {})",
                fix.as_deref().unwrap_or("unknown, so routing floods"),
                row.source,
                row.state
            ),
        )
    }));
    rows.extend([
        (
            "Keys",
            match status.key_fingerprints.join(", ") {
                all if all.is_empty() => {
                    "none: anyone in range can read the mesh and use it".into()
                }
                all if status.encrypted => format!("{all}; everything is encrypted"),
                all => format!("{all}; nothing is encrypted, because of --plaintext"),
            },
        ),
        ("Announces", announced(&status)),
        ("Uplink", status.uplink.clone().unwrap_or_default()),
        ("Accepts", status.accept.join(", ")),
        (
            "Gateway",
            match (status.gateway, &status.gateway_name) {
                (Some(address), Some(name)) => format!("{name} ({address})"),
                (address, _) => address.map(|it| it.to_string()).unwrap_or_default(),
            },
        ),
        ("Multicast", status.multicast.as_ref().map(multicast).unwrap_or_default()),
        ("Neighbours", status.neighbours.to_string()),
        (
            "Lost nodes",
            Vec::from_iter(status.lost.iter().take(MOST_LOST).map(ToString::to_string)).join(", ")
                + more,
        ),
        ("Routes", status.routes.to_string()),
        (
            "Sent",
            counts(
                &counters.sent.iter().map(|(kind, sent)| (kind.clone(), sent.packets)).collect(),
            ),
        ),
        ("Events", counts(&counters.events)),
        ("Rejected", counts(&counters.rejected)),
        ("Dropped", counts(&counters.dropped)),
    ]);
    output::table(
        ["", ""],
        rows.into_iter()
            .filter(|row| !row.1.is_empty())
            .map(|(name, value)| [name.to_owned(), value]),
    )
}

fn announced(status: &Status) -> String {
    let lacks_uplink = status.uplink.as_deref() == Some("none");
    let offered = status.announce.iter().filter(|it| !(lacks_uplink && *it == "0.0.0.0/0"));
    Vec::from_iter(offered.map(String::as_str)).join(", ")
}

fn multicast(row: &MulticastRow) -> String {
    if row.groups.is_empty() {
        return "none".into();
    }
    let mut parts =
        vec![row.groups.join(", "), format!("{} kbit/s for each node", row.rate_kbit_s)];
    parts.push(if row.relay { "relaying" } else { "not needed as a relay" }.into());
    parts.extend(row.lans.iter().map(|lan| match lan.forwarding {
        true => format!("forwarding for {}", lan.name),
        false => format!("standby for {}", lan.name),
    }));
    parts.extend(row.rate_limited.iter().map(|origin| format!("{origin} is over the limit")));
    parts.join("; ")
}

pub(super) fn routes(routes: Vec<RouteRow>) -> Result<()> {
    let rows = routes.into_iter().map(|route| {
        let (next_hop, interface) =
            (route.next_hop.map(|address| address.to_string()), route.interface);
        let [next_hop, interface] =
            [next_hop, interface].map(|cell| cell.unwrap_or_else(|| "-".into()));
        let (hops, cost, sequence) =
            (or_dash(route.hops, 0), or_dash(route.cost, 2), or_dash(route.sequence, 0));
        [
            route.destination,
            name_cell(route.name),
            next_hop,
            interface,
            hops,
            cost,
            sequence,
            route.state,
            route.detail,
        ]
    });
    output::table(
        [
            "DESTINATION",
            "NAME",
            "NEXT HOP",
            "INTERFACE",
            "HOPS",
            "COST",
            "SEQUENCE",
            "STATE",
            "DETAIL",
        ],
        rows,
    )
}

fn neighbours(neighbours: Vec<NeighbourRow>) -> Result<()> {
    let rows = neighbours.into_iter().map(|NeighbourRow { link, name, interface }| {
        let info = link.info;
        let quality = output::percent(info.quality);
        let heard = format!("{:.1} s ago", info.heard_s);
        [
            info.address.to_string(),
            name_cell(name),
            interface.unwrap_or_else(|| "-".into()),
            info.state,
            quality,
            or_dash(info.cost, 2),
            with_unit(link.signal_dbm.map(f32::round), "dBm"),
            with_unit(link.rate_mbit_s.map(|rate| (rate * 10.0).round() / 10.0), "Mb/s"),
            with_unit(link.airtime_us, "µs"),
            heard,
        ]
    });
    output::table(
        [
            "NEIGHBOUR",
            "NAME",
            "INTERFACE",
            "STATE",
            "QUALITY",
            "COST",
            "SIGNAL",
            "RATE",
            "AIRTIME",
            "HEARD",
        ],
        rows,
    )
}

pub(super) fn name_cell(name: Option<Name>) -> String {
    name.map_or("-".into(), |name| name.to_string())
}

pub(super) fn with_unit(value: Option<impl std::fmt::Display>, unit: &str) -> String {
    value.map_or("-".into(), |value| format!("{value} {unit}"))
}
