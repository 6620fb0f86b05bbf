//! The figures of a run that can be plotted, tested and tabulated, by name.

use crate::node::events::kind;
use crate::protocols::Descriptor;
use crate::routing::Set;
use crate::scenario::details::Details;
use crate::scenario::metrics::Metrics;
use crate::suggest::did_you_mean;

pub(super) struct Measure {
    pub name: &'static str,
    pub label: &'static str,
    pub of: fn(&Metrics) -> Option<f64>,
}

const fn measure(
    name: &'static str,
    label: &'static str,
    of: fn(&Metrics) -> Option<f64>,
) -> Measure {
    Measure { name, label, of }
}

fn count(count: u64) -> Option<f64> {
    Some(count as f64)
}

fn per(amount: f64, packets: u64) -> Option<f64> {
    (packets > 0).then(|| amount / packets as f64)
}

pub(super) const SCALARS: [Measure; 47] = [
    measure("sent", "Packets sent", |run| count(run.sent)),
    measure("delivered", "Packets delivered", |run| count(run.delivered)),
    measure("dropped", "Packets dropped", |run| count(run.dropped)),
    measure("in_flight", "Packets in flight at the end", |run| count(run.in_flight)),
    measure("pdf", "Delivery (%)", |run| run.pdf),
    measure("delay_ms", "Mean delay (ms)", |run| run.delay_ms),
    measure("delay_p50_ms", "Median delay (ms)", |run| run.delay_percentiles_ms.get(&50).copied()),
    measure("delay_p95_ms", "95th percentile of delay (ms)", |run| {
        run.delay_percentiles_ms.get(&95).copied()
    }),
    measure("control_packets", "Control packets", |run| count(run.control_packets)),
    measure("control_bytes", "Control bytes", |run| count(run.control_bytes)),
    measure("link_packets", "ARP, probes and acknowledgements", |run| count(run.link_packets)),
    measure("nrl", "Control packets per delivery", |run| run.nrl),
    measure("overhead_ratio", "Overhead ratio", |run| run.overhead_ratio),
    measure("data_transmissions", "Data transmissions", |run| count(run.data_transmissions)),
    measure("data_load", "Data transmissions per delivery", |run| {
        per(run.data_transmissions as f64, run.delivered)
    }),
    measure("hops", "Mean hops", |run| run.hops),
    measure("shortest_hops", "Fewest possible hops", |run| run.shortest_hops),
    measure("extra_hops", "Hops beyond the fewest", |run| run.extra_hops),
    measure("throughput_kbit_s", "Throughput (kbit/s)", |run| Some(run.throughput_kbit_s)),
    measure("energy_j", "Energy used (J)", |run| run.energy_j),
    measure("energy_control_j", "Energy for routing messages (J)", |run| run.energy_control_j),
    measure("energy_data_j", "Energy for data (J)", |run| run.energy_data_j),
    measure("jitter_ms", "Jitter (ms)", |run| run.jitter_ms),
    measure("fairness", "Fairness (Jain's index)", |run| run.fairness),
    measure("tcp_bytes", "Bytes delivered by TCP", |run| count(run.tcp_bytes)),
    measure("tcp_goodput_kbit_s", "TCP goodput (kbit/s)", |run| Some(run.tcp_goodput_kbit_s)),
    measure("tcp_retransmissions", "TCP retransmissions", |run| count(run.tcp_retransmissions)),
    measure("delay_p99_ms", "99th percentile of delay (ms)", |run| {
        run.delay_percentiles_ms.get(&99).copied()
    }),
    measure("delay_max_ms", "Longest delay (ms)", |run| {
        run.delay_percentiles_ms.get(&100).copied()
    }),
    measure("one_hop_packets", "Packets delivered in one hop", |run| {
        count(run.hop_counts.get(&1).copied().unwrap_or(0))
    }),
    measure("control_per_packet", "Control packets per packet sent", |run| {
        per(run.control_packets as f64, run.sent)
    }),
    measure("data_per_packet", "Data transmissions per packet sent", |run| {
        per(run.data_transmissions as f64, run.sent)
    }),
    measure("energy_control_per_delivery_mj", "Routing energy per delivery (mJ)", |run| {
        per(1e3 * run.energy_control_j?, run.delivered)
    }),
    measure("multicast_pdf", "Multicast delivery (%)", |run| run.multicast.as_ref()?.pdf),
    measure("multicast_delay_p95_ms", "95th percentile of multicast delay (ms)", |run| {
        run.multicast.as_ref()?.delay_p95_ms
    }),
    measure("multicast_transmissions", "Transmissions per multicast datagram", |run| {
        run.multicast.as_ref()?.transmissions
    }),
    measure("connected_pct", "Packets that had a path (%)", |run| run.connectivity.connected_pct),
    measure("pdf_connected", "Delivery given a path (%)", |run| run.connectivity.pdf_connected),
    measure("mean_degree", "Neighbours of a node", |run| run.connectivity.mean_degree),
    measure("link_lifetime_s", "Link lifetime (s)", |run| run.connectivity.link_lifetime_s),
    measure("service_bytes", "Bytes of the services", |run| service_bytes(run, None)),
    measure("directory_bytes", "Bytes of announcements", |run| {
        service_bytes(run, Some(kind::ANNOUNCEMENT))
    }),
    measure("address_bytes", "Bytes of address probes", |run| {
        service_bytes(run, Some(kind::ADDRESS))
    }),
    measure("name_bytes", "Bytes of requests for names", |run| {
        service_bytes(run, Some(kind::NAME))
    }),
    measure("transit_bytes", "Bytes of requests for routes", |run| {
        service_bytes(run, Some(kind::TRANSIT))
    }),
    measure("clients_bytes", "Bytes of claims for clients", |run| {
        service_bytes(run, Some(kind::CLIENTS))
    }),
    measure("challenge_bytes", "Bytes of challenges", |run| {
        service_bytes(run, Some(kind::CHALLENGE))
    }),
];

