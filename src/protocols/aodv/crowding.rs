//! Keeping floods from feeding on themselves.
//!
//! On a slow channel, floods delay replies and probes, which brings retries and false breaks, and
//! so more floods. A node that hears too many requests therefore relays fewer and waits longer.

use std::time::Duration;

use super::Aodv;
use crate::routing::{Context, RateLimit, Time, secs};

const COOLING_OFF: Duration = secs(1);
/// How long other nodes' queues may take to drain.
const AFTERMATH: Duration = secs(5);
const PATIENCE: u32 = 4;

#[derive(Debug)]
pub(super) struct Crowding {
    calm: RateLimit,
    until: Time,
}

impl Crowding {
    pub fn new(calm_requests: u32) -> Self {
        Self { calm: RateLimit::per_second(calm_requests), until: Time::ZERO }
    }

    /// Every copy counts, since each has taken its time on the air. A channel that keeps this node's
    /// queue empty is fast enough for any number.
    pub fn count_request(&mut self, cx: &Context<'_>) {
        if !self.calm.allow(cx.now()) && cx.backlog() > 0 {
            self.until = cx.now() + COOLING_OFF;
        }
    }

    pub fn follow_channel(&mut self, cx: &Context<'_>) {
        if cx.links.is_congested(cx.now()) {
            self.until = cx.now() + COOLING_OFF;
        }
    }

    pub fn is_felt(&self, now: Time) -> bool {
        now < self.until
    }

    pub fn was_felt_lately(&self, now: Time) -> bool {
        self.until > Time::ZERO && now < self.until + AFTERMATH
    }

    /// How long to wait for an answer that should take `usual`.
    pub fn stretch(&self, now: Time, usual: Duration) -> Duration {
        if self.is_felt(now) { usual.saturating_mul(PATIENCE) } else { usual }
    }
}

impl Aodv {
    /// Draws lots so that about `crowd_relays` nodes of a neighbourhood relay a request.
    pub(super) fn leaves_relaying_to_others(&self, cx: &mut Context<'_>) -> bool {
        let crowd = cx.links.len().max(1) as u64;
        self.crowding.is_felt(cx.now()) && cx.rng().below(crowd) >= self.config.crowd_relays.into()
    }
}
