//! The results of a run's multicast flows. docs/reference/simulator.md defines each figure.

use serde::{Deserialize, Serialize};

#[cfg(feature = "sim")]
use super::details::{percentile, ratio};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct MulticastResults {
    pub sent: u64,
    /// One for each datagram and receiver.
    pub expected: u64,
    pub delivered: u64,
    pub pdf: Option<f64>,
    pub duplicates: u64,
    pub rate_limited: u64,
    pub delay_ms: Option<f64>,
    pub delay_p95_ms: Option<f64>,
    /// Frames and their bytes for each datagram sent, those without data included.
    pub transmissions: Option<f64>,
    pub bytes: Option<f64>,
    /// The part of `transmissions` that holds only hellos, summaries and requests.
    pub control_transmissions: Option<f64>,
    pub per_receiver: Vec<ReceiverResult>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ReceiverResult {
    pub node: u32,
    pub expected: u64,
    pub delivered: u64,
    pub pdf: Option<f64>,
}

#[cfg(feature = "sim")]
#[derive(Default)]
pub(crate) struct MulticastTally {
    sent: u64,
    pub duplicates: u64,
    pub rate_limited: u64,
    frames: u64,
    control_frames: u64,
    bytes: u64,
    delays_ms: Vec<f32>,
    receivers: Vec<ReceiverResult>,
}

#[cfg(feature = "sim")]
impl MulticastTally {
    pub fn new(ids: &[u32]) -> Self {
        let receivers = ids.iter().map(|&node| ReceiverResult { node, ..Default::default() });
        Self { receivers: receivers.collect(), ..Self::default() }
    }

    pub fn send(&mut self, listens: impl Fn(usize) -> bool) {
        self.sent += 1;
        for (node, receiver) in self.receivers.iter_mut().enumerate() {
            receiver.expected += u64::from(listens(node));
        }
    }

    pub fn transmit(&mut self, bytes: usize, has_data: bool) {
        self.frames += 1;
        self.control_frames += u64::from(!has_data);
        self.bytes += bytes as u64;
    }

    pub fn deliver(&mut self, node: usize, delay_s: f64) {
        self.receivers[node].delivered += 1;
        self.delays_ms.push((delay_s * 1e3) as f32);
    }

    pub fn finish(mut self) -> MulticastResults {
        self.delays_ms.sort_unstable_by(f32::total_cmp);
        for each in &mut self.receivers {
            each.pdf = ratio(100.0 * each.delivered as f64, each.expected);
        }
        let expected = self.receivers.iter().map(|each| each.expected).sum();
        let delivered = self.delays_ms.len() as u64;
        MulticastResults {
            sent: self.sent,
            expected,
            delivered,
            pdf: ratio(100.0 * delivered as f64, expected),
            duplicates: self.duplicates,
            rate_limited: self.rate_limited,
            delay_ms: ratio(self.delays_ms.iter().copied().map(f64::from).sum(), delivered),
            delay_p95_ms: percentile(&self.delays_ms, 95),
            transmissions: ratio(self.frames as f64, self.sent),
            bytes: ratio(self.bytes as f64, self.sent),
            control_transmissions: ratio(self.control_frames as f64, self.sent),
            per_receiver: self.receivers,
        }
    }
}
