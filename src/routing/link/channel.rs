//! How loaded the channel is, so that a late answer is not taken for a broken link.

use std::time::Duration;

use crate::routing::{Time, millis, secs};

/// Caps RTT samples. It is twice the ARP retry interval, so longer ones are losses.
pub(super) const MAX_RTT: Duration = millis(500);
/// An ARP exchange at 1 Mb/s takes about 4 ms, so an RTT of five times that means a loaded channel.
pub(super) const SLOW_RTT: Duration = millis(20);
/// An ARP exchange at 802.11g's rates is quicker than this, and one at 2 Mb/s is not.
const QUICK_RTT: Duration = millis(2);
/// Above this RTT no packet is sent again: it would only push another out of the queue. Measured:
/// half or twice this delivers the same.
const SATURATED_RTT: Duration = millis(50);
/// Packets this far apart fill no queue. Their long RTTs come from retries on a failing link.
const SPARSE: Duration = millis(250);
/// Each control message heard is taken to occupy a slow channel for this long, since most of a
/// flood is sent by nodes out of range. On a fast channel it is four RTTs. Measured: half or twice
/// this delivers the same.
const MESSAGE_TIME: Duration = millis(10);
/// How long after a control message a burst of them may still be going on. Measured: half or twice
/// this delivers the same.
const BURST_MEMORY: Duration = millis(500);
/// A full frame at 1 Mb/s takes this long. Frames that take longer on average have been queued.
const CONGESTED_DELAY: Duration = millis(12);
/// Only unicasts show congestion, and a node that merely relays floods seldom sends one. With 5 s,
/// AODV delivered 4 points less on a full channel.
const CONGESTION_MEMORY: Duration = secs(30);
/// No frame is as quick as this on a full channel, nor at 1 Mb/s.
const QUICK_DELAY: Duration = Duration::from_micros(1500);
/// A few only seem so, since the driver takes any frame from the neighbour for a sign of life.
const FEW_QUICK: f32 = 0.3;

#[derive(Debug, Default)]
pub(super) struct Channel {
    /// Until this time, a missing answer may only be waiting for the channel.
    pub busy_until: Time,
    /// Until this time, a backlog in our transmit queue is blamed on a busy channel and not on a
    /// dead link.
    burst_until: Time,
    /// The mean over all links, used as the first estimate for a new one.
    pub rtt: Duration,
    least_rtt: Option<Duration>,
    /// The mean time until our frames are answered or acknowledged.
    delay: Duration,
    congested_until: Time,
    /// The share of the last few frames that went out at once.
    quick: f32,
    packet_sent_at: Time,
    /// Until this time, frames for a failing link may be blocking our transmit queue.
    pub blocked_until: Time,
}

impl Channel {
    /// Notes a received control message. Broadcasts come in bursts, which delay answers before any
    /// RTT has shown the load.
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
        if !took.is_zero() {
            self.quick += (f32::from(took < QUICK_DELAY) - self.quick) / 8.0;
        }
        // The mean can be old, so it counts only if this frame was slow too.
        if self.delay.min(took) > CONGESTED_DELAY {
            self.congested_until = now + CONGESTION_MEMORY;
        }
    }

    pub fn note_rtt(&mut self, rtt: Duration) {
        self.least_rtt = Some(self.least_rtt.map_or(rtt, |least| least.min(rtt)));
    }

    pub fn is_congested(&self, now: Time) -> bool {
        now < self.congested_until
    }

    /// The retries on one failing link look like congestion too, but between them frames are quick.
    pub fn is_full(&self, now: Time) -> bool {
        self.is_congested(now) && self.quick < FEW_QUICK
    }

    /// Whether frames are so quick that acting on a mere suspicion is cheap. On a loaded slow channel
    /// most failures are collisions, and the extra updates and copies would cost several points of delivery.
    pub fn is_quick(&self) -> bool {
        self.least_rtt.is_none_or(|least| least <= QUICK_RTT)
    }

    pub fn is_in_burst(&self, now: Time) -> bool {
        now < self.burst_until
    }

    /// Whether an ARP reply could be so late that the kernel gives up on it.
    pub fn is_loaded(&self, now: Time, backlog: usize) -> bool {
        self.rtt > SLOW_RTT || (self.is_in_burst(now) && backlog > 0)
    }

    /// Notes a packet that is being sent, and says whether it would be worth sending again.
    pub fn has_room_for_copy(&mut self, now: Time) -> bool {
        let is_alone = now >= std::mem::replace(&mut self.packet_sent_at, now) + SPARSE;
        is_alone || self.rtt.max(self.delay) < SATURATED_RTT
    }
}

/// Adds a sample to a smoothed RTT. The sample is capped, so that one stall has little effect but a
/// channel that stays slow does.
pub(super) fn smooth(mean: Duration, sample: Duration) -> Duration {
    (mean * 3 + sample.min(mean * 3 + millis(4)).min(MAX_RTT)) / 4
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_channel_is_full_only_while_few_frames_are_quick() {
        let mut channel = Channel::default();
        (0..8).for_each(|_| channel.frame_took(Time::ZERO, millis(1)));
        channel.frame_took(Time::ZERO, millis(200));
        assert!(channel.is_congested(Time::ZERO) && !channel.is_full(Time::ZERO));
        (0..8).for_each(|_| channel.frame_took(Time::ZERO, millis(20)));
        assert!(channel.is_full(Time::ZERO));
    }

    #[test]
    fn a_quick_frame_does_not_revive_old_congestion() {
        let (mut channel, later) = (Channel::default(), Time::ZERO + secs(60));
        channel.frame_took(Time::ZERO, millis(200));
        assert!(channel.is_congested(Time::ZERO));
        channel.frame_took(later, millis(1));
        assert!(!channel.is_congested(later));
    }
}
