//! The retransmission timeout of RFC 6298.

use crate::sim::events::Nanos;

/// These four are ns-2's tcpTick_, rtxcur_init_, minrto_ and maxrto_.
const TICK: Nanos = 10_000_000;
const INITIAL: Nanos = 300 * TICK;
const LEAST: Nanos = 20 * TICK;
const MOST: Nanos = 6000 * TICK;
/// After this many doublings the path has probably changed, and the mean starts afresh.
const STALE: u32 = 4;

#[derive(Default)]
pub(super) struct Timeout {
    /// The smoothed RTT and its mean deviation.
    estimate: Option<(Nanos, Nanos)>,
    doublings: u32,
}

impl Timeout {
    pub fn current(&self) -> Nanos {
        let base =
            self.estimate.map_or(INITIAL, |(mean, deviation)| (mean + 4 * deviation) / TICK * TICK);
        (base.max(LEAST) << self.doublings).min(MOST)
    }

    pub fn back_off(&mut self) {
        self.doublings += u32::from(self.current() < MOST);
    }

    pub fn measured(&mut self, rtt: Nanos) {
        let rtt = rtt.max(TICK);
        self.estimate = Some(match self.estimate.filter(|_| self.doublings < STALE) {
            Some((mean, deviation)) => {
                ((7 * mean + rtt) / 8, (3 * deviation + mean.abs_diff(rtt)) / 4)
            }
            None => (rtt, rtt / 2),
        });
        self.doublings = 0;
    }
}
