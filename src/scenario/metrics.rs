//! The results of one run, simulated or real. docs/reference/simulator.md defines each figure.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Scenario;
use super::details::{Breakdown, Details, kbit_s, percentile, ratio};
use super::multicast::MulticastResults;

/// The percentiles of delay that are reported.
const PERCENTILES: [u8; 13] = [1, 5, 10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 99];

/// What a driver counts as it goes.
#[derive(Debug)]
pub(crate) struct Tally {
    pub breakdown: Breakdown,
    sent: u64,
    pub in_flight: u64,
    pub drops: BTreeMap<&'static str, u64>,
    pub control: BTreeMap<Cow<'static, str>, Count>,
    /// ARP, probes and the tunnel's acknowledgements.
    pub link: Count,
    pub services: BTreeMap<&'static str, Count>,
    pub data_transmissions: u64,
    pub mac_acknowledgements: u64,
    pub route_changes: u64,
    /// The part of all nodes' energy that went on routing messages, and on data.
    pub energy_control_j: Option<f64>,
    pub energy_data_j: Option<f64>,
    pub tcp_retransmissions: u64,
    /// The packets that had a path when they were sent, if the driver knows, and those of them that arrived.
    pub connected: Option<u64>,
    pub connected_delivered: u64,
    pub mean_degree: Option<f64>,
    pub link_lifetime_s: Option<f64>,
    delays_ms: Vec<f32>,
    delivered_bytes: u64,
    hops: BTreeMap<u32, u64>,
    /// Hops taken and fewest possible, summed over the packets for which both are known, and how many those are.
    compared: (u64, u64, u64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Count {
    pub packets: u64,
    pub bytes: u64,
}

impl Count {
    pub fn add(&mut self, bytes: usize) {
        *self += Self { packets: 1, bytes: bytes as u64 };
    }
}

impl std::ops::AddAssign for Count {
    fn add_assign(&mut self, more: Self) {
        self.packets += more.packets;
        self.bytes += more.bytes;
    }
}

/// A ratio whose denominator is zero is `None`, and `null` in JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Metrics {
    pub sent: u64,
    pub delivered: u64,
    pub dropped: u64,
    pub in_flight: u64,
    pub pdf: Option<f64>,
    pub delay_ms: Option<f64>,
    /// By percentile; 100 is the longest.
    pub delay_percentiles_ms: BTreeMap<u8, f64>,
    pub control_packets: u64,
    pub control_bytes: u64,
    pub control: BTreeMap<String, Count>,
    pub link_packets: u64,
    pub link_bytes: u64,
    pub nrl: Option<f64>,
    pub overhead_ratio: Option<f64>,
    pub data_transmissions: u64,
    pub hops: Option<f64>,
    pub shortest_hops: Option<f64>,
    pub extra_hops: Option<f64>,
    pub hop_counts: BTreeMap<u32, u64>,
    pub throughput_kbit_s: f64,
    pub route_changes: u64,
    pub energy_j: Option<f64>,
    pub drops: BTreeMap<String, u64>,
    // A run log may predate these.
    #[serde(default)]
    pub tcp_bytes: u64,
    #[serde(default)]
    pub tcp_goodput_kbit_s: f64,
    #[serde(default)]
    pub tcp_retransmissions: u64,
    pub jitter_ms: Option<f64>,
    pub fairness: Option<f64>,
    pub energy_control_j: Option<f64>,
    pub energy_data_j: Option<f64>,
    #[serde(flatten)]
    pub connectivity: Connectivity,
    /// What the daemon's services sent, by kind, in a run that has them. `control` leaves it out.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub services: BTreeMap<String, Count>,
    /// Only for a run with multicast flows, which the figures above leave out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub multicast: Option<Box<MulticastResults>>,
    /// What the scenario's files say that the run leaves out or changes.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// A sweep keeps them only on request.
    #[serde(flatten)]
    pub details: Option<Box<Details>>,
}

/// What the network allowed, whatever the protocol. The lab and earlier releases have none of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Connectivity {
    pub connected_pct: Option<f64>,
    pub pdf_connected: Option<f64>,
    pub mean_degree: Option<f64>,
    pub link_lifetime_s: Option<f64>,
}

impl Metrics {
    /// Apart from what a stored run may lack, and the wording of warnings.
    pub fn has_same_figures(&self, other: &Self) -> bool {
        let both_know = [self, other].iter().all(|run| run.connectivity != Connectivity::default());
        let figures = |run: &Self| Self {
            connectivity: if both_know { run.connectivity } else { Connectivity::default() },
            details: None,
            warnings: Vec::new(),
            ..run.clone()
        };
        figures(self) == figures(other)
    }
}

