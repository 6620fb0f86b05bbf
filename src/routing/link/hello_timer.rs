use std::time::Duration;

use super::Hello;
use crate::routing::TokenBucket;
use crate::routing::{Rng, Time, millis, secs};

/// The first hello interval after a start, and the wait for an answer: the shortest that the wire
/// can express.
const RETRY: Duration = millis(250);
/// With more neighbours than this, the shortest interval grows in proportion, up to 2.5 times.
/// Measured: half or twice this delivers the same.
const DENSE: u32 = 10;
/// The least interval, for each neighbour. A hello takes 0.9 ms at 1 Mb/s, so all of them together
/// take 2.6% of such a channel at most.
pub(crate) const HELLO_SPACING: Duration = millis(40);
/// How far triggered hellos may run ahead of their steady rate. Measured: half or twice this
/// delivers the same.
const BURST: Duration = secs(1);

/// When to send hellos: often while neighbours change, and ever more rarely while they do not.
#[derive(Debug, Default)]
pub(super) struct HelloTimer {
    min: Duration,
    max: Duration,
    interval: Duration,
    due: Option<Time>,
    /// The interval doubles at most once per interval, however many hellos are sent.
    next_doubling: Time,
    triggered: bool,
    bucket: TokenBucket,
}

impl HelloTimer {
    pub fn new(min: Duration, max: Duration) -> Self {
        let min = min.clamp(millis(10), Hello::MAX_INTERVAL);
        let max = max.clamp(min, Hello::MAX_INTERVAL);
        Self { min, max, interval: min, ..Self::default() }
    }

    pub fn due(&self) -> Option<Time> {
        self.due
    }

    pub fn start(&mut self, now: Time, rng: &mut Rng) {
        self.interval = RETRY.min(self.min);
        self.next_doubling = now + self.interval / 2;
        self.due = Some(now + rng.up_to(millis(20)));
    }

    pub fn churn(&mut self) {
        self.interval = self.interval.min(self.min / 2);
    }

    /// Triggers a hello. All neighbours of a new node do so at once, so the jitter grows with their
    /// number.
    pub fn trigger(&mut self, now: Time, rng: &mut Rng, neighbours: usize) {
        if std::mem::replace(&mut self.triggered, true) {
            return;
        }
        let allowed = now + self.bucket.wait(now, BURST);
        let at = allowed + rng.up_to(millis(20 + 4 * neighbours as u64));
        self.due = self.due.map(|due| due.min(at));
    }

    /// Plans the next hello, and returns the interval to announce.
    pub fn sent(
        &mut self,
        now: Time,
        rng: &mut Rng,
        neighbours: usize,
        unanswered: bool,
    ) -> Duration {
        let neighbours = neighbours as u32;
        if std::mem::take(&mut self.triggered) {
            let price = RETRY.max(millis(120) * neighbours);
            self.bucket.cap(now, BURST);
            self.bucket.spend(now, price);
        }
        if now >= self.next_doubling {
            self.interval = (self.interval * 2).min(self.max);
            self.next_doubling = now + self.interval / 2;
        }
        let stretched = (self.interval * neighbours / DENSE).min(self.min * 5 / 2);
        let interval = stretched.clamp(self.interval, self.max.max(self.interval));
        let interval = interval.max(HELLO_SPACING * neighbours);
        let mut due = now + rng.jittered(interval);
        if unanswered {
            self.triggered = true;
            due = due.min(now + self.bucket.wait(now, BURST) + rng.jittered(RETRY));
        }
        self.due = self.due.map(|_| due);
        interval.max(self.min)
    }
}
