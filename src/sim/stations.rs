//! What each radio's driver records of its neighbours, as mac80211 does.

use std::time::Duration;

use super::events::Nanos;
use crate::routing::Map;
use crate::routing::link::Station;

/// mac80211's weight for a new frame in the average signal.
const SIGNAL_GAIN: f32 = 1.0 / 8.0;

#[derive(Clone, Copy, Default)]
struct Record {
    signal_dbm: Option<f32>,
    rate_mbit_s: Option<f32>,
    throughput_mbit_s: Option<f32>,
    packets: u32,
    retries: u32,
    failures: u32,
    active_at: Nanos,
}

pub(super) struct Stations(Vec<Map<usize, Record>>);

impl Stations {
    pub fn new(nodes: usize) -> Self {
        Self(vec![Map::default(); nodes])
    }

    /// `node` has received a broadcast, or a frame addressed to it.
    pub fn heard(&mut self, now: Nanos, node: usize, from: usize, signal_dbm: Option<f32>) {
        let record = self.0[node].entry(from).or_default();
        record.active_at = now;
        record.signal_dbm = signal_dbm
            .map(|new| record.signal_dbm.map_or(new, |mean| mean + SIGNAL_GAIN * (new - mean)));
    }

    /// `node` has finished with a unicast.
    pub fn sent(&mut self, now: Nanos, node: usize, to: usize, outcome: Outcome) {
        let Some(record) = self.0[node].get_mut(&to) else { return };
        record.packets = record.packets.wrapping_add(1);
        record.retries = record.retries.wrapping_add(outcome.retries);
        (record.rate_mbit_s, record.throughput_mbit_s) =
            (outcome.rate_mbit_s, outcome.throughput_mbit_s);
        if outcome.acknowledged {
            record.active_at = now;
        } else {
            record.failures = record.failures.wrapping_add(1);
        }
    }

    pub fn get(&self, now: Nanos, node: usize, neighbour: usize) -> Option<Station> {
        let record = self.0[node].get(&neighbour)?;
        Some(Station {
            signal_dbm: record.signal_dbm.map(libm::roundf),
            rate_mbit_s: record.rate_mbit_s,
            aggregates: false,
            throughput_mbit_s: record.throughput_mbit_s,
            packets: record.packets,
            retries: record.retries,
            failures: Some(record.failures),
            inactive: Duration::from_nanos(now - record.active_at),
        })
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Outcome {
    pub acknowledged: bool,
    pub retries: u32,
    pub rate_mbit_s: Option<f32>,
    pub throughput_mbit_s: Option<f32>,
}
