//! The results of a run, printed alike for `sim` and `lab run`.

use anyhow::Result;
use serde::Serialize;

use super::output::{self, or_dash};
use crate::scenario::Scenario;
use crate::scenario::metrics::Metrics;
use crate::scenario::read::Format;

#[derive(Serialize)]
pub(super) struct Run<'a> {
    proto: &'a str,
    profile: Option<String>,
    nodes: usize,
    flows: usize,
    duration_s: f64,
    warm_up_s: f64,
    seed: u64,
    movement_format: Option<Format>,
    version: &'static str,
    #[serde(flatten)]
    metrics: &'a Metrics,
}

impl<'a> Run<'a> {
    pub fn new(
        proto: &'a str,
        profile: Option<String>,
        scenario: &Scenario,
        metrics: &'a Metrics,
    ) -> Self {
        let (nodes, flows) = (scenario.movement.len(), scenario.traffic.flows.len());
        Self {
            proto,
            profile,
            nodes,
            flows,
            duration_s: scenario.counted(),
            warm_up_s: scenario.warm_up,
            seed: scenario.seed,
            movement_format: scenario.notes.recognised.as_ref().map(|it| it.0),
            version: crate::VERSION,
            metrics,
        }
    }

    pub fn title(&self) -> String {
        let profile =
            self.profile.as_ref().map_or_else(String::new, |profile| format!(" ({profile})"));
        let Self { proto, nodes, flows, duration_s, warm_up_s, seed, .. } = self;
        let warm_up = if *warm_up_s > 0.0 {
            format!(" after {warm_up_s} s of warm-up")
        } else {
            String::new()
        };
        format!(
            "{proto}{profile}: {nodes} nodes, {flows} flows, {duration_s} s{warm_up}, seed {seed}"
        )
    }

    pub fn print(&self, json: bool) -> Result<()> {
        if json {
            return output::json(self);
        }
        let m = self.metrics;
        let detail = |parts: Vec<String>| {
            if parts.is_empty() { String::new() } else { format!(": {}", parts.join(", ")) }
        };
        let percentile = |rank| or_dash(m.delay_percentiles_ms.get(&rank), 1);
        let drops = detail(
            m.drops
                .iter()
                .map(|(reason, count)| format!("{} {count}", reason.replace('_', " ")))
                .collect(),
        );
        let kinds = detail(
            m.control
                .iter()
                .map(|(kind, count)| format!("{} {}", kind.replace('_', " "), count.packets))
                .collect(),
        );
        let rows = [
            (
                "Delivered",
                format!(
                    "{} of {} packets ({}%), {:.1} kbit/s",
                    m.delivered,
                    m.sent,
                    or_dash(m.pdf, 2),
                    m.throughput_kbit_s
                ),
            ),
            ("Dropped", format!("{}{drops}", m.dropped)),
            ("In flight", m.in_flight.to_string()),
            (
                "Delay",
                format!(
                    "{} ms mean, {} median, {} at 95%, {} at 99%",
                    or_dash(m.delay_ms, 1),
                    percentile(50),
                    percentile(95),
                    percentile(99)
                ),
            ),
            (
                "Hops",
                format!(
                    "{} mean, {} at best; {} data transmissions",
                    or_dash(m.hops, 2),
                    or_dash(m.shortest_hops, 2),
                    m.data_transmissions
                ),
            ),
            ("Control", format!("{} packets, {} bytes{kinds}", m.control_packets, m.control_bytes)),
            (
                "Link",
                format!(
                    "{} packets, {} bytes of ARP, probes and acknowledgements",
                    m.link_packets, m.link_bytes
                ),
            ),
            (
                "Overhead",
                format!(
                    "NRL {}, overhead ratio {}",
                    or_dash(m.nrl, 3),
                    or_dash(m.overhead_ratio, 3)
                ),
            ),
        ];
        let spread =
            format!("{} ms jitter, fairness {}", or_dash(m.jitter_ms, 1), or_dash(m.fairness, 3));
        let has_tcp =
            m.details.iter().flat_map(|it| &it.per_flow).any(|flow| flow.tcp_bytes.is_some());
        let tcp = format!(
            "{} bytes in order, {:.1} kbit/s; {} retransmissions",
            m.tcp_bytes, m.tcp_goodput_kbit_s, m.tcp_retransmissions
        );
        let (control, data) = (or_dash(m.energy_control_j, 1), or_dash(m.energy_data_j, 1));
        let energy = m
            .energy_j
            .map(|joules| format!("{joules:.3} J in all: {control} for control, {data} for data"));
        let multicast = m.multicast.as_ref().map(|it| {
            let worst = it.per_receiver.iter().filter_map(|each| each.pdf).reduce(f64::min);
            let delivery = format!(
                "{} datagrams reached {}% of their receivers, {}% at the worst one; {} duplicates, {} over the rate limit",
                it.sent, or_dash(it.pdf, 2), or_dash(worst, 2), it.duplicates, it.rate_limited
            );
            let cost = format!(
                "{} transmissions and {} bytes for each; {} ms mean delay, {} at 95%",
                or_dash(it.transmissions, 1), or_dash(it.bytes, 0), or_dash(it.delay_ms, 1), or_dash(it.delay_p95_ms, 1)
            );
            [("Multicast", delivery), ("", cost)]
        });
        let network = &m.connectivity;
        let paths = network.connected_pct.map(|share| {
            let delivered = or_dash(network.pdf_connected, 2);
            format!("{share:.2}% of packets had a path, and {delivered}% of those arrived")
        });
        let topology = network.mean_degree.map(|degree| match network.link_lifetime_s {
            Some(lifetime) => {
                format!("{degree:.1} neighbours a node; a link lasts {lifetime:.1} s")
            }
            None => format!("{degree:.1} neighbours a node; no link breaks"),
        });
        let services = (!m.services.is_empty()).then(|| {
            let each = m.services.iter().map(|(kind, count)| format!("{kind} {}", count.bytes));
            let bytes: u64 = m.services.values().map(|count| count.bytes).sum();
            format!("{bytes} bytes{}", detail(each.collect()))
        });
        let more = [
            services.map(|it| ("Services", it)),
            paths.map(|it| ("Connected", it)),
            topology.map(|it| ("Topology", it)),
            Some(("Flows", spread)),
            has_tcp.then_some(("TCP", tcp)),
            energy.map(|it| ("Energy", it)),
        ];
        output::line(format_args!("{}\n", self.title()))?;
        output::table(
            ["", ""],
            rows.into_iter()
                .chain(more.into_iter().flatten())
                .chain(multicast.into_iter().flatten())
                .map(|(name, value)| [name.to_owned(), value]),
        )
    }
}
