//! Measures the link to one neighbour.

use std::time::Duration;

use super::wire::Figures;
use crate::routing::{Time, millis, secs};

/// With so many, a loss of 12% is measured to within 5 points, 19 times in 20.
const COUNT: usize = 100;
const GAP: Duration = millis(15);
/// A slow link gets fewer.
const LONGEST: Duration = secs(4);
/// For the last answers.
const LAST_WAIT: Duration = millis(400);

pub(super) struct Pings {
    began: Time,
    /// When each left, and its round trip.
    sent: Vec<(Time, Option<Duration>)>,
    round_trip: Duration,
    is_over: bool,
}

impl Pings {
    pub fn new(now: Time) -> Self {
        Self { began: now, sent: Vec::new(), round_trip: millis(50), is_over: false }
    }

    fn has_sent_all(&self) -> bool {
        self.sent.len() == COUNT || self.sent.last().is_some_and(|it| it.0 >= self.began + LONGEST)
    }

    /// Each waits for the answer to the last, so that they cannot fill a slow link.
    pub fn deadline(&self) -> Option<Time> {
        let due = match self.sent.last() {
            None => self.began,
            Some(&(at, Some(_))) => at + GAP,
            Some(&(at, None)) if self.has_sent_all() => at + LAST_WAIT.max(2 * self.round_trip),
            Some(&(at, None)) => at + (2 * GAP).max(2 * self.round_trip),
        };
        (!self.is_over).then_some(due)
    }

    /// The number of the ping to send.
    pub fn tick(&mut self, now: Time) -> Option<u8> {
        self.deadline().filter(|&due| due <= now)?;
        self.is_over = self.has_sent_all();
        (!self.is_over).then(|| {
            self.sent.push((now, None));
            self.sent.len() as u8 - 1
        })
    }

    pub fn answered(&mut self, now: Time, number: u8) {
        if let Some((at, answer @ None)) = self.sent.get_mut(usize::from(number)) {
            self.round_trip = *answer.insert(now - *at);
        }
    }

    /// Adds the result to what the link layer knows, once it is over.
    pub fn result(&self, known: impl FnOnce() -> Figures) -> Option<Figures> {
        self.is_over.then(|| {
            let mut trips = Vec::from_iter(self.sent.iter().filter_map(|it| it.1));
            trips.sort();
            let round_trip_us = trips.get(trips.len() / 2).map_or(0, |it| it.as_micros() as u32);
            Figures {
                sent: self.sent.len() as u8,
                answered: trips.len() as u8,
                round_trip_us,
                ..known()
            }
        })
    }
}
