use std::time::Duration;

use super::Time;

/// A token bucket: one event per interval on average, and `burst` at once after a rest.
#[derive(Clone, Debug)]
pub(crate) struct RateLimit {
    interval: Duration,
    credit: Duration,
    /// When the bucket will be full again.
    full_at: Time,
}

impl RateLimit {
    pub fn new(interval: Duration, burst: u32) -> Self {
        Self {
            interval,
            credit: interval.saturating_mul(burst.saturating_sub(1)),
            full_at: Time::ZERO,
        }
    }

    /// `count` events a second, which may all come at once.
    pub fn per_second(count: u32) -> Self {
        Self::new(Duration::from_secs(1) / count.max(1), count)
    }

    /// Takes a token if there is one.
    pub fn allow(&mut self, now: Time) -> bool {
        let allowed = now >= self.ready_at();
        if allowed {
            self.full_at = self.full_at.max(now) + self.interval;
        }
        allowed
    }

    /// The first time at which [`RateLimit::allow`] will agree.
    pub fn ready_at(&self) -> Time {
        Time::ZERO + (self.full_at - (Time::ZERO + self.credit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::routing::millis;

    #[test]
    fn a_burst_is_followed_by_the_steady_rate() {
        let mut limit = RateLimit::new(millis(100), 3);
        assert_eq!((0..10).filter(|_| limit.allow(Time::ZERO)).count(), 3);
        assert_eq!(limit.ready_at(), Time::ZERO + millis(100));
        assert_eq!((1..=1000).filter(|&ms| limit.allow(Time::ZERO + millis(ms))).count(), 10);
    }
}
