//! Turns raw positions into fixes: steady at rest, with a speed and a heading on the move.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::routing::{Fix, Position, millis, secs};

/// A receiver at rest wanders this many metres.
const REST_RADIUS: f64 = 10.0;
/// So many samples in a row outside the radius end a rest, as does one beyond `LEAP` metres.
const STRAYS: u32 = 3;
const LEAP: f64 = 25.0;
/// The centre of a rest is the mean of its first samples; any more and it would follow a walker.
const CENTRE_SAMPLES: u32 = 8;
/// A receiver at rest may claim any lower speed, in metres a second.
const SURELY_MOVING: f64 = 3.0;
/// But one that claims this speed on a course steady within `VEER` degrees for `STOP_TIME` is walking.
const WALKING: f64 = 0.5;
const VEER: f64 = 30.0;
/// Anything faster is a correction, not a journey.
const TOP_SPEED: f64 = 350.0;
/// A node has stopped once it is within `STOP_RADIUS` metres of where it was `STOP_TIME` ago or more.
const STOP_RADIUS: f64 = 2.0;
const STOP_TIME: Duration = secs(4);
/// Speed is measured over about this long.
const BASELINE: Duration = secs(2);
const MEMORY: Duration = secs(10);
/// Closer samples are not remembered, which bounds the history.
const SPACING: Duration = millis(100);

/// One position as its source gave it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Sample {
    pub position: Position,
    /// The receiver's own speed and heading.
    velocity: Option<(f64, f64)>,
}

impl Sample {
    /// The speed, in metres a second, and the heading count only if both are there and possible.
    pub fn new(position: Position, speed: Option<f64>, heading: Option<f64>) -> Self {
        let speed = speed.filter(|speed| (0.0..=TOP_SPEED).contains(speed));
        let heading = heading.filter(|heading| (0.0..=360.0).contains(heading));
        Self { position, velocity: speed.zip(heading.map(|heading| heading % 360.0)) }
    }
}

#[derive(Default)]
pub(crate) struct Tracker {
    /// Oldest first.
    history: VecDeque<(Instant, Position)>,
    rest: Option<Rest>,
    /// The receiver's last speed and heading. gpsd leaves them out of some reports.
    velocity: Option<(Instant, (f64, f64))>,
    /// Since when the receiver has been walking, and on what heading it began.
    course: Option<(Instant, f64)>,
}

struct Rest {
    shown: Position,
    centre: Position,
    samples: u32,
    strays: u32,
}

impl Rest {
    fn at(position: Position) -> Self {
        Self { shown: position, centre: position, samples: 1, strays: 0 }
    }

    /// Whether `sample` can be put down to jitter.
    fn absorbs(&mut self, sample: Position) -> bool {
        let distance = self.centre.distance_to(sample);
        self.strays = if distance > REST_RADIUS { self.strays + 1 } else { 0 };
        if self.samples < CENTRE_SAMPLES {
            self.samples += 1;
            let ((east, north), count) = (self.centre.offset_to(sample), f64::from(self.samples));
            self.centre = self.centre.moved(east / count, north / count);
        }
        distance <= LEAP && self.strays < STRAYS
    }
}

impl Tracker {
    pub fn observe(&mut self, at: Instant, sample: Sample) -> Fix {
        while self.history.front().is_some_and(|&(then, _)| at - then > MEMORY) {
            self.history.pop_front();
        }
        let fix = self.judge(at, sample);
        if self.history.back().is_none_or(|&(then, _)| at - then >= SPACING) {
            self.history.push_back((at, sample.position));
        }
        fix
    }

    /// The source has stayed at `position` for so long that it is no outlier, and no journey.
    pub fn settle(&mut self, position: Position) -> Fix {
        match &self.rest {
            Some(rest) if rest.shown.distance_to(position) <= REST_RADIUS => {
                Fix::at_rest(rest.shown)
            }
            _ => self.stop(position),
        }
    }

    fn judge(&mut self, at: Instant, Sample { position, velocity }: Sample) -> Fix {
        let recent = self.velocity.filter(|&(then, _)| at - then < BASELINE);
        self.velocity = velocity.map(|velocity| (at, velocity)).or(recent);
        let reported = self.velocity.map(|(_, (speed, heading))| Fix { position, speed, heading });
        let is_walking = self.keeps_course(at, reported) && !self.has_stopped(at, position);
        if let Some(fix) = reported.filter(|fix| is_walking || fix.speed >= SURELY_MOVING) {
            self.rest = None;
            return fix;
        }
        if let Some(rest) = &mut self.rest
            && rest.absorbs(position)
        {
            return Fix::at_rest(rest.shown);
        }
        let was_moving = self.rest.take().is_none();
        if self.history.is_empty() || (was_moving && self.has_stopped(at, position)) {
            return self.stop(position);
        }
        reported.or_else(|| self.derive(at, position)).unwrap_or_else(|| {
            self.history.clear();
            self.stop(position)
        })
    }

    fn keeps_course(&mut self, at: Instant, reported: Option<Fix>) -> bool {
        self.course = reported.filter(|fix| fix.speed >= WALKING).map(|fix| {
            let is_kept =
                |heading: f64| (fix.heading - heading + VEER).rem_euclid(360.0) <= 2.0 * VEER;
            self.course.filter(|&(_, heading)| is_kept(heading)).unwrap_or((at, fix.heading))
        });
        self.course.is_some_and(|(since, _)| at - since >= STOP_TIME)
    }

    fn has_stopped(&self, at: Instant, position: Position) -> bool {
        let mut old = self.history.iter().take_while(|&&(then, _)| at - then >= STOP_TIME);
        old.any(|(_, place)| place.distance_to(position) <= STOP_RADIUS)
    }

    fn derive(&self, at: Instant, position: Position) -> Option<Fix> {
        let recent = self.history.iter().find(|&&(then, _)| at - then <= BASELINE);
        let &(then, origin) = recent.or(self.history.back())?;
        let ((east, north), seconds) = (origin.offset_to(position), (at - then).as_secs_f64());
        Some(Fix::moving(position, east / seconds, north / seconds))
            .filter(|fix| fix.speed <= TOP_SPEED)
    }

    fn stop(&mut self, position: Position) -> Fix {
        self.rest = Some(Rest::at(position));
        Fix::at_rest(position)
    }
}
