//! Holds each origin to the rate limit, and shares this node's among its flows.

use std::time::Duration;

use crate::routing::{Addr, Map, Time, TokenBucket, millis, secs};

/// Charged for each packet besides its bytes, since a small one takes air too.
const OVERHEAD_BYTES: usize = 64;
/// What a flow may send at once: the fragments of the largest UDP datagram, and some more.
const BURST_BYTES: usize = 80_000;
/// Beyond that, kept for an origin's slow flows. The slower one is, the more of it it may use.
const RESERVE_BYTES: usize = 24_000;
/// A flow's rate is its mean over about this time, and is aged in these steps.
const AVERAGING: (Duration, Duration) = (secs(4), millis(125));
/// A relay allows this much more than the origin does, since queues bunch packets up.
const RELAY_TOLERANCE: f32 = 1.25;
const MAX_ORIGINS: usize = 1024;
const MAX_FLOWS: usize = 1024;
/// How long `status` remembers that an origin was over the limit.
#[cfg(any(test, feature = "daemon"))]
const MEMORY: Duration = secs(10);

#[derive(Default)]
pub(super) struct Policer {
    origins: Map<Addr, Origin>,
    /// What this node's own flows have offered, admitted or not, in kbit/s.
    flows: Map<u64, f32>,
    aged_at: Time,
}

#[derive(Default)]
struct Origin {
    bucket: TokenBucket,
    limited_at: Option<Time>,
}

fn time_for(bytes: usize, kbit_s: f32) -> Duration {
    Duration::from_secs_f32(0.008 * bytes as f32 / kbit_s)
}

fn burst(kbit_s: f32) -> Duration {
    time_for(BURST_BYTES, kbit_s).max(secs(1))
}

impl Policer {
    /// For a packet that enters the mesh here. The slowest flows lose nothing and go first, and the
    /// others share what is left. Returns the same as [`Policer::admit`].
    pub fn admit_own(
        &mut self,
        now: Time,
        (me, flow): (Addr, u64),
        length: usize,
        kbit_s: f32,
    ) -> Option<Time> {
        let length = length + OVERHEAD_BYTES;
        let slowness = (1.0 - self.rate_up_to(now, flow, length) / kbit_s).max(0.0);
        let reserve = time_for(RESERVE_BYTES, kbit_s).mul_f32(slowness);
        let turn = self.charge(now, me, time_for(length, kbit_s), burst(kbit_s) + reserve)?;
        Some(if slowness > 0.5 { now } else { turn })
    }

    /// Counts a packet, and returns the rate of its flow and of all slower ones together.
    fn rate_up_to(&mut self, now: Time, flow: u64, length: usize) -> f32 {
        let (span, step) = AVERAGING;
        if now - self.aged_at >= step {
            let passed = now - std::mem::replace(&mut self.aged_at, now);
            let kept = libm::expf(-passed.div_duration_f32(span));
            self.flows.values_mut().for_each(|rate| *rate *= kept);
            self.flows.retain(|_, rate| *rate > 0.05);
        }
        if self.flows.len() >= MAX_FLOWS && !self.flows.contains_key(&flow) {
            return f32::INFINITY;
        }
        let own = self.flows.entry(flow).or_default();
        *own += 0.008 * length as f32 / span.as_secs_f32();
        let own = *own;
        self.flows.values().filter(|&&rate| rate <= own).sum()
    }

    /// `None` if the origin is over its limit. Otherwise the time at which a link of just that rate
    /// would have sent the packet. Sending in that order shares a full channel among the origins.
    pub fn admit(&mut self, now: Time, origin: Addr, length: usize, kbit_s: f32) -> Option<Time> {
        let price = time_for(length + OVERHEAD_BYTES, kbit_s * RELAY_TOLERANCE);
        self.charge(now, origin, price, 2 * burst(kbit_s))
    }

    fn charge(
        &mut self,
        now: Time,
        origin: Addr,
        price: Duration,
        burst: Duration,
    ) -> Option<Time> {
        if self.origins.len() >= MAX_ORIGINS && !self.origins.contains_key(&origin) {
            let idle = |each: &Origin| each.bucket.wait(now, Duration::ZERO).is_zero();
            self.origins.swap_remove_index(self.origins.values().position(idle)?);
        }
        let Origin { bucket, limited_at } = self.origins.entry(origin).or_default();
        if !bucket.wait(now, burst).is_zero() {
            *limited_at = Some(now);
            return None;
        }
        bucket.spend(now, price);
        Some(now + bucket.wait(now, Duration::ZERO))
    }

    /// The origins that have lately been over the limit.
    #[cfg(any(test, feature = "daemon"))]
    pub fn limited(&self, now: Time) -> impl Iterator<Item = Addr> {
        let lately = move |each: &Origin| each.limited_at.is_some_and(|at| now < at + MEMORY);
        self.origins.iter().filter(move |(_, each)| lately(each)).map(|(&origin, _)| origin)
    }
}
