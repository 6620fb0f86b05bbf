//! The figures of a run that can be plotted, tested and tabulated, by name.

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

pub(super) const SCALARS: [Measure; 20] = [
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
        (run.delivered > 0).then(|| run.data_transmissions as f64 / run.delivered as f64)
    }),
    measure("hops", "Mean hops", |run| run.hops),
    measure("shortest_hops", "Fewest possible hops", |run| run.shortest_hops),
    measure("extra_hops", "Hops beyond the fewest", |run| run.extra_hops),
    measure("throughput_kbit_s", "Throughput (kbit/s)", |run| Some(run.throughput_kbit_s)),
    measure("energy_j", "Energy used (J)", |run| run.energy_j),
];

/// Figures that are curves for one point, and not one number.
pub(super) const HOP_DISTRIBUTION: &str = "hop_distribution";
pub(super) const DELAY_DISTRIBUTION: &str = "delay_distribution";
/// Followed by a kind of message, or a reason for a drop.
pub(super) const MESSAGES: &str = "messages_";
pub(super) const DROPS: &str = "drops_";

pub(super) fn check_name(name: &str) -> Result<String, String> {
    let known: Vec<_> = SCALARS
        .iter()
        .map(|measure| measure.name)
        .chain([HOP_DISTRIBUTION, DELAY_DISTRIBUTION])
        .collect();
    if known.contains(&name) || name.starts_with(MESSAGES) || name.starts_with(DROPS) {
        return Ok(name.to_owned());
    }
    Err(format!("there is no metric {name:?}{}", did_you_mean(name, &known)))
}

pub(super) fn label(name: &str) -> String {
    let of_kind =
        |prefix, what| Some(format!("{what}: {}", name.strip_prefix(prefix)?.replace('_', " ")));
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
