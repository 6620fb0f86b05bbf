//! The rate limit for each origin.

use std::time::Duration;

use crate::routing::{Addr, Map, Time, TokenBucket, secs};

/// Charged for each packet besides its bytes, since a small one takes air too.
const OVERHEAD_BYTES: usize = 64;
/// What a flow may send at once: the fragments of the largest UDP datagram, and some more.
const BURST_BYTES: usize = 80_000;
/// Beyond that, kept for an origin's flows that stay within the rate.
const RESERVE_BYTES: usize = 16_000;
/// A relay allows this much more than the origin does, since queues bunch packets up.
const RELAY_TOLERANCE: f64 = 1.25;
const MAX_ORIGINS: usize = 1024;
const MAX_FLOWS: usize = 256;
/// How long `status` remembers that an origin was over the limit.
#[cfg(any(test, feature = "daemon"))]
const MEMORY: Duration = secs(10);

pub(super) struct Policer {
    bits_per_second: f64,
    origins: Map<Addr, Origin>,
    /// What this node's own flows have offered, admitted or not.
    flows: Map<u64, TokenBucket>,
}

#[derive(Default)]
struct Origin {
    bucket: TokenBucket,
    limited_at: Option<Time>,
}

impl Policer {
    pub fn new(kbit_s: u32) -> Self {
        let bits_per_second = f64::from(kbit_s) * 1e3;
        Self { bits_per_second, origins: Map::default(), flows: Map::default() }
    }

    /// For a packet that enters the mesh here. A flow that exceeds the rate by itself gets only
    /// what the node's other flows leave. Returns the same as [`Policer::admit`].
    pub fn admit_own(&mut self, now: Time, me: Addr, flow: u64, length: usize) -> Option<Time> {
        let (price, reserve) =
            (self.time_for(length + OVERHEAD_BYTES), self.time_for(RESERVE_BYTES));
        if self.flows.len() >= MAX_FLOWS {
            self.flows.retain(|_, bucket| !bucket.wait(now, Duration::ZERO).is_zero());
            self.flows.truncate(MAX_FLOWS - 1);
        }
        let offered = self.flows.entry(flow).or_default();
        offered.spend(now, price);
        offered.cap(now, 2 * reserve);
        let is_light = offered.wait(now, reserve).is_zero();
        let burst = self.burst() + if is_light { reserve } else { Duration::ZERO };
        self.charge(now, me, price, burst)
    }

    /// `None` if the origin is over its limit. Otherwise the time at which a link of just that rate
    /// would have sent the packet. Sending in that order shares a full channel among the origins.
    pub fn admit(&mut self, now: Time, origin: Addr, length: usize) -> Option<Time> {
        let price = self.time_for(length + OVERHEAD_BYTES).div_f64(RELAY_TOLERANCE);
        self.charge(now, origin, price, 2 * self.burst())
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

    fn burst(&self) -> Duration {
        self.time_for(BURST_BYTES).max(secs(1))
    }

    fn time_for(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(8.0 * bytes as f64 / self.bits_per_second)
    }
}
