//! The daemon's clock, its counters, the events for `manetd monitor`, and warnings that are logged
//! once.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

use tokio::sync::broadcast;
use tracing::{debug, warn};

use super::control::report::{Counters, MonitorEvent, Traffic};
use crate::routing::{Addr, DropReason, DuplicateCache, RateLimit, Time, secs};

/// A monitor that falls further behind than this misses events, and is told so.
const EVENT_BACKLOG: usize = 256;
/// A warning is repeated after this long, in case its cause has come back.
const WARNING_MEMORY: Duration = secs(3600);

/// The kind of a warning, and the neighbour that it is about.
type Subject = (&'static str, Option<Addr>);

pub(crate) struct Log {
    epoch: Instant,
    state: RefCell<State>,
    warnings: RefCell<(DuplicateCache<Subject>, RateLimit)>,
}

#[derive(Default)]
struct State {
    sent: BTreeMap<&'static str, Traffic>,
    events: BTreeMap<&'static str, u64>,
    rejected: BTreeMap<&'static str, u64>,
    dropped: BTreeMap<&'static str, u64>,

    /// Made for the first monitor.
    monitors: Option<broadcast::Sender<MonitorEvent>>,
}

impl Log {
    pub fn new() -> Self {
        let limits = (DuplicateCache::new(WARNING_MEMORY, 1024), RateLimit::new(secs(10), 30));
        Self { epoch: Instant::now(), state: RefCell::default(), warnings: limits.into() }
    }

    /// On the monotonic clock: nothing in the daemon depends on the time of day.
    pub fn now(&self) -> Time {
        Time::ZERO + self.epoch.elapsed()
    }

    pub fn instant(&self, time: Time) -> Instant {
        self.epoch + (time - Time::ZERO)
    }

    pub fn sent(&self, kind: &'static str, bytes: usize) {
        let mut state = self.state.borrow_mut();
        let traffic = state.sent.entry(kind).or_default();
        traffic.packets += 1;
        traffic.bytes += bytes as u64;
    }

    pub fn count(&self, event: &'static str) {
        *self.state.borrow_mut().events.entry(event).or_default() += 1;
    }

    pub fn dropped(&self, reason: DropReason) {
        self.discarded(reason.name());
    }

    /// A packet was dropped for a reason that no protocol knows.
    pub fn discarded(&self, reason: &'static str) {
        *self.state.borrow_mut().dropped.entry(reason).or_default() += 1;
    }

    /// Counts something that a neighbour sent and we ignored, and logs the first of its kind.
    pub fn reject(&self, kind: &'static str, from: Addr, what: impl Display) {
        *self.state.borrow_mut().rejected.entry(kind).or_default() += 1;
        self.warn_once(kind, Some(from), format_args!("ignoring {from}: {what}"));
    }

    /// Logs a warning once for each kind and neighbour, within a rate limit.
    pub fn warn_once(&self, kind: &'static str, about: Option<Addr>, what: impl Display) {
        let (now, (seen, rate)) = (self.now(), &mut *self.warnings.borrow_mut());
        if seen.is_new(now, (kind, about)) && (about.is_none() || rate.allow(now)) {
            warn!("{what}");
        }
    }

    /// `event` is one word, and `subject` an address, a prefix or an interface.
    pub fn note(&self, event: &str, subject: impl Display, detail: impl Display) {
        debug!("{event} {subject} {detail}");
        if let Some(monitors) =
            self.state.borrow().monitors.as_ref().filter(|monitors| monitors.receiver_count() > 0)
        {
            let _ = monitors.send(MonitorEvent::new(self.now(), event, subject, detail));
        }
    }

    /// Whether events are shown anywhere: in a debug log, or by `manetd monitor`.
    pub fn has_listener(&self) -> bool {
        let monitors = &self.state.borrow().monitors;
        super::logging::is_debugging()
            || monitors.as_ref().is_some_and(|it| it.receiver_count() > 0)
    }

    pub fn subscribe(&self) -> broadcast::Receiver<MonitorEvent> {
        self.state
            .borrow_mut()
            .monitors
            .get_or_insert_with(|| broadcast::Sender::new(EVENT_BACKLOG))
            .subscribe()
    }

    pub fn counters(&self) -> Counters {
        fn owned<V: Copy>(map: &BTreeMap<&'static str, V>) -> BTreeMap<String, V> {
            map.iter().map(|(&name, &value)| (name.to_owned(), value)).collect()
        }
        let mut state = self.state.borrow_mut();
        if let lines @ 1.. = super::logging::dropped_lines() {
            state.events.insert("log_line_dropped", lines);
        }
        Counters {
            sent: owned(&state.sent),
            events: owned(&state.events),
            rejected: owned(&state.rejected),
            dropped: owned(&state.dropped),
        }
    }
}
