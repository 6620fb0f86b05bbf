//! When the next update goes out, and how much it may hold.

use std::time::Duration;

use super::super::Config;
use super::super::wire::Request;
use crate::protocols::mdsdv::wire::RequestKind;
use crate::routing::explain;
use crate::routing::{Addr, Context, Map, Time, earliest, millis};

/// What a broadcast costs the channel besides its payload, in bytes at 1 Mb/s: headers, preamble
/// and back-off.
const FRAME: f64 = 100.0;
/// The typical encoded size of an entry or a request, in bytes.
const ITEM: f64 = 10.0;
/// An update waits until the budget has this many bytes. Measured: the benchmark never reaches it.
const WORTHWHILE: f64 = 400.0;
/// The size of the budgets, in seconds of their rates. Measured: half or twice this delivers the
/// same.
const BURST: f64 = 1.0;
const MAX_REQUESTS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Priority {
    /// Concerns a route that carries data.
    Now,
    /// Concerns a new destination, or a node that has just started.
    Soon,
    Background,
}

impl Priority {
    pub const COUNT: usize = 3;
    pub const ALL: [Self; Self::COUNT] = [Self::Now, Self::Soon, Self::Background];

    /// The longest time for which changes are collected into one update. It grows with the
    /// neighbours, which all react to the same events.
    fn delay(self, neighbour_count: usize) -> Duration {
        let neighbour_count = neighbour_count as u32;
        match self {
            Self::Now => millis(2) + millis(1) * neighbour_count / 4,
            Self::Soon => millis(20) + millis(5) * neighbour_count,
            Self::Background => millis(100) + millis(6) * neighbour_count * neighbour_count.min(30),
        }
    }
}

/// A token bucket of bytes that may be overdrawn.
#[derive(Debug)]
struct Budget {
    credit: f64,
    limit: f64,
    as_of: Time,
}

impl Budget {
    fn new(limit: f64) -> Self {
        Self { credit: limit, limit, as_of: Time::ZERO }
    }

    fn refill(&mut self, now: Time, rate: f64) -> f64 {
        self.credit = self.limit.min(self.credit + (now - self.as_of).as_secs_f64() * rate);
        self.as_of = now;
        self.credit
    }
}

#[derive(Debug)]
pub(super) struct Outbox {
    due: [Option<Time>; Priority::COUNT],
    urgent: Budget,
    urgent_rate: f64,
    background: Budget,
    shared_rate: f64,
    /// By destination: urgent ones, and the rest.
    requests: [Map<Addr, Request>; 2],
    /// The number of neighbours.
    pub neighbour_count: usize,
}

impl Outbox {
    pub fn new(config: &Config) -> Self {
        let urgent_rate = f64::from(config.urgent_rate);
        let shared_rate = f64::from(config.background_rate);
        Self {
            due: [None; Priority::COUNT],
            urgent: Budget::new(2.0 * BURST * urgent_rate),
            urgent_rate,
            background: Budget::new((BURST * shared_rate).max(2.0 * WORTHWHILE)),
            shared_rate,
            requests: Default::default(),
            neighbour_count: 0,
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest(self.due)
    }

    pub fn is_due(&self, now: Time, priority: Priority) -> bool {
        self.due[priority as usize].is_some_and(|due| due <= now)
    }

    /// How long the background takes to advertise this many destinations.
    pub fn time_for(&self, destinations: usize) -> Duration {
        Duration::from_secs_f64(destinations as f64 * ITEM / self.background_rate())
    }

    fn background_rate(&self) -> f64 {
        self.shared_rate / (self.neighbour_count + 1) as f64
    }

    /// The bytes available to a priority, and their rate. Routes in use may overdraw the urgent
    /// budget.
    fn account(&mut self, now: Time, priority: Priority) -> (f64, f64) {
        let (urgent, background) = (self.urgent_rate, self.background_rate());
        match priority {
            Priority::Now => (self.urgent.refill(now, urgent) + self.urgent.limit / 2.0, urgent),
            Priority::Soon => (self.urgent.refill(now, urgent), urgent),
            Priority::Background => (self.background.refill(now, background), background),
        }
    }

    /// Plans an update, unless one is planned already.
    #[inline]
    pub fn wake(&mut self, cx: &mut Context<'_>, priority: Priority) {
        if self.due[priority as usize].is_none() {
            let (credit, rate) = self.account(cx.now(), priority);
            let saving = Duration::from_secs_f64((WORTHWHILE - credit).max(0.0) / rate);
            let delay = priority.delay(self.neighbour_count);
            let delay = delay - cx.rng().up_to(delay * 3 / 4);
            self.due[priority as usize] = Some(cx.now() + saving + delay);
        }
    }

    /// Clears a priority's timer, and returns how many items its budget allows.
    pub fn open(&mut self, now: Time, priority: Priority) -> usize {
        self.due[priority as usize] = None;
        (self.account(now, priority).0 / ITEM) as usize
    }

    /// Charges an update to the budgets, in proportion to their items. The frame of a periodic
    /// hello is free.
    pub fn charge(&mut self, length: usize, items: [usize; Priority::COUNT], was_hello: bool) {
        let price = length as f64 + if was_hello { 0.0 } else { FRAME };
        let [now, soon, background] = items.map(|count| count as f64);
        let each = price / (now + soon + background).max(1.0);
        self.urgent.credit -= each * (now + soon);
        self.background.credit -= each * background;
    }

    /// Queues a request in place of any other for the same destination, except a search.
    pub fn request(&mut self, cx: &mut Context<'_>, request: Request) {
        match request.kind {
            RequestKind::SequenceNumber { via, sequence } => {
                explain!(cx, request.destination, "asking {via} for sequence number {sequence}")
            }
            RequestKind::Route { .. } => {
                explain!(cx, request.destination, "asking the neighbours for a route")
            }
            RequestKind::Search(_) => {}
        }
        let queue = &mut self.requests[usize::from(!request.urgent)];
        let is_search = |queued: &Request| matches!(queued.kind, RequestKind::Search(_));
        if queue.len() < MAX_REQUESTS && !queue.get(&request.destination).is_some_and(is_search) {
            queue.insert(request.destination, request);
        }
        self.wake(cx, if request.urgent { Priority::Now } else { Priority::Background });
    }

    pub fn requests(&mut self, priority: Priority) -> Option<&mut Map<Addr, Request>> {
        match priority {
            Priority::Now => Some(&mut self.requests[0]),
            Priority::Soon => None,
            Priority::Background => Some(&mut self.requests[1]),
        }
    }
}