/// Of one kind or of all, in a run that has services.
fn service_bytes(run: &Metrics, only: Option<&str>) -> Option<f64> {
    let counted = run.services.iter().filter(|(kind, _)| only.is_none_or(|only| only == *kind));
    count(counted.map(|(_, count)| count.bytes).sum()).filter(|_| !run.services.is_empty())
}

/// Each x, with its y if there is one.
type Points = Vec<(f64, Option<f64>)>;

/// A figure that is drawn from a run's details.
pub(super) struct Curve {
    pub name: &'static str,
    pub x_label: &'static str,
    pub y_label: &'static str,

    pub of: fn(&Details) -> Points,
}

/// Flows and nodes differ from run to run, so they are compared by rank.
fn ranked(values: impl Iterator<Item = Option<f64>>) -> Points {
    let mut values = Vec::from_iter(values.flatten());
    values.sort_by(f64::total_cmp);
    (1..).map(f64::from).zip(values.into_iter().map(Some)).collect()
}

const TIME: &str = "Time (s)";
const FLOWS: &str = "Flows, from the lowest";
const NODES: &str = "Nodes, from the lowest";

pub(super) const CURVES: [Curve; 6] = [
    Curve {
        name: "delivery_over_time",
        x_label: TIME,
        y_label: "Delivery (%)",
        of: |run| run.timeline.iter().map(|it| (it.t_s, it.pdf)).collect(),
    },
    Curve {
        name: "throughput_over_time",
        x_label: TIME,
        y_label: "Throughput (kbit/s)",
        of: |run| run.timeline.iter().map(|it| (it.t_s, Some(it.throughput_kbit_s))).collect(),
    },
    Curve {
        name: "delivery_per_flow",
        x_label: FLOWS,
        y_label: "Delivery (%)",
        of: |run| ranked(run.per_flow.iter().map(|it| it.pdf)),
    },
    Curve {
        name: "throughput_per_flow",
        x_label: FLOWS,
        y_label: "Throughput (kbit/s)",
        of: |run| ranked(run.per_flow.iter().map(|it| it.throughput_kbit_s)),
    },
    Curve {
        name: "forwarded_per_node",
        x_label: NODES,
        y_label: "Packets forwarded",
        of: |run| ranked(run.per_node.iter().map(|it| count(it.forwarded))),
    },
    Curve {
        name: "energy_per_node",
        x_label: NODES,
        y_label: "Energy used (J)",
        of: |run| ranked(run.per_node.iter().map(|it| it.energy_j)),
    },
];

