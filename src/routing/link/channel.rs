//! How loaded the channel is, so that a late answer is not taken for a broken link.

use std::time::Duration;

use crate::routing::{Time, millis, secs};

pub(super) const MAX_RTT: Duration = millis(500);
/// Only a loaded channel makes a round trip this long.
pub(super) const SLOW_RTT: Duration = millis(20);
/// On a channel this full, a packet sent again would only push another out.
const SATURATED_RTT: Duration = millis(50);
/// How long a slow channel is taken to be busy for each message heard; most of a burst is out of
/// earshot. A fast one gets four round trips.
const MESSAGE_TIME: Duration = millis(10);
const BURST_MEMORY: Duration = millis(500);
/// A full frame at 1 Mb/s takes this long, so frames that take longer on average have had to wait.
const CONGESTED_DELAY: Duration = millis(12);
/// A node learns of the load only when it sends unicasts, which one that merely relays floods seldom
/// does. With 5 s, AODV delivered 4 points less on a full channel.
const CONGESTION_MEMORY: Duration = secs(30);

#[derive(Debug, Default)]
pub(super) struct Channel {
    /// Until then, an answer may only be waiting for its turn on the air.
    pub busy_until: Time,
    /// Until then, a backlog in our transmit queue is blamed on the channel and not on a dead link.
    burst_until: Time,
    /// Over all links: the first guess for a new one.
    pub rtt: Duration,
    /// How long our frames take to be answered or acknowledged, and until when that shows load.
    delay: Duration,
    congested_until: Time,
    /// Until then, frames for a failing link may be holding up our transmit queue.
    pub blocked_until: Time,
    /// Whether the driver has ever counted a failed frame. Some have the counter and never do.
    pub counts_failures: bool,
}

impl Channel {
    /// A control message was heard. Broadcasts come in bursts, which hold every answer up before
    /// any round trip has shown it.
    #[inline]
    pub fn message_heard(&mut self, now: Time) {
        let each = match self.rtt {
            Duration::ZERO => MESSAGE_TIME,
            measured => measured.max(MESSAGE_TIME.min(4 * measured)),
        };
        self.busy_until = (self.busy_until.max(now) + each).min(now + MAX_RTT);
        self.burst_until = now + BURST_MEMORY;
    }

    /// A unicast took this long from our queue to its answer or acknowledgement.
    pub fn frame_took(&mut self, now: Time, took: Duration) {
        self.delay = (self.delay * 3 + took.min(MAX_RTT)) / 4;
        if self.delay > CONGESTED_DELAY {
            self.congested_until = now + CONGESTION_MEMORY;
        }
    }

    pub fn is_congested(&self, now: Time) -> bool {
        now < self.congested_until
    }

    pub fn is_in_burst(&self, now: Time) -> bool {
        now < self.burst_until
    }

    /// Whether an answer may well take longer than the kernel waits for one.
    pub fn is_loaded(&self, now: Time, backlog: usize) -> bool {
        self.rtt > SLOW_RTT || (self.is_in_burst(now) && backlog > 0)
    }

    pub fn is_saturated(&self) -> bool {
        self.rtt.max(self.delay) >= SATURATED_RTT
    }
}

/// Takes a sample into a mean round trip. One stall must not slow the probes down, but a channel
/// that stays slow must.
pub(super) fn smooth(mean: Duration, sample: Duration) -> Duration {
    (mean * 3 + sample.min(mean * 3 + millis(4)).min(MAX_RTT)) / 4
}
