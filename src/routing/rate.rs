use std::time::Duration;

use super::Time;

/// A token bucket that counts in time: an event costs a duration, and the bucket refills as time passes.
#[derive(Clone, Debug, Default)]
pub(crate) struct TokenBucket {
    full_at: Time,
}

impl TokenBucket {
    pub fn spend(&mut self, now: Time, price: Duration) {
        self.full_at = self.full_at.max(now) + price;
    }

    /// How long it takes until no more than `burst` is missing from the bucket.
    pub fn wait(&self, now: Time, burst: Duration) -> Duration {
        self.full_at - (now + burst)
    }

    /// Forgives any debt beyond `burst`.
    pub fn cap(&mut self, now: Time, burst: Duration) {
        self.full_at = self.full_at.min(now + burst);
    }
}

/// Allows one event per interval on average, and `burst` at once after a pause.
#[derive(Clone, Debug)]
pub(crate) struct RateLimit {
    interval: Duration,
    burst: Duration,
    bucket: TokenBucket,
}

impl RateLimit {
    pub fn new(interval: Duration, burst: u32) -> Self {
        let burst = interval.saturating_mul(burst.saturating_sub(1));
        Self { interval, burst, bucket: TokenBucket::default() }
    }

    /// `count` events a second, which may all come at once.
    pub fn per_second(count: u32) -> Self {
        Self::new(Duration::from_secs(1) / count.max(1), count)
    }

    /// Takes a token if there is one.
    pub fn allow(&mut self, now: Time) -> bool {
        let allowed = now >= self.ready_at();
        if allowed {
            self.bucket.spend(now, self.interval);
        }
        allowed
    }

    /// The first time at which [`RateLimit::allow`] will agree.
    pub fn ready_at(&self) -> Time {
        Time::ZERO + self.bucket.wait(Time::ZERO, self.burst)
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
