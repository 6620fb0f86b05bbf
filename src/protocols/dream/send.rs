//! When a node sends location updates, and how far: the paper's mobility effect and distance
//! effect.

use std::mem::take;
use std::time::Duration;

use super::config::Config;
use super::table::in_millis;
use super::wire::{Location, Motion, Reach, Update};
use crate::routing::{Addr, Context, RateLimit, Time, millis, secs};

/// The least time between short updates, however fast the node moves. Measured: the benchmark never
/// reaches it.
const SHORT_GAP: Duration = millis(100);
/// The least time between the updates that new neighbours trigger. Measured: with twice this, DREAM
/// delivers 3.3 points more on a full channel.
const GREETING_GAP: Duration = secs(1);
/// The least average time between long updates, however many searches ask for one. Measured: half
/// or twice this delivers the same.
const LONG_GAP: Duration = secs(1);
/// How many long updates may follow each other at once. Measured: half or twice this delivers the
/// same.
const LONG_BURST: u32 = 3;

pub(super) struct UpdateSchedule {
    me: Addr,
    sequence: u32,
    /// The last update: when it went, and what it said.
    last: Option<(Time, Option<Motion>)>,
    shorts_since_long: u32,
    short_due: Time,
    long_due: Time,
    /// When `long_period` is over.
    period_due: Time,
    /// The node is at rest, and `long_period` waits until it moves.
    is_paused: bool,
    long_limit: RateLimit,
    /// The short update that is due is for a move, and not only a greeting.
    travelled: bool,
    answering: bool,
    starting: bool,
}

impl UpdateSchedule {
    pub fn new(me: Addr, config: &Config) -> Self {
        Self {
            me,
            sequence: 0,
            last: None,
            shorts_since_long: 0,
            short_due: Time::NEVER,
            long_due: Time::NEVER,
            period_due: Time::NEVER,
            is_paused: !config.updates_at_rest,
            long_limit: RateLimit::new(LONG_GAP, LONG_BURST),
            travelled: false,
            answering: false,
            starting: false,
        }
    }

    /// The node has started, or has a new interface.
    pub fn start(&mut self, cx: &mut Context<'_>, config: &Config) {
        if self.last.is_none() {
            self.sequence = cx.rng().bits() as u32;
        }
        self.starting = true;
        self.want_long(cx.now() + cx.rng().up_to(config.start_delay));
    }

    /// `step` is in metres.
    pub fn moved(&mut self, now: Time, motion: Option<Motion>, step: f64, config: &Config) {
        if self.is_paused {
            self.period_due = self.period_due.max(now);
        }
        self.is_paused = !config.updates_at_rest && motion.is_none_or(|it| it.speed_cm_s == 0);
        let Some((sent, told)) = self.last else { return };
        match (told, motion) {
            (None, None) => {}
            (Some(told), Some(motion)) => {
                let steps = told.position.distance_to(motion.position) / step;
                // Without an update, others would go on predicting with the old speed.
                let has_stopped = told.speed_cm_s > 0 && motion.speed_cm_s == 0;
                if steps >= f64::from(config.long_every) {
                    self.want_long(now);
                } else if steps >= 1.0 || has_stopped {
                    self.short_due = self.short_due.min(now.max(sent + SHORT_GAP));
                    self.travelled = true;
                }
            }
            _ => self.want_long(now),
        }
    }

    pub fn greet(&mut self, cx: &mut Context<'_>, config: &Config) {
        if let Some((sent, _)) = self.last
            && self.short_due == Time::NEVER
        {
            // All neighbours of a new node answer it, so they need more jitter than a relay.
            self.short_due = cx.now().max(sent + GREETING_GAP) + cx.rng().up_to(config.jitter * 10);
        }
    }

    /// A search has come for this node.
    pub fn answer(&mut self, at: Time) {
        self.answering = true;
        self.want_long(at);
    }

    fn want_long(&mut self, at: Time) {
        self.long_due = self.long_due.min(at.max(self.long_limit.ready_at()));
    }

    fn next_long(&self) -> Time {
        if self.is_paused { self.long_due } else { self.long_due.min(self.period_due) }
    }

    pub fn deadline(&self) -> Time {
        self.short_due.min(self.next_long())
    }

    /// The update that is due, if any, and whether it is the first since a start.
    pub fn take_due(
        &mut self,
        cx: &mut Context<'_>,
        motion: Option<Motion>,
        short_reach: u32,
        config: &Config,
    ) -> Option<(Update, bool)> {
        let now = cx.now();
        if now < self.deadline() {
            return None;
        }
        self.shorts_since_long += u32::from(take(&mut self.travelled));
        let is_long = if now >= self.next_long() {
            self.long_limit.allow(now);
            true
        } else {
            self.shorts_since_long >= config.long_every && self.long_limit.allow(now)
        };
        let mut reach = Reach::Short(short_reach);
        if is_long {
            reach = if take(&mut self.answering) { Reach::Answer } else { Reach::Long };
            self.shorts_since_long = 0;
            // Nodes that started together must not go on flooding together.
            let spread =
                if self.starting { config.long_period * 3 / 4 } else { config.long_period / 4 };
            self.long_due = Time::NEVER;
            self.period_due = now + (config.long_period - cx.rng().up_to(spread));
        }
        self.short_due = Time::NEVER;
        self.sequence = self.sequence.wrapping_add(1);
        self.last = Some((now, motion));
        Some((Update { location: self.location(now)?, cost: 0, reach }, take(&mut self.starting)))
    }

    /// What the last update said.
    pub fn location(&self, now: Time) -> Option<Location> {
        let (sent, motion) = self.last?;
        Some(Location {
            node: self.me,
            sequence: self.sequence,
            age_ms: in_millis(now - sent),
            motion,
        })
    }
}
