//! Waiting for a condition. Deadlines are generous, so that a loaded machine fails no test.

use std::time::{Duration, Instant};

/// Shorter than the daemon's routine check of the host, which thus cannot make up for a missed event.
pub const PATIENCE: Duration = secs(25);

pub const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

pub const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Returns how long it took.
#[track_caller]
pub fn eventually(what: &str, holds: impl FnMut() -> bool) -> Duration {
    within(PATIENCE, what, holds)
}

#[track_caller]
pub fn within(limit: Duration, what: &str, mut holds: impl FnMut() -> bool) -> Duration {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < limit, "waited in vain until {what}");
        std::thread::sleep((began.elapsed() / 10).clamp(millis(10), millis(200)));
    }
    began.elapsed()
}
