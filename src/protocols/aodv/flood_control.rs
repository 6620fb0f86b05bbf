//! Flood control.
//!
//! On a slow channel, floods delay replies and probes. That causes retries and false link breaks,
//! and so more floods. A node that hears too many requests therefore relays fewer, and waits longer
//! for replies.

use std::time::Duration;

use super::Aodv;
use crate::routing::{Context, RateLimit, Time, secs};

/// Flood control stays on for this long after its last cause. Measured: half or twice this delivers
/// the same.
const ACTIVE_FOR: Duration = secs(1);
/// How long other nodes' queues may take to drain afterwards. Measured: half or twice this delivers
/// the same.
const DRAIN_TIME: Duration = secs(5);
/// How many times longer a reply is waited for meanwhile. Measured: half or twice this delivers the
/// same.
const WAIT_FACTOR: u32 = 4;

#[derive(Debug)]
pub(super) struct FloodControl {
    limit: RateLimit,
    until: Time,
}

impl FloodControl {
    pub fn new(calm_requests: u32) -> Self {
        Self { limit: RateLimit::per_second(calm_requests), until: Time::ZERO }
    }

    /// Duplicates count too, since they take airtime. If our own queue is empty, the channel is
    /// fast enough for any number.
    pub fn count_request(&mut self, cx: &Context<'_>) {
        if !self.limit.allow(cx.now()) && cx.backlog() > 0 {
            self.until = cx.now() + ACTIVE_FOR;
        }
    }

    pub fn follow_channel(&mut self, cx: &Context<'_>) {
        if cx.links.is_congested(cx.now()) {
            self.until = cx.now() + ACTIVE_FOR;
        }
    }

    pub fn is_active(&self, now: Time) -> bool {
        now < self.until
    }

    pub fn was_active_lately(&self, now: Time) -> bool {
        self.until > Time::ZERO && now < self.until + DRAIN_TIME
    }

    /// How long to wait for an answer that should take `usual`.
    pub fn stretch(&self, now: Time, usual: Duration) -> Duration {
        if self.is_active(now) { usual.saturating_mul(WAIT_FACTOR) } else { usual }
    }
}

impl Aodv {
    /// Decides at random, so that about `crowd_relays` nodes of a neighbourhood relay each request.
    pub(super) fn leaves_relaying_to_others(&self, cx: &mut Context<'_>) -> bool {
        let neighbours = cx.links.len().max(1) as u64;
        self.flood_control.is_active(cx.now())
            && cx.rng().below(neighbours) >= self.config.crowd_relays.into()
    }
}
