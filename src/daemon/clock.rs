//! The monotonic clock: nothing in the daemon depends on the time of day.

use std::time::Instant;

use crate::routing::Time;

#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub fn now(self) -> Time {
        Time::ZERO + self.0.elapsed()
    }

    pub fn instant(self, time: Time) -> Instant {
        self.0 + (time - Time::ZERO)
    }
}