pub(super) fn curve(name: &str) -> Option<&'static Curve> {
    CURVES.iter().find(|curve| curve.name == name)
}

pub(super) fn is_scalar(name: &str) -> bool {
    curve(name).is_none() && ![HOP_DISTRIBUTION, DELAY_DISTRIBUTION].contains(&name)
}

/// Figures that are curves for one point, and not one number.
pub(super) const HOP_DISTRIBUTION: &str = "hop_distribution";
pub(super) const DELAY_DISTRIBUTION: &str = "delay_distribution";
/// Followed by a kind of message, or a reason for a drop.
pub(super) const MESSAGES: &str = "messages_";
pub(super) const DROPS: &str = "drops_";

/// What follows [`MESSAGES`] or [`DROPS`] is left to [`check_count`].
pub(super) fn check_name(name: &str) -> Result<String, String> {
    let known: Vec<_> = SCALARS
        .iter()
        .map(|measure| measure.name)
        .chain([HOP_DISTRIBUTION, DELAY_DISTRIBUTION])
        .chain(CURVES.iter().map(|curve| curve.name))
        .collect();
    if known.contains(&name) || name.starts_with(MESSAGES) || name.starts_with(DROPS) {
        return Ok(name.to_owned());
    }
    Err(format!("there is no metric {name:?}{}", did_you_mean(name, &known)))
}

/// Refuses a reason for a drop that does not exist, or a kind of message that none of these sends.
pub(super) fn check_count(name: &str, protocols: &[&Descriptor]) -> Result<(), String> {
    let (prefix, kinds, whose): (_, Set<_>, _) = if name.starts_with(DROPS) {
        (DROPS, crate::sim::drop_reasons().collect(), String::new())
    } else if name.starts_with(MESSAGES) && protocols.iter().all(|it| it.is_built_in()) {
        let names = Vec::from_iter(Set::from_iter(protocols.iter().map(|it| it.name)));
        let whose =
            if names.len() > 2 { String::new() } else { format!(" for {}", names.join(" or ")) };
        (MESSAGES, protocols.iter().flat_map(|it| it.messages).copied().collect(), whose)
    } else {
        return Ok(());
    };
    let known = Vec::from_iter(kinds.iter().map(|kind| format!("{prefix}{kind}")));
    if known.iter().any(|known| known == name) {
        return Ok(());
    }
    Err(format!("there is no metric {name:?}{whose}; choose from {}", known.join(", ")))
}

pub(super) fn label(name: &str) -> String {
    let of_kind = |prefix, what| Some(format!("{what}: {}", spelt_out(name.strip_prefix(prefix)?)));
    let scalar =
        SCALARS.iter().find(|measure| measure.name == name).map(|measure| measure.label.to_owned());
    scalar
        .or_else(|| of_kind(MESSAGES, "Messages"))
        .or_else(|| of_kind(DROPS, "Packets dropped"))
        .unwrap_or_else(|| name.to_owned())
}

pub(super) fn value(name: &str, run: &Metrics) -> Option<f64> {
    if let Some(kind) = name.strip_prefix(MESSAGES) {
        return count(run.control.get(kind).map_or(0, |count| count.packets));
    }
    if let Some(reason) = name.strip_prefix(DROPS) {
        return count(run.drops.get(reason).copied().unwrap_or(0));
    }
    (SCALARS.iter().find(|measure| measure.name == name)?.of)(run)
}

/// A kind of message, or a reason for a drop, as a paper would write it.
fn spelt_out(kind: &str) -> String {
    match kind {
        "rreq" | "rrep" | "rerr" | "rrep_ack" | "arp" | "tc" => {
            kind.replace('_', "-").to_uppercase()
        }
        "beacon" => "hello".into(),
        _ => kind.replace('_', " ").replace("ttl", "TTL"),
    }
}
