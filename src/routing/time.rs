use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

/// An instant on the driver's monotonic clock. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// When the driver started.
    pub const ZERO: Self = Self(0);
    /// Later than any event.
    pub const NEVER: Self = Self(u64::MAX);

    pub(crate) const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    pub(crate) const fn as_nanos(self) -> u64 {
        self.0
    }

    pub(crate) fn from_secs_f64(seconds: f64) -> Self {
        Self((seconds * 1e9 + 0.5) as u64)
    }

    /// So long before this time, or else [`Time::ZERO`].
    pub(crate) fn minus(self, span: Duration) -> Self {
        Self::ZERO + (self - (Self::ZERO + span))
    }

    /// Seconds since [`Time::ZERO`].
    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e9
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(span.as_nanos()).unwrap_or(u64::MAX)))
    }
}

impl AddAssign<Duration> for Time {
    #[inline]
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

impl Sub for Time {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

pub(crate) const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// As `Duration::mul_f64`, but several times quicker, and it saturates.
#[inline]
pub(crate) fn scaled(span: Duration, factor: f64) -> Duration {
    let nanos = span.as_secs() as f64 * 1e9 + f64::from(span.subsec_nanos());
    Duration::from_nanos((nanos * factor) as u64)
}

/// The first of several optional deadlines.
#[inline]
pub(crate) fn earliest(deadlines: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    let first =
        deadlines.into_iter().fold(Time::NEVER, |first, due| first.min(due.unwrap_or(Time::NEVER)));
    (first < Time::NEVER).then_some(first)
}
