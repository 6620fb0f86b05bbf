//! What has happened lately, for `manetd events`, the log and the map.

use std::collections::VecDeque;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::routing::{Map, RateLimit, Time, secs};

const MAX_EVENTS: usize = 1000;
const MAX_SUBJECTS: usize = 1024;
/// After so many changes in quick succession, a subject gets one event for each `FLAP_INTERVAL`.
const FLAP_BURST: u32 = 5;
const FLAP_INTERVAL: Duration = secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Topic {
    Neighbour,
    Node,
    Gateway,
    Problem,
    Warning,
}

#[derive(Clone, Debug)]
pub(crate) struct Change {
    pub topic: Topic,
    /// Tells it from others of its topic. For a neighbour or a node, it is the address.
    pub subject: String,
    pub state: &'static str,
    pub text: String,
}

/// One row of `manetd events`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct EventRow {
    pub ago_s: f64,
    pub event: Topic,
    /// `found` or `lost`, `changed`, `began` or `ended`.
    pub state: String,
    pub address: Option<String>,
    pub detail: String,
}

#[derive(Default)]
pub(crate) struct History {
    events: VecDeque<(Time, Change)>,
    subjects: Map<(Topic, String), Subject>,
}

struct Subject {
    limit: RateLimit,
    changed_at: Time,
    /// Its last change if that has yet to be told, and how many there were.
    held: Option<(Change, u32)>,
}

impl History {
    /// Returns what is to be told now: new changes, and the last of any that were held back.
    pub fn record(&mut self, now: Time, changes: Vec<Change>) -> Vec<Change> {
        let mut told = Vec::new();
        for change in changes {
            let key = (change.topic, change.subject.clone());
            if self.subjects.len() >= MAX_SUBJECTS && !self.subjects.contains_key(&key) {
                told.push((now, change));
                continue;
            }
            let limit = RateLimit::new(FLAP_INTERVAL, FLAP_BURST);
            let subject = self.subjects.entry(key);
            let subject = subject.or_insert(Subject { limit, changed_at: now, held: None });
            let count = subject.held.take().map_or(1, |(_, count)| count + 1);
            (subject.changed_at, subject.held) = (now, Some((change, count)));
        }
        self.subjects.retain(|_, Subject { limit, changed_at, held }| {
            if let Some((mut change, count)) = held.take_if(|_| limit.allow(now)) {
                if count > 1 {
                    change.text += &format!(" (it flaps: {count} changes in a minute)");
                }
                told.push((*changed_at, change));
            }
            now < *changed_at + FLAP_INTERVAL * FLAP_BURST
        });
        for (time, change) in &told {
            let place = self.events.partition_point(|(earlier, _)| earlier <= time);
            self.events.insert(place, (*time, change.clone()));
        }
        self.events.drain(..self.events.len().saturating_sub(MAX_EVENTS));
        told.into_iter().map(|(_, change)| change).collect()
    }

    pub fn deadline(&self) -> Option<Time> {
        self.subjects.values().filter(|it| it.held.is_some()).map(|it| it.limit.ready_at()).min()
    }

    /// The oldest first.
    pub fn rows(&self, now: Time) -> impl DoubleEndedIterator<Item = EventRow> {
        self.events.iter().map(move |(time, Change { topic, subject, state, text })| EventRow {
            ago_s: (now - *time).as_secs_f64().round(),
            event: *topic,
            state: (*state).into(),
            address: matches!(topic, Topic::Neighbour | Topic::Node).then(|| subject.clone()),
            detail: text.clone(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(subject: u64, state: &'static str) -> Vec<Change> {
        let (subject, text) = (subject.to_string(), state.into());
        vec![Change { topic: Topic::Neighbour, subject, state, text }]
    }

    #[test]
    fn a_link_that_flaps_is_told_once_a_minute_and_ends_in_its_true_state() {
        let (mut history, mut told) = (History::default(), Vec::new());
        for second in 0..600 {
            let state = ["found", "lost"][second as usize % 2];
            told.extend(history.record(Time::ZERO + secs(second), change(1, state)));
        }
        told.extend(history.record(history.deadline().unwrap(), Vec::new()));
        assert_eq!((told.len(), history.deadline()), (15, None));
        assert_eq!(told[14].text, "lost (it flaps: 59 changes in a minute)");
    }

    #[test]
    fn the_oldest_go_first() {
        let mut history = History::default();
        (0..2000).for_each(|subject| _ = history.record(Time::ZERO, change(subject, "lost")));
        let rows = Vec::from_iter(history.rows(Time::ZERO));
        assert_eq!((rows.len(), history.subjects.len()), (MAX_EVENTS, MAX_SUBJECTS));
        assert_eq!(rows[0].address.as_deref(), Some("1000"));
    }
}