/// The first arrival of a data packet.
pub(crate) struct Delivery {
    pub flow: usize,
    pub sent_s: f64,
    pub delay_s: f64,
    pub payload: u32,
    pub hops: u32,
    pub shortest: Option<u32>,
}

impl Tally {
    pub fn new(scenario: &Scenario) -> Self {
        Self {
            breakdown: Breakdown::new(scenario),
            sent: 0,
            in_flight: 0,
            drops: BTreeMap::new(),
            control: BTreeMap::new(),
            link: Count::default(),
            services: BTreeMap::new(),
            data_transmissions: 0,
            mac_acknowledgements: 0,
            route_changes: 0,
            energy_control_j: None,
            energy_data_j: None,
            tcp_retransmissions: 0,
            connected: None,
            connected_delivered: 0,
            mean_degree: None,
            link_lifetime_s: None,
            delays_ms: Vec::new(),
            delivered_bytes: 0,
            hops: BTreeMap::new(),
            compared: (0, 0, 0),
        }
    }

    pub fn send(&mut self, flow: usize, time_s: f64) {
        self.sent += 1;
        self.breakdown.send(flow, time_s);
    }

    pub fn deliver(
        &mut self,
        Delivery { flow, sent_s, delay_s, payload, hops, shortest }: Delivery,
    ) {
        self.breakdown.deliver(flow, sent_s, delay_s, payload);
        self.delays_ms.push((delay_s * 1e3) as f32);
        self.delivered_bytes += u64::from(payload);
        *self.hops.entry(hops).or_default() += 1;
        if let Some(shortest) = shortest {
            let (taken, fewest, packets) = self.compared;
            self.compared = (taken + u64::from(hops), fewest + u64::from(shortest), packets + 1);
        }
    }

    pub fn finish(mut self, scenario: &Scenario) -> Metrics {
        let (jitter_ms, details) = (self.breakdown.jitter_ms(), self.breakdown.finish());
        let tcp_bytes = details.per_flow.iter().filter_map(|flow| flow.tcp_bytes).sum();
        self.delays_ms.sort_unstable_by(f32::total_cmp);
        let delivered = self.delays_ms.len() as u64;
        let control_packets = self.control.values().map(|count| count.packets).sum();
        let (taken, fewest, compared) = self.compared;
        Metrics {
            sent: self.sent,
            delivered,
            dropped: self.drops.values().sum(),
            in_flight: self.in_flight,
            pdf: ratio(100.0 * delivered as f64, self.sent),
            delay_ms: ratio(self.delays_ms.iter().copied().map(f64::from).sum(), delivered),
            delay_percentiles_ms: PERCENTILES
                .into_iter()
                .chain([100])
                .filter_map(|rank| Some((rank, percentile(&self.delays_ms, rank)?)))
                .collect(),
            control_packets,
            control_bytes: self.control.values().map(|count| count.bytes).sum(),
            control: self.control.iter().map(|(kind, &count)| (kind.to_string(), count)).collect(),
            link_packets: self.link.packets,
            link_bytes: self.link.bytes,
            nrl: ratio(control_packets as f64, delivered),
            overhead_ratio: ratio(
                (control_packets + self.mac_acknowledgements) as f64,
                self.data_transmissions,
            ),
            data_transmissions: self.data_transmissions,
            hops: ratio(
                self.hops.iter().map(|(&hops, &count)| f64::from(hops) * count as f64).sum(),
                delivered,
            ),
            shortest_hops: ratio(fewest as f64, compared),
            extra_hops: ratio(taken as f64 - fewest as f64, compared),
            hop_counts: self.hops,
            throughput_kbit_s: kbit_s(self.delivered_bytes, scenario.counted()),
            route_changes: self.route_changes,
            energy_j: details.per_node.iter().map(|node| node.energy_j).sum(),
            drops: self.drops.iter().map(|(&reason, &count)| (reason.to_owned(), count)).collect(),
            tcp_bytes,
            tcp_goodput_kbit_s: kbit_s(tcp_bytes, scenario.counted()),
            tcp_retransmissions: self.tcp_retransmissions,
            jitter_ms,
            fairness: details.fairness(),
            energy_control_j: self.energy_control_j,
            energy_data_j: self.energy_data_j,
            connectivity: Connectivity {
                connected_pct: self.connected.and_then(|it| ratio(100.0 * it as f64, self.sent)),
                pdf_connected: (self.connected)
                    .and_then(|it| ratio(100.0 * self.connected_delivered as f64, it)),
                mean_degree: self.mean_degree,
                link_lifetime_s: self.link_lifetime_s,
            },
            services: self
                .services
                .iter()
                .map(|(&kind, &count)| (kind.to_owned(), count))
                .collect(),
            multicast: None,
            warnings: scenario.notes.warnings.clone(),
            details: Some(Box::new(details)),
        }
    }
}
