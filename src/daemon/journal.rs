//! Passes each event on: to the counters, to the log, or to `manetd monitor`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Duration;

use tokio::sync::broadcast;
use tracing::{debug, info, warn};

use super::clock::Clock;
use super::control::report::{Counters, MonitorEvent, Traffic};
use super::logging;
use crate::node::events::Event;
use crate::node::history::{Change, Topic};
use crate::node::mismatch::Mismatch;
use crate::routing::{Addr, DuplicateCache, RateLimit, secs};

/// A monitor that falls further behind than this misses events, and is told so.
const EVENT_BACKLOG: usize = 256;
/// A warning is repeated after this long, in case its cause has come back.
const WARNING_MEMORY: Duration = secs(3600);

/// The kind of a warning, and the neighbour that it is about.
type Subject = (&'static str, Option<Addr>);

pub(crate) struct Journal {
    clock: Clock,
    counts: RefCell<Counts>,
    warnings: RefCell<(DuplicateCache<Subject>, RateLimit)>,
    /// For the lines about neighbours, and for those about other nodes.
    comings_and_goings: RefCell<[RateLimit; 2]>,
    /// Made for the first monitor.
    monitors: RefCell<Option<broadcast::Sender<MonitorEvent>>>,
}

#[derive(Default)]
struct Counts {
    sent: BTreeMap<&'static str, Traffic>,
    events: BTreeMap<&'static str, u64>,
    rejected: BTreeMap<&'static str, u64>,
    dropped: BTreeMap<&'static str, u64>,
}

impl Journal {
    pub fn new(clock: Clock) -> Self {
        let limits = (DuplicateCache::new(WARNING_MEMORY, 1024), RateLimit::new(secs(10), 30));
        Self {
            clock,
            counts: RefCell::default(),
            warnings: limits.into(),
            comings_and_goings: [(); 2].map(|()| RateLimit::new(secs(5), 30)).into(),
            monitors: None.into(),
        }
    }

    pub fn record(&self, event: Event) {
        let mut counts = self.counts.borrow_mut();
        match event {
            Event::Sent(kind, bytes) => {
                let traffic = counts.sent.entry(kind).or_default();
                traffic.packets += 1;
                traffic.bytes += bytes as u64;
            }
            Event::Count(name) => *counts.events.entry(name).or_default() += 1,
            Event::Dropped(reason) => *counts.dropped.entry(reason).or_default() += 1,
            Event::Rejected { kind, from, why } => {
                *counts.rejected.entry(kind).or_default() += 1;
                // Those are logged as problems.
                if !Mismatch::is_kind(kind) {
                    self.warn_once(kind, Some(from), format_args!("ignoring {from}: {why}"));
                }
            }
            Event::Warning { kind, about, text } => self.warn_once(kind, about, text),
            Event::Change { kind, subject, detail } => {
                debug!("{kind} {subject} {detail}");
                if let Some(monitors) = &*self.monitors.borrow() {
                    let _ =
                        monitors.send(MonitorEvent::new(self.clock.now(), kind, subject, detail));
                }
            }
            Event::Notice(text) => info!("{text}"),
        }
    }

    /// Logs an entry of the history. When a large mesh splits or joins, not every node gets a line.
    pub fn log(&self, Change { topic, state, text, .. }: &Change) {
        let limit = [Topic::Neighbour, Topic::Node].iter().position(|it| it == topic);
        if limit.is_some_and(|it| !self.comings_and_goings.borrow_mut()[it].allow(self.clock.now()))
        {
            if self.warnings.borrow_mut().0.is_new(self.clock.now(), ("history", None)) {
                info!("too many nodes come and go to log them all; `manetd events` has them");
            }
        } else if *state == "began" {
            warn!("{text}");
        } else {
            info!("{text}");
        }
    }

    /// Logs a warning once for each kind and neighbour, within a rate limit.
    pub fn warn_once(&self, kind: &'static str, about: Option<Addr>, what: impl Display) {
        let (now, (seen, rate)) = (self.clock.now(), &mut *self.warnings.borrow_mut());
        if seen.is_new(now, (kind, about)) && (about.is_none() || rate.allow(now)) {
            warn!("{what}");
        }
    }

    /// Whether changes are shown anywhere: in a debug log, or by `manetd monitor`.
    pub fn has_listener(&self) -> bool {
        logging::is_debugging()
            || self.monitors.borrow().as_ref().is_some_and(|it| it.receiver_count() > 0)
    }

    pub fn subscribe(&self) -> broadcast::Receiver<MonitorEvent> {
        let mut monitors = self.monitors.borrow_mut();
        monitors.get_or_insert_with(|| broadcast::Sender::new(EVENT_BACKLOG)).subscribe()
    }

    pub fn counters(&self) -> Counters {
        fn owned<V: Copy>(map: &BTreeMap<&'static str, V>) -> BTreeMap<String, V> {
            map.iter().map(|(&name, &value)| (name.to_owned(), value)).collect()
        }
        let mut counts = self.counts.borrow_mut();
        if let lines @ 1.. = logging::dropped_lines() {
            counts.events.insert("log_line_dropped", lines);
        }
        Counters {
            sent: owned(&counts.sent),
            events: owned(&counts.events),
            rejected: owned(&counts.rejected),
            dropped: owned(&counts.dropped),
        }
    }
}
