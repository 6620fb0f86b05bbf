use std::time::Duration;

use super::Beacon;
use crate::routing::{Context, Time, millis, secs};

/// The first interval after a start, and the wait for an answer. First datagrams are often lost.
const RETRY: Duration = millis(250);
/// With more neighbours than this, the shortest interval grows in proportion, up to 2.5 times.
const CROWD: u32 = 10;
/// How far hurried beacons may run ahead of their steady rate.
const CREDIT: Duration = secs(1);

/// When to send beacons: often while neighbours change, and ever more rarely while they do not.
#[derive(Debug)]
pub(super) struct Pace {
    min: Duration,
    max: Duration,
    interval: Duration,
    due: Option<Time>,
    /// The interval doubles at most once per interval, however many beacons are sent.
    next_doubling: Time,
    hurried: bool,
    /// When the hurried beacons sent so far will have been paid for.
    paid_at: Time,
}

impl Pace {
    pub fn new(min: Duration, max: Duration) -> Self {
        let min = min.clamp(millis(10), Beacon::MAX_INTERVAL);
        let max = max.clamp(min, Beacon::MAX_INTERVAL);
        let zero = Time::ZERO;
        Self {
            min,
            max,
            interval: min,
            due: None,
            next_doubling: zero,
            hurried: false,
            paid_at: zero,
        }
    }

    pub fn due(&self) -> Option<Time> {
        self.due
    }

    pub fn start(&mut self, cx: &mut Context<'_>) {
        self.interval = RETRY.min(self.min);
        self.next_doubling = cx.now() + self.interval / 2;
        self.due = Some(cx.now() + cx.rng().up_to(millis(20)));
    }

    pub fn churn(&mut self) {
        self.interval = self.interval.min(self.min / 2);
    }

    /// Every neighbour of a newcomer answers it, so a crowd answers later and less often.
    pub fn hurry(&mut self, cx: &mut Context<'_>, crowd: usize) {
        if std::mem::replace(&mut self.hurried, true) {
            return;
        }
        let allowed = cx.now() + (self.paid_at - (cx.now() + CREDIT));
        let at = allowed + cx.rng().up_to(millis(20 + 4 * crowd as u64));
        self.due = self.due.map(|due| due.min(at));
    }

    /// Plans the next beacon, and returns the interval to announce.
    pub fn sent(&mut self, cx: &mut Context<'_>, crowd: usize, unanswered: bool) -> Duration {
        let (now, crowd) = (cx.now(), crowd as u32);
        if std::mem::take(&mut self.hurried) {
            let price = RETRY.max(millis(120) * crowd);
            self.paid_at = (self.paid_at.max(now) + price).min(now + CREDIT + price);
        }
        if now >= self.next_doubling {
            self.interval = (self.interval * 2).min(self.max);
            self.next_doubling = now + self.interval / 2;
        }
        let stretched = (self.interval * crowd / CROWD).min(self.min * 5 / 2);
        let interval = stretched.clamp(self.interval, self.max.max(self.interval));
        let mut due = now + cx.rng().jittered(interval);
        if unanswered {
            self.hurried = true;
            due = due.min(now + (self.paid_at - (now + CREDIT)) + cx.rng().jittered(RETRY));
        }
        self.due = self.due.map(|_| due);
        interval.max(self.min)
    }
}
