//! A run's results for each flow, for each node and over time.

use serde::{Deserialize, Serialize};

use super::Scenario;

/// The timeline has at most about this many intervals.
const INTERVALS: f64 = 100.0;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Details {
    pub per_flow: Vec<FlowResult>,
    pub per_node: Vec<NodeResult>,
    pub timeline: Vec<Interval>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct FlowResult {
    pub flow: usize,
    pub src: u32,
    pub dst: u32,
    pub sent: u64,
    pub delivered: u64,
    pub pdf: Option<f64>,
    pub delay_ms: Option<f64>,
    pub jitter_ms: Option<f64>,
    /// While the flow was on. For TCP it is the goodput.
    pub throughput_kbit_s: Option<f64>,
    pub tcp_bytes: Option<u64>,
    pub tcp_retransmissions: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct NodeResult {
    pub node: u32,
    pub sent: u64,
    pub received: u64,
    /// Frames with other nodes' data.
    pub forwarded: u64,
    pub dropped: u64,
    pub control_packets: u64,
    pub energy_j: Option<f64>,
    pub absent_s: f64,
    pub drops_data: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Interval {
    /// When it starts.
    pub t_s: f64,
    pub sent: u64,
    /// Of those that were sent in it.
    pub delivered: u64,
    pub pdf: Option<f64>,
    /// Of what arrived in it.
    pub throughput_kbit_s: f64,
}

/// The sums behind [`Details`].
#[derive(Debug)]
pub(crate) struct Breakdown {
    pub flows: Vec<FlowTally>,
    pub nodes: Vec<NodeResult>,
    /// Each with the bytes that arrived in it.
    intervals: Vec<(Interval, u64)>,
    interval_s: f64,
    /// When counting starts and ends.
    start_s: f64,
    end_s: f64,
}

#[derive(Debug, Default)]
pub(crate) struct FlowTally {
    pub result: FlowResult,
    ends: [usize; 2],
    active_s: f64,
    bytes: u64,
    delays_s: f64,
    last_delay_s: Option<f64>,
    variations_s: f64,
}

/// Of sorted delays in milliseconds, to the microsecond.
pub(super) fn percentile(delays: &[f32], rank: u8) -> Option<f64> {
    let index = (delays.len() * usize::from(rank)).div_ceil(100).checked_sub(1)?;
    Some((f64::from(delays[index]) * 1e3).round() / 1e3)
}

pub(super) fn ratio(part: f64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part / whole as f64)
}

pub(super) fn kbit_s(bytes: u64, seconds: f64) -> f64 {
    bytes as f64 * 8.0 / 1e3 / seconds
}

impl Breakdown {
    pub fn new(scenario: &Scenario) -> Self {
        let (movement, duration_s) = (&scenario.movement, scenario.counted());
        let (start_s, end_s) = (scenario.warm_up, scenario.duration);
        let index = |id| scenario.index(id);
        let flows = scenario.traffic.flows.iter().enumerate().map(|(number, flow)| FlowTally {
            result: FlowResult {
                flow: number,
                src: flow.source,
                dst: flow.destination,
                tcp_bytes: flow.tcp.map(|_| 0),
                ..FlowResult::default()
            },
            ends: [flow.source, flow.destination].map(index),
            active_s: flow.stop.min(end_s) - flow.start.max(start_s),
            ..FlowTally::default()
        });
        let mut nodes = Vec::from_iter(
            movement.ids.iter().map(|&node| NodeResult { node, ..NodeResult::default() }),
        );
        scenario.dropping.0.iter().for_each(|&id| nodes[index(id)].drops_data = true);
        for switch in &movement.presence {
            let rest = (end_s - switch.time.max(start_s)).max(0.0);
            nodes[index(switch.node)].absent_s += if switch.on { -rest } else { rest };
        }
        let round_lengths =
            (0..).flat_map(|power| [1.0, 2.0, 5.0].map(|it| it * libm::exp10(power.into())));
        let interval_s =
            { round_lengths }.find(|length| length * INTERVALS >= duration_s).unwrap_or(duration_s);
        let intervals = (0..(duration_s / interval_s).ceil() as usize).map(|index| {
            (Interval { t_s: start_s + index as f64 * interval_s, ..Interval::default() }, 0)
        });
        Self {
            flows: flows.collect(),
            nodes,
            intervals: intervals.collect(),
            interval_s,
            start_s,
            end_s,
        }
    }

    fn at(&mut self, time_s: f64) -> &mut (Interval, u64) {
        let last = self.intervals.len() - 1;
        &mut self.intervals[last.min(((time_s - self.start_s) / self.interval_s) as usize)]
    }

    pub(super) fn send(&mut self, flow: usize, time_s: f64) {
        self.at(time_s).0.sent += 1;
        self.flows[flow].result.sent += 1;
        self.nodes[self.flows[flow].ends[0]].sent += 1;
    }

    pub(super) fn deliver(&mut self, flow: usize, sent_s: f64, delay_s: f64, bytes: u32) {
        self.at(sent_s).0.delivered += 1;
        if self.flows[flow].result.tcp_bytes.is_none() {
            self.flows[flow].bytes += u64::from(bytes);
            self.at(sent_s + delay_s).1 += u64::from(bytes);
        }
        let flow = &mut self.flows[flow];
        self.nodes[flow.ends[1]].received += 1;
        flow.result.delivered += 1;
        flow.delays_s += delay_s;
        flow.variations_s +=
            flow.last_delay_s.replace(delay_s).map_or(0.0, |last| (delay_s - last).abs());
    }

    /// A TCP flow's receiver has so many more bytes in order.
    pub fn deliver_in_order(&mut self, flow: usize, time_s: f64, bytes: u64) {
        self.at(time_s).1 += bytes;
        let flow = &mut self.flows[flow];
        flow.bytes += bytes;
        flow.result.tcp_bytes = Some(flow.bytes);
    }

    /// The mean difference in delay between a flow's consecutive arrivals, over all flows.
    pub(super) fn jitter_ms(&self) -> Option<f64> {
        let pairs = self.flows.iter().map(|flow| flow.result.delivered.saturating_sub(1)).sum();
        ratio(1e3 * self.flows.iter().map(|flow| flow.variations_s).sum::<f64>(), pairs)
    }

    pub(super) fn finish(self) -> Details {
        let per_flow = self.flows.into_iter().map(
            |FlowTally { result, active_s, bytes, delays_s, variations_s, .. }| FlowResult {
                pdf: ratio(100.0 * result.delivered as f64, result.sent),
                delay_ms: ratio(1e3 * delays_s, result.delivered),
                jitter_ms: ratio(1e3 * variations_s, result.delivered.saturating_sub(1)),
                throughput_kbit_s: (active_s > 0.0).then(|| kbit_s(bytes, active_s)),
                ..result
            },
        );
        let timeline = self.intervals.into_iter().map(|(interval, bytes)| Interval {
            pdf: ratio(100.0 * interval.delivered as f64, interval.sent),
            throughput_kbit_s: kbit_s(bytes, self.interval_s.min(self.end_s - interval.t_s)),
            ..interval
        });
        Details { per_flow: per_flow.collect(), per_node: self.nodes, timeline: timeline.collect() }
    }
}

impl Details {
    /// Jain's index of the flows' throughputs: 1 if all are equal, and 1/n if one of n has it all.
    pub(super) fn fairness(&self) -> Option<f64> {
        let rates = self.per_flow.iter().filter_map(|flow| flow.throughput_kbit_s);
        let (sum, squares) =
            (rates.clone().sum::<f64>(), rates.clone().map(|it| it * it).sum::<f64>());
        (squares > 0.0).then(|| sum * sum / squares / rates.count() as f64)
    }
}
