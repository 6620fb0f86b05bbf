//! Hands readings to the daemon, and decides when a receiver's fix is lost.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;
use tracing::{info, warn};

use super::Reading;
use super::tracker::{Sample, Tracker};
use crate::routing::{Fix, secs};

/// A fix outlives a receiver's denials by this long, so that a bridge or a tree does not end it.
const GRACE: Duration = secs(2);
/// A receiver that reports nothing for this long has lost its fix.
pub(super) const STALE: Duration = secs(6);
/// The wait before a device or a server is tried again.
pub(super) const RETRY: Duration = secs(1);

/// What a receiver says of one instant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Report {
    Fix(Sample),
    NoFix,
}

pub(super) struct Publisher {
    readings: watch::Sender<Reading>,
    tracker: Tracker,
    last_fix: Option<Instant>,
    last_report: Instant,
}

impl Publisher {
    pub fn new(readings: watch::Sender<Reading>) -> Self {
        readings.send_modify(|reading| reading.note = "waiting for a fix".into());
        Self { readings, tracker: Tracker::default(), last_fix: None, last_report: Instant::now() }
    }

    /// Each new note is logged, so it must not hold anything that changes with every reading.
    pub fn publish(&mut self, fix: Option<Fix>, note: &str) {
        self.readings.send_if_modified(|reading| {
            let is_news = reading.note != note;
            if is_news {
                note.clone_into(&mut reading.note);
                match fix {
                    Some(_) => info!("position: {note}"),
                    None => warn!("no position: {note}"),
                }
            }
            std::mem::replace(&mut reading.fix, fix) != fix || is_news
        });
    }

    pub fn lose(&mut self, why: &str) {
        self.last_fix = None;
        self.publish(None, why);
    }

    pub fn report(&mut self, report: Report) {
        let now = Instant::now();
        self.last_report = now;
        match report {
            Report::Fix(sample) => {
                self.last_fix = Some(now);
                let fix = self.tracker.observe(now, sample);
                self.publish(Some(fix), "the receiver has a fix");
            }
            Report::NoFix if self.last_fix.is_some_and(|then| now - then < GRACE) => {}
            Report::NoFix => self.lose("the receiver has no fix"),
        }
    }

    /// How long ago the last report came.
    pub fn silence(&self) -> Duration {
        self.last_report.elapsed()
    }
}
